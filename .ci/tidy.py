#!/usr/bin/env python3
"""Runs clang-tidy on the named files, several to a translation unit.

Nearly all of clang-tidy's time goes into the headers of libraries, which files in one unit share.
Files whose private names would clash are kept apart. If a unit does not compile all the same, it
is split.
"""

import argparse
import json
import re
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
MOST_LINES_IN_A_UNIT = 4000

# As clang-format lays the code out, what a namespace declares starts in the first column.
DECLARED = re.compile(r"""^(?:(TACTUS_PLUGIN | using\ namespace(?!\ std))
                          | (?:class|struct|enum(?:\ class)?|using(?!\ namespace))
                            \ (?:\[\[.*?\]\]\ )?(\w+)
                          | (?!TEST|INSTANTIATE|namespace|static_assert|using|template)
                            [\w\[][^(={\n]*?[ *&](\w+)\ ?[(={;])""", re.MULTILINE | re.VERBOSE)

# Folders whose headers may use the same names for different things. The first that fits counts.
AREAS = ["bench/micro", "bench", "client", "common", "server", "tests/bench", "tests/fabric",
         "tests/interleave", "tests/procedure", "tests/sim", "tests", "."]


@dataclass
class Unit:
    area: str
    files: list[Path] = field(default_factory=list)
    names: set[str] = field(default_factory=set)
    lines: int = 0


def make_units(files: list[Path]) -> list[Unit]:
    units: list[Unit] = []
    for file in sorted(files):
        text = file.read_text()
        area = next(area for area in AREAS if file.is_relative_to(ROOT / area))
        names = {"".join(found) for found in DECLARED.findall(text)}
        lines = text.count("\n")
        fitting = (unit for unit in units if unit.area == area and not unit.names & names
                   and unit.lines + lines <= MOST_LINES_IN_A_UNIT)
        if (unit := next(fitting, None)) is None:
            units.append(unit := Unit(area))
        unit.files.append(file)
        unit.names |= names
        unit.lines += lines
    return sorted(units, key=lambda unit: -unit.lines)


def flags_by_file(build: Path) -> dict[Path, list[str]]:
    """The compile commands' flags that bear on parsing, each as one word."""
    flags = {}
    for entry in json.loads((build / "compile_commands.json").read_text()):
        words = shlex.split(entry["command"].replace("-isystem ", "-isystem"))
        flags[Path(entry["file"])] = [
            word for word in words if word.startswith(("-D", "-I", "-isystem", "-std", "-m", "-W"))]
    return flags


def tidy(files: list[Path], flags: dict[Path, list[str]]) -> str:
    """The findings, with the files' own names and lines. Empty if there are none."""
    words = dict.fromkeys(word for file in files for word in flags.get(file, []))
    words.update(dict.fromkeys(f"-iquote{file.parent}" for file in files))
    origins = [(file, number) for file in files
               for number in range(1, file.read_text().count("\n") + 1)]
    with tempfile.NamedTemporaryFile("w", suffix=".cc") as unit:
        unit.write("".join(file.read_text() for file in files))
        unit.flush()
        done = subprocess.run(
            ["clang-tidy-19", "--quiet", f"--config-file={ROOT / '.clang-tidy'}", unit.name, "--",
             *words], capture_output=True, text=True, check=False)
    if done.returncode == 0:
        return ""
    return re.sub(re.escape(unit.name) + r":(\d+)",
                  lambda place: "%s:%d" % origins[min(int(place[1]), len(origins)) - 1],
                  done.stdout or done.stderr or f"clang-tidy ended with status {done.returncode}\n")


def check(files: list[Path], flags: dict[Path, list[str]]) -> bool:
    findings = tidy(files, flags)
    clash = re.search(r".*\[clang-diagnostic-error\]", findings)
    if not clash or len(files) == 1:
        print(findings, end="", flush=True)
        return not findings
    print(f"Splitting a unit, which a rename would spare: {clash[0]}", flush=True)
    named = [file for file in files if re.search(rf"{re.escape(str(file))}:\d+:\d+: ", findings)]
    apart = named if 0 < len(named) < len(files) else files[::2]
    return check(apart, flags) & check([file for file in files if file not in apart], flags)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--build", type=Path, default=ROOT / "build", help="a folder that is built")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("files", nargs="+", type=Path)
    options = parser.parse_args()
    flags = flags_by_file(options.build)
    units = make_units([file.resolve() for file in options.files])
    with ThreadPoolExecutor(options.jobs) as pool:
        passed = list(pool.map(lambda unit: check(unit.files, flags), units))
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
