#!/usr/bin/env python3
"""Plants bugs in a copy of the source, one at a time, and requires each to be caught by the
simulator or the interleaving checker."""

import argparse
import re
import sys
import tempfile
import tomllib
from dataclasses import dataclass
from pathlib import Path

from source_copy import ROOT, Failure, Run, SourceCopy, run

HERE = Path(__file__).resolve().parent


@dataclass(frozen=True)
class Bug:
    """An entry of planted_bugs.toml."""

    name: str
    file: str
    right: str
    wrong: str
    flags: str = ""
    scenarios: str = ""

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


def run_catcher(copy: SourceCopy, bug: Bug, cases: str) -> Run:
    """Runs the checker on some scenarios, or the simulator on some seeds."""
    if bug.scenarios:
        return run([copy.built("tactus-interleave"), *cases.split()])
    return run([copy.built("tactus-sim"), "--seeds", cases, "--jobs", copy.jobs,
                *bug.flags.split()])


def hunt(copy: SourceCopy, bug: Bug, seeds: int) -> tuple[str, str] | None:
    """The first seed or scenario that fails with the bug planted, and why."""
    with copy.changed(bug.file, bug.planted_in((ROOT / bug.file).read_text())):
        done = run_catcher(copy, bug, bug.scenarios or f"1..{seeds}")
    if done.passed:
        return None
    if (catch := done.first_failure()) is None:
        raise Failure(f"{bug.name}: the run failed, but names no seed or scenario:\n{done.output}")
    return catch


def demonstrate(bugs: list[Bug], copy: SourceCopy, seeds: int) -> None:
    catches = []
    for bug in bugs:
        catch = hunt(copy, bug, seeds)
        if catch is None:
            print(f"{bug.name}: NOT CAUGHT by {bug.scenarios or f'{seeds} seeds'}", flush=True)
            continue
        case = f"{'scenario' if bug.scenarios else 'seed'} {catch[0]}"
        print(f"{bug.name}: caught by {case}: {catch[1][:100]}", flush=True)
        catches.append((bug, catch[0], case))
    for bug, name, case in catches:
        if not run_catcher(copy, bug, name).passed:
            raise Failure(f"{bug.name}: {case} fails without the bug too")
    if len(catches) < len(bugs):
        raise Failure(f"{len(bugs) - len(catches)} of {len(bugs)} bugs were not caught")
    print(f"All {len(bugs)} were caught, by seeds and scenarios that pass without them.")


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
        (ROOT / "build").mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="bugs-", dir=ROOT / "build") as temporary:
            copy = SourceCopy(options.dir or Path(temporary), options.jobs)
            demonstrate(bugs, copy, options.seeds)
    except (Failure, OSError) as failure:
        print(f"plant_bugs.py: {failure}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
