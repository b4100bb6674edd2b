#!/usr/bin/env python3
"""Mutates the comparisons and checks of the code that decides what commits, and requires the tests
to kill each mutant of a seeded sample, unless harmless_mutants.toml says why it is harmless."""

import argparse
import hashlib
import itertools
import json
import re
import shutil
import signal
import sys
import time
import tomllib
from collections import Counter
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path

from mutation_rules import Mutant, mutants_of
from source_copy import ROOT, Failure, Run, SourceCopy, run

HARMLESS = Path(__file__).resolve().with_name("harmless_mutants.toml")

# Under server/, without the suffix. A sample takes from each area in turn.
AREAS = {
    "commit": ["txn/install", "txn/local_rows", "txn/lock_word", "txn/locking", "txn/remote_lock",
               "txn/validation", "txn/write_checks", "protocol/*_occ", "protocol/drtm/drtm",
               "protocol/drtm/leases", "protocol/drtm/region", "protocol/timestamp_order/*",
               "protocol/two_pl/two_pl"],
    "epoch": ["epoch/applier", "epoch/epoch_channel", "epoch/gate", "epoch/open_snapshots",
              "epoch/*_exchange", "epoch/version_store", "epoch/worker_epochs",
              "coordinator/epoch_commit"],
    "outcome": ["node/calls/outcome*"],
    "rebuild": ["node/rebuild", "node/recovery", "epoch/snapshot_walk"],
    "cut": ["coordinator/cut", "epoch/cluster_view"],
}

# By the folder under server/: the unit tests, and the prefixes of the checker's scenarios.
NEAREST_TESTS = {
    "txn": ("txn_test protocol_test", "pt-occ lt-occ drtm to"),
    "protocol": ("protocol_test txn_test", "pt-occ lt-occ drtm to"),
    "epoch": ("epoch_test txn_test", "epoch"),
    "coordinator": ("coordinator_test", ""),
    "node": ("node_test", "recovery"),
}

# The simulator's flags for the seeds most likely to run a file. The first that fits counts.
FOCUS = {
    "*/pt_occ.*": "--protocol pt-occ",
    "*/lt_occ.*": "--protocol lt-occ",
    "*/drtm/*": "--protocol drtm",
    "*/timestamp_order/*": "--protocol to",
    "*/two_pl/*": "--protocol 2pl",
    "*/txn/*": "--faults off",
    "*": "--faults on",
}

SURVIVED = "survived"
BROKEN = "does not compile"


@dataclass(frozen=True)
class Test:
    program: str
    arguments: str


def find_mutants(headers: bool) -> dict[str, list[Mutant]]:
    areas: dict[str, list[Mutant]] = {}
    for area, patterns in AREAS.items():
        for pattern in patterns:
            paths = sorted((ROOT / "server").glob(f"{pattern}.cc"))
            if not paths:
                raise Failure(f"there is no server/{pattern}.cc; update AREAS in mutate.py")
            if headers:
                paths += sorted((ROOT / "server").glob(f"{pattern}.h"))
            for path in paths:
                found = mutants_of(str(path.relative_to(ROOT)), path.read_text())
                areas.setdefault(area, []).extend(found)
        if not areas[area]:
            raise Failure(f"the rules find no mutant in the area {area!r}")
    return areas


def shuffled(areas: dict[str, list[Mutant]], seed: int) -> list[Mutant]:
    """By a hash of each id, so that a change to the source leaves the rest of a sample alone."""
    def rank(mutant: Mutant) -> bytes:
        return hashlib.sha256(f"{seed} {mutant.id}".encode()).digest()

    orders = [sorted(mutants, key=rank) for mutants in areas.values()]
    return [mutant for turn in itertools.zip_longest(*orders) for mutant in turn if mutant]


def load_harmless(mutants: dict[str, Mutant]) -> set[str]:
    entries = tomllib.loads(HARMLESS.read_text())
    for name, entry in entries.items():
        if name not in mutants or entry.get("mutant") != mutants[name].after:
            raise Failure(f"the rules no longer make {name}, {entry.get('mutant')!r}; find it with "
                          f"--list and see if its reason holds, or take it out of {HARMLESS.name}")
        if not entry.get("reason"):
            raise Failure(f"{HARMLESS.name} gives no reason for {name}")
    return set(entries)


def describe(mutant: Mutant) -> str:
    return (f"{mutant.id}  {mutant.file}:{mutant.line}  {mutant.rule}\n"
            f"  - {mutant.before}\n  + {mutant.after}")


