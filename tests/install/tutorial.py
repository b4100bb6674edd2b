"""Follows docs/tutorial.md as its reader would.

A block after a line "`NAME`:" is that file. An sh block is run, and a text block after it is all
that it must print.
"""

import re
import subprocess
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BLOCK = re.compile(r"(?:^`([\w.]+)`:\n\n)?^```(\w+)\n(.*?)^```\n", re.MULTILINE | re.DOTALL)
NEXT_STEP = "--- the next step ---"


@dataclass
class Step:
    commands: str
    prints: str | None = None


def read_tutorial() -> tuple[dict[str, str], list[Step]]:
    files, steps = {}, []
    for name, language, text in BLOCK.findall((ROOT / "docs" / "tutorial.md").read_text()):
        if name:
            files[name] = text
        elif language == "sh":
            steps.append(Step(text))
        else:
            assert language == "text" and steps[-1].prints is None, f"a stray block: {text}"
            steps[-1].prints = text
    return files, steps


def script_of(steps: Sequence[Step]) -> str:
    return "set -euo pipefail\n" + f"echo '{NEXT_STEP}'\n".join(step.commands for step in steps)


def check_outputs(steps: Sequence[Step], output: str) -> None:
    for step, printed in zip(steps, output.split(NEXT_STEP + "\n"), strict=True):
        assert step.prints in (None, printed), f"{step.commands}printed:\n{printed}"


def follow_tutorial(folder: Path, run: Callable[[str], str]) -> None:
    """`run` runs a bash script in the folder, and returns its output."""
    files, steps = read_tutorial()
    for name, text in files.items():
        (folder / name).write_text(text)
    check_outputs(steps, run(script_of(steps)))


def output_of(*command: object, **options: object) -> str:
    ran = subprocess.run([str(word) for word in command], capture_output=True, text=True,
                         stdin=subprocess.DEVNULL, **options)  # type: ignore[call-overload]
    assert ran.returncode == 0, f"{command}: {ran.returncode}\n{ran.stdout}{ran.stderr}"
    return str(ran.stdout)


def run_apart(script: str, folder: Path, programs: Path, hidden: Sequence[Path] = ()) -> str:
    """With a loopback of its own, and with the `hidden` folders empty. No process outlives it."""
    prepare = ('ip link set lo up; for folder in "${@:2}"; do mount -t tmpfs none "$folder"; done; '
               'bash -c "$1"')
    deepest_first = sorted(hidden, reverse=True)
    return output_of("setpriv", "--pdeathsig", "KILL", "unshare", "--map-root-user", "--net",
                     "--pid", "--kill-child", "--mount-proc", "bash", "-ec", prepare, "-", script,
                     *deepest_first, cwd=folder,
                     env={"PATH": f"{programs}:/usr/bin:/usr/sbin", "HOME": folder})


def obstacle_to_running_apart() -> str:
    ran = subprocess.run(["unshare", "--map-root-user", "--net", "--pid", "--fork", "--mount-proc",
                          "true"], capture_output=True, text=True)
    return ran.stderr.strip() if ran.returncode != 0 else ""
