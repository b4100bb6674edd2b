"""A real cluster for a test: started by `tactus up` on free ports, in a temporary folder."""

import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
import unittest
from collections.abc import Callable
from pathlib import Path
from typing import Any

BIN = Path(os.environ.get("TACTUS_BIN", Path(__file__).resolve().parents[2] / "build" / "bin"))

# Below the ports that the kernel hands to outgoing connections, as in test_cluster.cc.
FIRST_PORT, BLOCK_PORTS, BLOCKS = 20000, 50, 200

Reply = dict[str, Any]


def run(program: str, *args: object, **options: Any) -> "subprocess.CompletedProcess[str]":
    """Runs a program of build/bin until it ends."""
    options.setdefault("input", "")
    return subprocess.run([BIN / program, *map(str, args)], capture_output=True, timeout=180,
                          encoding="utf-8", errors="surrogateescape", **options)


def wait_until(condition: Callable[[], object], what: str) -> None:
    """The limit only turns a hang into a failure."""
    deadline = time.monotonic() + 120
    while not condition():
        if time.monotonic() > deadline:
            raise AssertionError(f"still waiting for {what}")
        time.sleep(0.02)


def is_running(pid: int) -> bool:
    """A process whose first thread is a zombie may still be closing its files."""
    try:
        status = Path(f"/proc/{pid}/status").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return False
    return "State:\tZ" not in status or "Threads:\t1\n" not in status


def reserve_ports() -> tuple[int, socket.socket]:
    """The first port of a free block, and a socket on its last that keeps other tests away."""
    for tried in range(BLOCKS):
        first = FIRST_PORT + (os.getpid() + tried) % BLOCKS * BLOCK_PORTS
        reservation = socket.socket()
        try:
            reservation.bind(("127.0.0.1", first + BLOCK_PORTS - 1))
            for port in range(first, first + BLOCK_PORTS - 1):
                with socket.socket() as probe:
                    probe.bind(("127.0.0.1", port))
            return first, reservation
        except OSError:
            reservation.close()
    raise AssertionError("no block of ports is free")


class Shell:
    """A conversation with `tactus shell --json`."""

    def __init__(self, address: str) -> None:
        self.process = subprocess.Popen([BIN / "tactus", "shell", "--json", "--cluster", address],
                                        stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def __enter__(self) -> "Shell":
        return self

    def __exit__(self, *_: object) -> None:
        self.process.communicate()

    def ask(self, line: str) -> Reply:
        assert self.process.stdin and self.process.stdout
        self.process.stdin.write(line.encode() + b"\n")
        self.process.stdin.flush()
        reply: Reply = json.loads(self.process.stdout.readline())
        return reply


class Cluster:
    """Ports and a folder; up() starts the daemons. If the test dies, guard.sh cleans up."""

    def __init__(self) -> None:
        self.dir = Path(tempfile.mkdtemp(prefix="tactus-test-")).resolve()
        self.port, self._reservation = reserve_ports()
        self.address = f"127.0.0.1:{self.port}"
        watched, self._guard = os.pipe()
        subprocess.run(["/bin/sh", Path(__file__).with_name("guard.sh"), BIN, self.dir],
                       stdin=watched, start_new_session=True, check=True)
        os.close(watched)

    @staticmethod
    def for_test(test: unittest.TestCase) -> "Cluster":
        cluster = Cluster()
        test.addCleanup(cluster.close)
        return cluster

    def close(self) -> None:
        run("tactus", "down", "--dir", self.dir)
        shutil.rmtree(self.dir)
        os.close(self._guard)
        self._reservation.close()

    def try_up(self, *flags: object) -> "subprocess.CompletedProcess[str]":
        first = [] if (self.dir / "cluster.toml").exists() else ["--set", "memory_limit=1GiB"]
        return run("tactus", "up", "--dir", self.dir, "--port", self.port, *first, *flags)

    def up(self, *flags: object) -> "Cluster":
        self._check(self.try_up(*flags))
        return self

    def down(self) -> None:
        self._check(run("tactus", "down", "--dir", self.dir))

    def attempt(self, *args: object, **options: Any) -> "subprocess.CompletedProcess[str]":
        """Runs `tactus` on this cluster."""
        return run("tactus", "--dir", self.dir, *args, **options)

    def tactus(self, *args: object, **options: Any) -> str:
        """As attempt(), for what must succeed. Returns its output."""
        return self._check(self.attempt(*args, **options))

    def script(self, *lines: str) -> list[Reply]:
        output = self.tactus("shell", "--json", input="".join(line + "\n" for line in lines))
        return [json.loads(reply) for reply in output.split("\n")[:-1]]

    def shell(self) -> Shell:
        return Shell(self.address)

    def status(self) -> Reply:
        status: Reply = json.loads(self.tactus("status", "--json"))
        return status

    def pids(self) -> dict[str, int]:
        """By the daemons' names: "coordinator-1", "node-2"."""
        status = self.status()
        return ({f"coordinator-{i + 1}": c["pid"] for i, c in enumerate(status["coordinators"])}
                | {f"node-{node['id']}": node["pid"] for node in status["nodes"]})

    def log(self, daemon: str) -> str:
        return (self.dir / "logs" / f"{daemon}.log").read_text(errors="replace")

    def _check(self, ran: "subprocess.CompletedProcess[str]") -> str:
        if ran.returncode != 0:
            logs = "".join(f"\n--- {path.name}\n{self.log(path.stem)[-3000:]}"
                           for path in sorted(self.dir.glob("logs/*.log")))
            raise AssertionError(f"{ran.args} exited {ran.returncode}: {ran.stderr}{logs}")
        return ran.stdout
