"""A cluster whose daemons the test starts, signals and restarts one by one."""

import json
import os
import shutil
import signal
import subprocess
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from tests.cluster.cluster import BIN, Cluster, Reply
from tests.faults.network import HUB, Loopback, Namespaces
from tests.faults.processes import Command, Dialogue, end, spawn

PATIENCE_SECONDS = 90  # Only turns a hang into a failure.
SLOW_CALLS = BIN.parent / "tests" / "bin" / "slow_calls.so"


def number_of(daemon: str) -> int:
    return int(daemon.split("-")[1])


class Daemons(Cluster):
    """Several coordinators get an etcd. A daemon that ends by itself fails the next wait."""

    SHELL = [BIN / "tactus", "shell", "--json"]

    def __init__(self, settings: Mapping[str, object], nodes: int = 3, coordinators: int = 1,
                 namespaces: bool = False) -> None:
        super().__init__()
        self.nodes = [f"node-{number + 1}" for number in range(nodes)]
        self.coordinators = [f"coordinator-{number + 1}" for number in range(coordinators)]
        self.all = self.coordinators + self.nodes
        self.network = Namespaces(self.all) if namespaces else Loopback()
        self.address = ",".join(map(self._address_of, self.coordinators))
        self.client_address = self.address
        self.running: dict[str, subprocess.Popen[bytes]] = {}
        (self.dir / "logs").mkdir()
        self._write_config({"memory_limit": "256MiB", "replicas": min(2, nodes),
                            "allow_insecure_network": namespaces, **settings})
        self._dialogues: list[Dialogue] = []
        self._observer = self.converse("shell", [*self.SHELL, "--timeout", "500ms"])
        if coordinators > 1:
            self._start_etcd()

    def __enter__(self) -> "Daemons":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for dialogue in self._dialogues:
            dialogue.close()
        self.kill(*self.running)
        self.network.close()
        super().close()

    def converse(self, name: str, command: Command) -> Dialogue:
        """Starts a client."""
        self._dialogues.append(Dialogue(
            [*self.network.enter(HUB), *command, "--cluster", self.client_address],
            self._log_of(name)))
        return self._dialogues[-1]

    def config_of(self, daemon: str) -> Path:
        return self.dir / "cluster.toml"

    def start(self, *daemons: str, under: Command = ()) -> None:
        for daemon in daemons:
            program = BIN / ("tactus-node" if daemon in self.nodes else "tactus-coordinator")
            self.running[daemon] = spawn(
                [*under, *self.network.enter(daemon), *self._preload(daemon), program, "--config",
                 self.config_of(daemon), "--id", number_of(daemon)], self._log_of(daemon))

    def delay(self, kind: str, seconds: float, *nodes: str) -> None:
        """Slows each "sync", or each new "epoll" instance, of these nodes. Zero mends it."""
        assert SLOW_CALLS.exists(), f"{SLOW_CALLS} has not been built"
        for node in nodes:
            draft = self.dir / "delay"
            draft.write_text(str(round(seconds * 1000)))
            draft.rename(self.dir / f"{node}.{kind}")

    def lose_record(self) -> None:
        """Kills the coordinators, and deletes their folder or all that etcd holds."""
        self.kill(*(name for name in [*self.coordinators, "etcd"] if name in self.running))
        if len(self.coordinators) == 1:
            shutil.rmtree(self.dir / self.coordinators[0])
        else:
            shutil.rmtree(self.dir / "etcd")
            self._start_etcd()

    def stopped(self) -> list[str]:
        return [daemon for daemon in self.all if daemon not in self.running]

    def send(self, number: signal.Signals, *daemons: str) -> None:
        for daemon in daemons:
            self.running[daemon].send_signal(number)

    def kill(self, *daemons: str) -> None:
        self.send(signal.SIGKILL, *daemons)
        for daemon in daemons:
            end(self.running.pop(daemon))

    def wait_for_exit(self, daemon: str) -> int:
        status = self.running[daemon].wait(PATIENCE_SECONDS)
        del self.running[daemon]
        return status

    def status(self) -> Reply:
        """Empty while no coordinator answers."""
        reply = self._observer.ask("status")
        return reply if reply["ok"] else {}

    def wait(self, condition: Callable[[], object], what: str) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            for daemon, process in self.running.items():
                if process.poll() is not None:
                    raise AssertionError(f"{daemon} exited with {process.returncode}:\n"
                                         + self.log(daemon)[-3000:])
            if condition():
                return
            if time.monotonic() > deadline:
                raise AssertionError(f"still waiting for {what}: {self._observer.ask('status')}")
            time.sleep(0.03)

    def wait_until_healthy(self) -> Reply:
        """Returns the status that said so, of the processes that are running now."""
        status: Reply = {}

        def healthy() -> bool:
            nonlocal status
            status = self.status()
            return bool(status.get("healthy")) and ([node["pid"] for node in status["nodes"]]
                                                    == [self.running[n].pid for n in self.nodes])
        self.wait(healthy, "a healthy cluster")
        return status

    def has_rebuilt_without(self, node: str) -> bool:
        status = self.status()
        return bool(status.get("serving")) and all(
            part["backups"] and not part["rebuilding"]
            and number_of(node) not in [part["primary"], *part["backups"]]
            for part in status["partitions"])

    def revive(self) -> None:
        self.start(*self.stopped())
        self.wait_until_healthy()

    def log_ends(self, daemons: Iterable[str]) -> str:
        return "".join(f"\n--- {daemon}\n{self.log(daemon)[-2500:]}" for daemon in daemons)

    def replace_folder(self, node: str, source: Path | None) -> None:
        shutil.rmtree(self.dir / node)
        if source:
            shutil.copytree(source, self.dir / node)

    def _preload(self, daemon: str) -> list[str]:
        if daemon not in self.nodes or not SLOW_CALLS.exists():
            return []
        return ["env", f"LD_PRELOAD={SLOW_CALLS}", f"TACTUS_TEST_DELAYS={self.dir / daemon}",
                f"ASAN_OPTIONS={os.environ.get('ASAN_OPTIONS', '')}:verify_asan_link_order=0"]

    def _log_of(self, name: str) -> Path:
        return self.dir / "logs" / f"{name}.log"

    def _address_of(self, host: str, second: bool = False) -> str:
        port = self.port + 2 * [*self.all, HUB].index(host) + second
        return f"{self.network.address(host)}:{port}"

    def _write_config(self, settings: dict[str, object]) -> None:
        def assignments(values: Mapping[str, object]) -> str:
            return "".join(f"{key} = {json.dumps(value)}\n" for key, value in values.items())

        if len(self.coordinators) > 1:
            settings["etcd"] = [self._address_of(HUB)]
        text = assignments(settings)
        for name in self.coordinators:
            text += "[[coordinator]]\n" + assignments(
                {"address": self._address_of(name), "data_dir": name})
        for name in self.nodes:
            text += "[[node]]\n" + assignments(
                {"id": number_of(name), "address": self._address_of(name),
                 "fabric_address": self._address_of(name, second=True), "data_dir": name})
        (self.dir / "cluster.toml").write_text(text)

    def _start_etcd(self) -> None:
        clients = f"http://{self._address_of(HUB)}"
        peers = f"http://{self._address_of(HUB, second=True)}"
        self.running["etcd"] = spawn(
            [*self.network.enter(HUB), "etcd", f"--data-dir={self.dir / 'etcd'}",
             f"--listen-client-urls={clients}", f"--advertise-client-urls={clients}",
             f"--listen-peer-urls={peers}", f"--initial-advertise-peer-urls={peers}",
             f"--initial-cluster=default={peers}", "--heartbeat-interval=20",
             "--election-timeout=200"], self._log_of("etcd"))
