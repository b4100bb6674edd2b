"""A copy of the source with its own build, in which bugs are planted and mutants are made."""

import filecmp
import os
import re
import resource
import shutil
import signal
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
FOLDERS = ["bench", "client", "cmake", "common", "proto", "server", "tests"]


class Failure(Exception):
    """The command cannot go on."""


@dataclass(frozen=True)
class Run:
    """How a program ended. The status is None if it ran out of time."""

    status: int | None
    output: str

    @property
    def passed(self) -> bool:
        return self.status == 0

    def first_failure(self) -> tuple[str, str] | None:
        """The seed or the scenario that the simulator or the checker reports first, and why."""
        found = re.search(r"^(?:seed )?(\S+) FAILED: (.*)", self.output, re.MULTILINE)
        return (found[1], found[2]) if found else None


def run(command: Sequence[object], timeout_seconds: float | None = None) -> Run:
    """Runs a program, and leaves none of its children behind."""
    with subprocess.Popen([str(word) for word in command], text=True, errors="replace",
                          stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
                          stderr=subprocess.STDOUT, process_group=0) as process:
        try:
            output = process.communicate(timeout=timeout_seconds)[0]
            return Run(process.returncode, output)
        except subprocess.TimeoutExpired:
            return Run(None, "")
        finally:
            if process.returncode is None:
                os.killpg(process.pid, signal.SIGKILL)


def copy_if_changed(source: Path, target: Path) -> None:
    """Leaves an equal file's time alone, so that a kept folder rebuilds only what changed."""
    if not target.exists() or not filecmp.cmp(source, target, shallow=False):
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, target)


def files_under(top: Path) -> set[Path]:
    return {path.relative_to(top) for name in FOLDERS for path in (top / name).rglob("*")
            if path.is_file()}


class SourceCopy:
    """Makes the copy in a folder, or brings an earlier one up to date."""

    def __init__(self, folder: Path, jobs: int) -> None:
        self.folder = folder.resolve()
        self.jobs = jobs
        marker = self.folder / ".source-copy"
        if not marker.exists() and self.folder.exists() and any(self.folder.iterdir()):
            raise Failure(f"{folder} holds other files; give an empty or a new folder for the copy")
        self.folder.mkdir(parents=True, exist_ok=True)
        marker.touch()
        wanted = files_under(ROOT)
        for stale in files_under(self.folder) - wanted:
            (self.folder / stale).unlink()
        for path in [*wanted, Path("CMakeLists.txt")]:
            copy_if_changed(ROOT / path, self.folder / path)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # Many of the programs will crash.
        # The usual flags and layout, so that ccache, given a base_dir, has the sound files already.
        configured = run(["cmake", "-GNinja", "-S", self.folder, "-B", self.folder / "build"])
        if not configured.passed:
            raise Failure(f"cmake failed:\n{configured.output[-4000:]}")

    @contextmanager
    def changed(self, file: str, text: str) -> Iterator[None]:
        """Gives the file this text for a while."""
        path = self.folder / file
        sound = path.read_text()
        path.write_text(text)
        try:
            yield
        finally:
            path.write_text(sound)

    def build(self, program: str) -> Run:
        return run(["ninja", "-C", self.folder / "build", "-j", self.jobs, program])

    def path_of(self, program: str) -> Path:
        programs = "build/tests/bin" if program.endswith("_test") else "build/bin"
        return self.folder / programs / program

    def built(self, program: str) -> Path:
        """Builds a program that must compile."""
        build = self.build(program)
        if not build.passed:
            raise Failure(f"cannot build {program}:\n{build.output[-4000:]}")
        return self.path_of(program)
