"""A cluster whose nodes run under a cap on resident memory."""

import os
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path

from tests.faults.daemons import Daemons
from tests.memory_limit.load import PLUGIN

MIB = 1 << 20
SAMPLE_SECONDS = 0.02
RELEASE_SECONDS = 20  # How soon memory must be returned.
IGNORE_RESIDENT = bool(os.environ.get("TACTUS_IGNORE_RESIDENT"))


def mib(size: float) -> str:
    return f"{size / MIB:.1f} MiB"


class Gauge:
    """Measures one process. On the shm fabric a node's RSS includes the pages of its peers' arenas
    that it has touched, so its shared memory is taken to be the blocks of its own arena."""

    def __init__(self, pid: int, maps_peers: bool) -> None:
        self._folder = Path(f"/proc/{pid}")
        self._maps_peers = maps_peers
        self._arena: Path | None = None

    def read(self) -> tuple[int, int]:
        """Resident bytes now, and the most that the kernel has seen where that is valid. Both are
        zero for a process that has ended."""
        try:
            sizes = {line.split(":")[0]: int(line.split()[1]) * 1024
                     for line in (self._folder / "status").read_text().splitlines()
                     if line.endswith(" kB")}
            arena = self._arena_bytes()
        except (FileNotFoundError, ProcessLookupError, PermissionError):
            return 0, 0
        if "VmHWM" not in sizes:
            return 0, 0
        private = sizes["RssAnon"] + sizes["RssFile"]
        if self._maps_peers:
            return private + arena, 0
        return private + max(arena, sizes["RssShmem"]), sizes["VmHWM"]

    def _arena_bytes(self) -> int:
        if not (self._arena and self._is_arena(self._arena)):
            # A node has a peer's arena open only for a moment, and its own for as long as it runs.
            arenas = [fd for fd in (self._folder / "fd").iterdir() if self._is_arena(fd)]
            self._arena = arenas[0] if len(arenas) == 1 else None
        return self._arena.stat().st_blocks * 512 if self._arena else 0

    @staticmethod
    def _is_arena(fd: Path) -> bool:
        try:
            return "tactus-arena" in os.readlink(fd)
        except FileNotFoundError:
            return False


class Watched(Daemons):
    """A watchdog thread samples each node, and kills one that passes the cap, as a container's
    limit would. After that, or once a daemon has ended by itself, check() and every wait fail."""

    def __init__(self, limit: int, nodes: int, settings: Mapping[str, object]) -> None:
        super().__init__({"memory_limit": limit, "plugins": [str(PLUGIN)], **settings}, nodes)
        self.limit = limit
        self.cap = limit * 5 // 4 + 128 * MIB
        self.cap_when_empty = limit // 10 + 128 * MIB
        self.peak = 0
        self._maps_peers = nodes > 1 and settings.get("fabric", "shm") == "shm"
        self._gauges: dict[str, tuple[subprocess.Popen[bytes], Gauge]] = {}
        self._breach = ""
        self._stopping = False
        self._lock = threading.RLock()
        self._closing = threading.Event()
        self._watchdog = threading.Thread(target=self._watch, daemon=True)
        self._watchdog.start()

    def close(self) -> None:
        self._closing.set()
        self._watchdog.join()
        super().close()

    def failure(self) -> str:
        """What has gone wrong, if anything. Any thread may ask."""
        with self._lock:
            for daemon, process in list(self.running.items()):
                if not self._breach and not self._stopping and process.poll() is not None:
                    return f"{daemon} exited with {process.returncode}{self.log_ends([daemon])}"
            return self._breach

    def check(self) -> None:
        self._sample()
        if failure := self.failure():
            raise AssertionError(failure)

    def wait(self, condition: Callable[[], object], what: str) -> None:
        try:
            super().wait(condition, what)
        finally:
            self.check()

    def kill(self, *daemons: str) -> None:
        with self._lock:
            self._sample()  # The kernel's peak is lost with the process.
            super().kill(*daemons)

    def stop(self) -> None:
        """Stops the daemons gently, in the order of `tactus down`."""
        self.check()
        self._stopping = True
        for daemons in (self.coordinators, self.nodes):
            self.send(signal.SIGTERM, *daemons)
            for daemon in daemons:
                if status := self.wait_for_exit(daemon):
                    raise AssertionError(f"{daemon} stopped with {status}{self.log_ends([daemon])}")
        self._stopping = False

    def resident(self) -> int:
        """Of the node that has the most."""
        return self._sample()

    def counted(self) -> int:
        """What the fullest node counts towards its limit, by the status."""
        return max(node["memory_bytes"] for node in self.wait_until_healthy()["nodes"])

    def expect_release(self, most: int | None = None) -> None:
        """Waits until every node's resident memory is under `most`, by default what an empty node
        may have."""
        most = most or self.cap_when_empty
        deadline = time.monotonic() + RELEASE_SECONDS
        while (resident := self.resident()) >= most and not IGNORE_RESIDENT:
            self.check()
            if time.monotonic() > deadline:
                raise AssertionError(f"after {RELEASE_SECONDS} s a node still has {mib(resident)} "
                                     f"resident, and should have under {mib(most)}")
            time.sleep(0.1)
        self.check()

    def _watch(self) -> None:
        while not self._closing.wait(SAMPLE_SECONDS):
            self._sample()

    def _sample(self) -> int:
        with self._lock:
            return max(map(self._sample_node, self.nodes))

    def _sample_node(self, node: str) -> int:
        if not (process := self.running.get(node)):
            return 0
        if node not in self._gauges or self._gauges[node][0] is not process:
            self._gauges[node] = process, Gauge(process.pid, self._maps_peers)
        now, kernels_peak = self._gauges[node][1].read()
        peak = max(now, kernels_peak)
        self.peak = max(self.peak, peak)
        if peak > self.cap and not IGNORE_RESIDENT:
            self._breach = self._breach or (f"{node} had {mib(peak)} resident, above the cap "
                                            f"of {mib(self.cap)}, and was killed")
            process.kill()
        return now
