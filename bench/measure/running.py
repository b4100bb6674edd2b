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

    def bench(self, *arguments: object) -> Any:
        """The JSON result of tactus-bench, whose check has passed."""
        done = output_of(self.programs / "tactus-bench", *arguments,
                         "--cluster", self.address, "--json")
        return json.loads(done.stdout)

    def status(self) -> Any:
        done = output_of(self.programs / "tactus", "status", "--cluster", self.address, "--json")
        return json.loads(done.stdout)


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

    @contextlib.contextmanager
    def cluster(self, *flags: object) -> Iterator[Cluster]:
        programs = self.build / "bin"
        port = free_ports(PORTS_PER_CLUSTER)
        with self.folder() as folder:
            output_of(programs / "tactus", "up", "--dir", folder, "--port", port, *flags)
            try:
                yield Cluster(programs, f"127.0.0.1:{port}")
            finally:
                output_of(programs / "tactus", "down", "--dir", folder)


def print_row(*cells: object) -> None:
    print("| " + " | ".join(str(cell) for cell in cells) + " |", flush=True)


def print_heading(*cells: str) -> None:
    print_row(*cells)
    print("|---" * len(cells) + "|")
