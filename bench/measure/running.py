"""Starting programs and Tactus clusters for a measurement, and always stopping them."""

import argparse
import contextlib
import json
import random
import socket
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Iterator

ROOT = Path(__file__).resolve().parents[2]
PORTS_PER_CLUSTER = 50


def output_of(*command: object, cwd: Path | None = None) -> subprocess.CompletedProcess[str]:
    """Runs a program to its end; ends this one, with its errors, if it fails."""
    words = [str(word) for word in command]
    try:
        done = subprocess.run(words, capture_output=True, text=True, cwd=cwd, check=False)
    except OSError as error:
        sys.exit(f"cannot run {words[0]}: {error.strerror}")
    if done.returncode != 0:
        sys.exit(f"{' '.join(words)} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return done


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def free_ports(count: int = 1) -> int:
    """The first of a run of loopback ports, below the ephemeral ones, that can be bound."""
    while True:
        first = random.randrange(22000, 30000)
        with contextlib.ExitStack() as probes, contextlib.suppress(OSError):
            for port in range(first, first + count):
                probes.enter_context(socket.socket()).bind(("127.0.0.1", port))
            return first


@dataclass
class Cluster:
    programs: Path
    address: str
    folder: Path

    def tactus(self, *arguments: object) -> str:
        return output_of(self.programs / "tactus", *arguments, "--dir", self.folder).stdout

    def status(self) -> Any:
        return json.loads(self.tactus("status", "--json"))

    @contextlib.contextmanager
    def start_bench(self, *arguments: object) -> Iterator["subprocess.Popen[str]"]:
        words = [self.programs / "tactus-bench", *arguments, "--cluster", self.address, "--json"]
        with (self.folder / "bench.log").open("w") as log, subprocess.Popen(
                [str(word) for word in words], stdout=subprocess.PIPE, stderr=log,
                text=True) as process:
            try:
                yield process
            finally:
                process.kill()

    def result(self, bench: "subprocess.Popen[str]") -> Any:
        """Waits for the JSON result of tactus-bench; ends this program if its check failed."""
        output, _ = bench.communicate()
        if bench.returncode != 0:
            sys.exit(f"tactus-bench failed:\n{output[-2000:]}"
                     f"{(self.folder / 'bench.log').read_text()[-2000:]}")
        return json.loads(output)

    def bench(self, *arguments: object) -> Any:
        with self.start_bench(*arguments) as bench:
            return self.result(bench)


@contextlib.contextmanager
def new_cluster(build: Path, parent: Path, port: int, *flags: object) -> Iterator[Cluster]:
    """Its folder is made in `parent`. The flags are those of `tactus up`."""
    with tempfile.TemporaryDirectory(prefix="measure.", dir=parent) as name:
        cluster = Cluster(build / "bin", f"127.0.0.1:{port}", Path(name).resolve())
        cluster.tactus("up", "--port", port, *flags)
        try:
            yield cluster
        finally:
            cluster.tactus("down")


@dataclass
class Bench:
    """What every measurement is given."""

    build: Path
    seconds: int
    runs: int

    @staticmethod
    def add_flags(parser: argparse.ArgumentParser, seconds: int) -> None:
        parser.add_argument("--build", type=Path, default=ROOT / "build",
                            help="a Release build's folder, which also gets the data")
        parser.add_argument("--seconds", type=int, default=seconds, help="the length of one run")
        parser.add_argument("--runs", type=int, default=3, help="runs to take the median of")

    @contextlib.contextmanager
    def folder(self) -> Iterator[Path]:
        # Not in /tmp, which may be in memory: a sync there would cost nothing.
        with tempfile.TemporaryDirectory(prefix="measure.", dir=self.build) as name:
            yield Path(name).resolve()

    def cluster(self, *flags: object) -> contextlib.AbstractContextManager[Cluster]:
        return new_cluster(self.build, self.build, free_ports(PORTS_PER_CLUSTER), *flags)


def print_row(*cells: object) -> None:
    print("| " + " | ".join(str(cell) for cell in cells) + " |", flush=True)


def print_heading(*cells: str) -> None:
    print_row(*cells)
    print("|---" * len(cells) + "|")