class Judge:
    """Runs the tests on mutants, the cheapest first."""

    def __init__(self, copy: SourceCopy, seeds: int) -> None:
        self.copy = copy
        self.seeds = seeds
        self.sound_simulator = copy.folder / "build/sound-tactus-sim"
        self.timeouts: dict[Test, float] = {}

    def tests_of(self, mutant: Mutant) -> list[Test]:
        units, scenarios = NEAREST_TESTS[Path(mutant.file).parts[1]]
        tests = [Test(unit, "--gtest_fail_fast --gtest_brief=1") for unit in units.split()]
        if scenarios:
            tests.append(Test("tactus-interleave", scenarios))
        focus = next(flags for pattern, flags in FOCUS.items() if fnmatch(mutant.file, pattern))
        focused = Test("tactus-sim", f"--seeds {self.seeds + 1}..{2 * self.seeds} {focus}")
        return [*tests, focused, self.any_seeds()]

    def any_seeds(self) -> Test:
        return Test("tactus-sim", f"--seeds 1..{self.seeds}")

    def run(self, program: Path, arguments: str, timeout_seconds: float | None = None) -> Run:
        jobs = ["--jobs", self.copy.jobs] if program.name.endswith("tactus-sim") else []
        return run([program, *arguments.split(), *jobs], timeout_seconds)

    def timeout_of(self, test: Test) -> float:
        """With no mutant in the source. The first time, checks that the test passes so."""
        if test.program == "tactus-sim":
            test = self.any_seeds()  # The other seeds are checked one by one, if they fail.
        if test not in self.timeouts:
            program = self.copy.built(test.program)
            started = time.monotonic()
            done = self.run(program, test.arguments)
            if not done.passed:
                raise Failure(f"{test.program} fails with no mutant:\n{done.output[-2000:]}")
            self.timeouts[test] = 10 + 4 * (time.monotonic() - started)
            if test.program == "tactus-sim":
                shutil.copy(program, self.sound_simulator)
        return self.timeouts[test]

    def verdict_on(self, mutant: Mutant) -> str:
        timeouts = {test: self.timeout_of(test) for test in self.tests_of(mutant)}
        sound = (self.copy.folder / mutant.file).read_text()
        with self.copy.changed(mutant.file, mutant.applied_to(sound)):
            for test, timeout in timeouts.items():
                build = self.copy.build(test.program)
                if not build.passed:
                    if not re.search(r":\d+: error: ", build.output):
                        raise Failure(f"cannot build {test.program}:\n{build.output[-2000:]}")
                    return BROKEN
                done = self.run(self.copy.path_of(test.program), test.arguments, timeout)
                if not done.passed:
                    return f"killed by {test.program}: {self.cause_of(test, done)}"
        return SURVIVED

    def cause_of(self, test: Test, done: Run) -> str:
        if done.status is None:
            return "it hangs"
        failure = done.first_failure()
        if test.program == "tactus-sim":
            replay = test.arguments
            if failure:
                replay = re.sub(r"\d+\.\.\d+", failure[0], replay)
            if not self.run(self.sound_simulator, replay).passed:
                raise Failure(f"tactus-sim {replay} fails with no mutant")
            missed = re.search(r"NOT REACHED: [^,]*", done.output)
            cause = failure[1] if failure else missed[0] if missed else f"status {done.status}"
            return f"{replay}: {cause[:100]}"
        if failure:
            return f"{failure[0]}: {failure[1][:100]}"
        case = re.search(r"\[  FAILED  \] ([^\s,]+)|invariant broken.*", done.output)
        return (case[1] or case[0]) if case else f"status {done.status}"


def judge_sample(mutants: list[Mutant], count: int, harmless: set[str],
                 options: argparse.Namespace) -> None:
    judge = Judge(SourceCopy(options.dir, options.jobs), options.seeds)
    journal = judge.copy.folder / "verdicts.json"
    verdicts: dict[str, str] = {}
    if options.resume and journal.exists():
        verdicts = {name: verdict for name, verdict in json.loads(journal.read_text()).items()
                    if verdict != SURVIVED or name in harmless}
    totals: Counter[str] = Counter()
    problems = []
    for mutant in mutants:
        if totals.total() - totals[BROKEN] == count:
            break
        print(describe(mutant), flush=True)
        if mutant.id not in verdicts:
            verdicts[mutant.id] = judge.verdict_on(mutant)
            journal.write_text(json.dumps(verdicts, indent=1))
        verdict = verdicts[mutant.id]
        if mutant.id in harmless and verdict == SURVIVED:
            verdict = "harmless"
        elif mutant.id in harmless:
            problems.append(f"{mutant.id} is recorded as harmless, but: {verdict}")
        elif verdict == SURVIVED:
            problems.append(f"{mutant.id} survived; add a test, or a reason to {HARMLESS.name}")
        print(f"  {verdict}", flush=True)
        totals[verdict.partition(":")[0]] += 1
    print("; ".join(f"{verdict}: {number}" for verdict, number in sorted(totals.items())))
    if problems:
        raise Failure("\n".join(problems))


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("ids", nargs="*", help="mutants to run instead of a sample")
    add("--seed", type=int, default=1, help="picks the sample")
    add("--count", type=positive, default=40, help="how many mutants that compile it has")
    add("--area", choices=list(AREAS), help="sample only this one")
    add("--headers", action="store_true", help="sample headers too, which take long to build")
    add("--seeds", type=positive, default=400, help="for each of the simulator's two runs")
    add("--jobs", type=positive, default=2, help="compilers or seeds at once")
    add("--dir", type=Path, default=ROOT / "build/mutants", help="for the copy and its build")
    add("--resume", action="store_true",
        help="keep the last run's verdicts, except on survivors that have no reason yet")
    add("--list", action="store_true", help="only print the mutants, in the seed's order")
    add("--check", action="store_true", help="only check that the recorded survivors still apply")
    return parser.parse_args()


def main() -> int:
    options = parse_options()
    try:
        by_id = {mutant.id: mutant for area in find_mutants(True).values() for mutant in area}
        if unknown := [name for name in options.ids if name not in by_id]:
            raise Failure(f"there is no mutant {unknown[0]!r}; see --list")
        areas = {area: mutants for area, mutants in find_mutants(options.headers).items()
                 if options.area in (None, area)}
        mutants = [by_id[name] for name in options.ids] or shuffled(areas, options.seed)
        if options.list:
            signal.signal(signal.SIGPIPE, signal.SIG_DFL)
            print("\n".join(map(describe, mutants)))
        elif options.check:
            print(f"{len(mutants)} mutants; {len(load_harmless(by_id))} are recorded as harmless")
        else:
            judge_sample(mutants, len(options.ids) or options.count, load_harmless(by_id), options)
    except (Failure, OSError, tomllib.TOMLDecodeError) as failure:
        print(f"mutate.py: {failure}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("mutate.py: interrupted; go on with --resume", file=sys.stderr)
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
