"""The data folders of a small cluster, which every later version must open.

To add those of a new format: python3 -m tests.faults.sample_folder tests/faults/format-N.tar.xz
"""

import sys
import tarfile
from pathlib import Path

from tests.faults.daemons import Daemons
from tests.faults.driver import PLUGIN

# The workload's procedure can patch these two, which are its tables 0 and 3.
PATCHABLE = {"tree": 0, "hash": 3}
TABLES = {"tree": "--index btree", "hash": "--index hash", "prefixed": "--prefix-bytes 2",
          "everywhere": "--index hash --everywhere"}


class Script:
    """Shell lines, and the rows that they should leave."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.rows: dict[tuple[str, str], str | None] = {}

    def put(self, table: str, key: str, value: str) -> None:
        self.lines.append(f'put {table} "{key}" "{value}"')
        self.rows[table, key] = value

    def delete(self, table: str, key: str) -> None:
        self.lines.append(f"delete {table} {key}")
        self.rows[table, key] = None

    def add(self, table: str, key: str, amount: int) -> None:
        self.lines.append(f"add {table} {key} {amount}")
        self.rows[table, key] = str(int(self.rows.get((table, key)) or 0) + amount)

    def patch(self, table: str, row: int, letter: str) -> None:
        """Writes the letter's code, times 256, over bytes 8 to 15 of the row "aN"."""
        mark = 7
        self.lines.append(f'call sim.run "[{ord(letter)} 0 {mark} {PATCHABLE[table]} {row} 0 1]"')
        old = self.rows[table, f"a{row}"] or ""
        self.rows[table, f"a{row}"] = old[:8] + f"\0{letter}".ljust(8, "\0") + old[16:]

    def take(self) -> list[str]:
        lines, self.lines = self.lines, []
        return lines

    def write_base(self) -> None:
        self.lines += [f"table create {name} {options}" for name, options in TABLES.items()]
        self.lines += ["table create dropped", "put dropped key value", "begin"]
        for table in TABLES:
            for row in range(40):
                self.put(table, f"a{row}", f"row {row} of the table {table}")
            self.put(table, "", "")
        self.lines.append("commit")
        self.write_changes(1, "B")
        self.put("tree", "large", "enough for a checkpoint " * 4000)

    def write_changes(self, row: int, letter: str) -> None:
        for table in TABLES:
            self.put(table, f"new{row}", letter)
            self.put(table, f"a1{row}", letter * 100)
            self.delete(table, f"a2{row}")
            self.add(table, "sum", 1000 * row)
            self.add(table, f"sum{row}", -row)
        for table in PATCHABLE:
            self.patch(table, row, letter)

    def write_tail(self) -> None:
        self.write_changes(2, "T")
        self.lines.append("table drop dropped")


def expected_rows() -> dict[tuple[str, str], str | None]:
    script = Script()
    script.write_base()
    script.write_tail()
    return script.rows


def without_owner(member: tarfile.TarInfo) -> tarfile.TarInfo | None:
    if Path(member.name).name.startswith("LOG"):  # RocksDB's notes on the host.
        return None
    member.uid = member.gid = member.mtime = 0
    member.uname = member.gname = ""
    return member


def make(archive: Path) -> None:
    """A checkpoint, a crash, a log tail in the next view, and another crash."""
    script = Script()
    with Daemons({"checkpoint_log_bytes": "64KiB", "plugins": [str(PLUGIN)]}, nodes=1) as cluster:
        for write in (script.write_base, script.write_tail):
            cluster.revive()
            write()
            assert all(reply["ok"] for reply in cluster.script(*script.take()))
            cluster.wait(lambda: "wrote a checkpoint" in cluster.log("node-1"), "a checkpoint")
            cluster.kill(*cluster.all)
        assert cluster.log("node-1").count("wrote a checkpoint") == 1
        with tarfile.open(archive, "x:xz") as tar:
            for daemon in cluster.all:
                tar.add(cluster.dir / daemon, daemon, filter=without_owner)


if __name__ == "__main__":
    make(Path(sys.argv[1]))
