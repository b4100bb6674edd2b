#!/usr/bin/env python3
"""Plants bugs in a copy of the source, one at a time, and requires the simulator to catch each."""

import argparse
import filecmp
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
SOURCES = ["CMakeLists.txt", "bench", "client", "cmake", "common", "proto", "server", "tests"]


class Failure(Exception):
    """The demonstration cannot go on."""


@dataclass(frozen=True)
class Bug:
    """An entry of planted_bugs.toml."""

    name: str
    file: str
    right: str
    wrong: str
    flags: str

    def planted_in(self, source: str) -> str:
        """The source with the bug. Any run of white space in `right` matches any other."""
        pattern = r"\s+".join(re.escape(word) for word in self.right.split())
        changed, count = re.subn(pattern, lambda _: self.wrong, source)
        if count != 1:
            raise Failure(f"{self.name}: {self.file} has {self.right!r} {count} times, not once; "
                          "update tests/sim/planted_bugs.toml")
        return changed


def load_bugs(names: list[str]) -> list[Bug]:
    with open(HERE / "planted_bugs.toml", "rb") as file:
        bugs = {name: Bug(name, **entry) for name, entry in tomllib.load(file).items()}
    for name in names:
        if name not in bugs:
            raise Failure(f"there is no bug {name!r}; choose from {', '.join(bugs)}")
    return [bugs[name] for name in names or bugs]


def run_quietly(*command: object) -> None:
    done = subprocess.run([str(word) for word in command], check=False, text=True,
                          stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    if done.returncode != 0:
        raise Failure(f"{command[0]} failed:\n{done.stdout[-4000:]}")


def copy_if_changed(source: str, target: str) -> None:
    """Leaves an equal file's time alone, so that a kept folder rebuilds only what changed."""
    if not Path(target).exists() or not filecmp.cmp(source, target, shallow=False):
        shutil.copy(source, target)


class Workshop:
    """A copy of the source, and its build."""

    def __init__(self, folder: Path, jobs: int) -> None:
        self.source = folder
        self.jobs = jobs
        folder.mkdir(parents=True, exist_ok=True)
        for name in SOURCES:
            if (ROOT / name).is_dir():
                shutil.copytree(ROOT / name, folder / name, copy_function=copy_if_changed,
                                dirs_exist_ok=True)
            else:
                copy_if_changed(str(ROOT / name), str(folder / name))
        # The usual flags and layout, so that ccache, given a base_dir, has the sound files already.
        run_quietly("cmake", "-GNinja", "-S", folder, "-B", folder / "build")

    def simulate(self, flags: str, seeds: str) -> subprocess.CompletedProcess[str]:
        run_quietly("ninja", "-C", self.source / "build", "-j", self.jobs, "tactus-sim")
        command = [str(self.source / "build/bin/tactus-sim"), "--seeds", seeds, "--jobs",
                   str(self.jobs), *flags.split()]
        return subprocess.run(command, check=False, text=True, capture_output=True)

    def hunt(self, bug: Bug, seeds: int) -> tuple[str, str] | None:
        """The first seed that fails with the bug planted, and why."""
        path = self.source / bug.file
        sound = path.read_text()
        path.write_text(bug.planted_in(sound))
        try:
            done = self.simulate(bug.flags, f"1..{seeds}")
        finally:
            path.write_text(sound)
        if done.returncode == 0:
            return None
        found = re.search(r"^seed (\d+) FAILED: (.*)", done.stdout, re.MULTILINE)
        if found is None:
            raise Failure(f"{bug.name}: the simulator did not run:\n{done.stderr}")
        return found[1], found[2]


def demonstrate(bugs: list[Bug], workshop: Workshop, seeds: int) -> None:
    catches = []
    for bug in bugs:
        catch = workshop.hunt(bug, seeds)
        if catch is None:
            print(f"{bug.name}: NOT CAUGHT by {seeds} seeds", flush=True)
            continue
        print(f"{bug.name}: caught by seed {catch[0]}: {catch[1][:100]}", flush=True)
        catches.append((bug, catch[0]))
    for bug, seed in catches:
        if workshop.simulate(bug.flags, seed).returncode != 0:
            raise Failure(f"{bug.name}: seed {seed} fails without the bug too")
    if len(catches) < len(bugs):
        raise Failure(f"{len(bugs) - len(catches)} of {len(bugs)} bugs were not caught")
    print(f"All {len(bugs)} were caught, by seeds that pass without them.")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bugs", nargs="*", help="names from planted_bugs.toml; all by default")
    parser.add_argument("--seeds", type=int, default=5000, help="how many to try on each bug")
    parser.add_argument("--jobs", type=int, default=2, help="compilers or seeds at once")
    parser.add_argument("--dir", type=Path, help="keep the copy and its build here for next time")
    parser.add_argument("--check", action="store_true", help="only check that each bug applies")
    options = parser.parse_args()
    try:
        bugs = load_bugs(options.bugs)
        for bug in bugs:
            bug.planted_in((ROOT / bug.file).read_text())
        if options.check:
            return 0
        if options.dir and options.dir.resolve() == ROOT:
            raise Failure("--dir names the source itself; give a folder for the copy")
        (ROOT / "build").mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="bugs-", dir=ROOT / "build") as temporary:
            demonstrate(bugs, Workshop(options.dir or Path(temporary), options.jobs), options.seeds)
    except (Failure, OSError) as failure:
        print(f"plant_bugs.py: {failure}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
