"""Child processes that cannot outlive the test."""

import json
import select
import subprocess
from collections.abc import Sequence
from pathlib import Path

from tests.cluster.cluster import Reply

Command = Sequence[object]

HANG_SECONDS = 170


def spawn(command: Command, log: Path, piped: bool = False) -> "subprocess.Popen[bytes]":
    """The kernel kills it, even while it is stopped, if this process dies first."""
    with log.open("ab") as errors:
        return subprocess.Popen(["setpriv", "--pdeathsig", "KILL", *map(str, command)],
                                stdin=subprocess.PIPE if piped else subprocess.DEVNULL,
                                stdout=subprocess.PIPE if piped else errors, stderr=errors,
                                bufsize=0)


def end(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    process.wait()
    for pipe in (process.stdin, process.stdout):
        if pipe:
            pipe.close()


class Namespace:
    """A new "net" or "mount" namespace, which is gone however the test ends.

    It has no name: it lasts as long as a process that waits on a pipe. Making one raises OSError
    without the privilege.
    """

    def __init__(self, kind: str) -> None:
        self._holder = subprocess.Popen(["unshare", f"--{kind}", "sh", "-c", "echo; read -r _"],
                                        stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                                        stderr=subprocess.STDOUT)
        assert self._holder.stdout
        if (complaint := self._holder.stdout.readline()) != b"\n":
            self.close()
            raise OSError(complaint.decode().strip())
        self.pid = self._holder.pid
        self.enter = ["nsenter", f"--{kind}", f"--target={self.pid}"]

    def run(self, *command: object, text: str = "") -> None:
        ran = subprocess.run([*self.enter, *map(str, command)], input=text, text=True,
                             capture_output=True)
        if ran.returncode != 0:
            raise OSError(ran.stderr.strip())

    def close(self) -> None:
        self._holder.communicate()


class Dialogue:
    """A program that answers each line, and the end of its input, with a line of JSON."""

    def __init__(self, command: Command, log: Path) -> None:
        self._log = log
        self._process = spawn(command, log, piped=True)

    def ask(self, line: str) -> Reply:
        assert self._process.stdin
        try:
            self._process.stdin.write(line.encode() + b"\n")
        except BrokenPipeError:
            pass  # Its log says why.
        return self._read()

    def finish(self) -> Reply:
        assert self._process.stdin
        self._process.stdin.close()
        return self._read()

    def close(self) -> None:
        end(self._process)

    def _read(self) -> Reply:
        assert self._process.stdout
        if not select.select([self._process.stdout], [], [], HANG_SECONDS)[0]:
            raise AssertionError(f"{self._log.stem} does not answer")
        line = self._process.stdout.readline()
        if not line:
            raise AssertionError(f"{self._log.stem} exited with {self._process.wait()}: "
                                 + self._log.read_text(errors="replace")[-6000:])
        reply: Reply = json.loads(line)
        return reply
