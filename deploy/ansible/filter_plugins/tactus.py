"""The filters that site.yml uses."""

import hashlib
import json
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

Settings = dict[str, Any]


def daemons(settings: Settings) -> list[dict[str, Any]]:
    """Each daemon's role, id, address, host, folder and systemd unit. Nodes come first."""
    numbered = [("node", node["id"], node) for node in settings["node"]]
    numbered += [("coordinator", *each) for each in enumerate(settings["coordinator"], start=1)]
    return [{"role": role, "id": number, "address": daemon["address"],
             "host": daemon["address"].rpartition(":")[0].strip("[]"),
             "data_dir": daemon.get("data_dir", ""),
             "unit": f"tactus-{role}@{number}.service"} for role, number, daemon in numbered]


def agreed(settings: Settings) -> list[Any]:
    """The values that all nodes must share, as the coordinator refuses a node that differs."""
    values = [settings[key] for key in ("protocol", "fabric", "workers", "partitions", "plugins")]
    if settings["cache"] != "off":
        values.append(settings["cache"])
    if settings["cache"] == "retained":
        values.append(settings["cache_lease"])
    if settings["fabric"] == "rdma" and settings["rdma_atomics"] == "nic":
        values.append("nic")
    return values


def fingerprint(paths: list[str]) -> str:
    """Follows the files' names and contents, and not their folders or their order."""
    files = sorted((path.name, hashlib.sha256(path.read_bytes()).hexdigest())
                   for path in map(Path, paths))
    return "sha256:" + hashlib.sha256(repr(files).encode()).hexdigest()


def is_healthy(output: str, awaited: list[dict[str, Any]]) -> bool:
    """Whether `tactus status --json` says so, and knows each awaited daemon by its new pid."""
    status = json.loads(output)
    known = {(each["address"], each["pid"]) for each in status["nodes"] + status["coordinators"]}
    return bool(status["healthy"]) and all(
        (each["address"], int(each["pid"])) in known for each in awaited)


class FilterModule:
    def filters(self) -> dict[str, Callable[..., object]]:
        return {"tactus_from_toml": tomllib.loads, "tactus_daemons": daemons,
                "tactus_agreed": agreed, "tactus_fingerprint": fingerprint,
                "tactus_is_healthy": is_healthy}
