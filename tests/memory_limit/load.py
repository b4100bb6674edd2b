"""The memory_load client, and the blocks of rows in which its commands describe data."""

import time
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from tests.cluster.cluster import BIN, Reply
from tests.faults.daemons import PATIENCE_SECONDS, Daemons
from tests.faults.processes import Dialogue

LOAD = BIN.parent / "tests" / "bin" / "memory_load"
PLUGIN = BIN.parent / "tests" / "plugins" / "memory_plugin.so"


class Block(NamedTuple):
    """As in block.h. A block whose values change must get a new version."""

    id: int
    count: int
    stride: int = 1
    version: int = 0
    least: int = 8
    most: int = 8
    key_bytes: int = 8

    def __str__(self) -> str:
        return ",".join(map(str, self))

    @property
    def rows(self) -> int:
        return -(-self.count // self.stride)

    def deleted(self) -> "Block":
        return self._replace(count=0)

    def rewritten(self, least: int, most: int) -> "Block":
        return self._replace(version=self.version + 1, least=least, most=most)


class Table(NamedTuple):
    name: str
    index: str = "btree"  # Or "hash".
    partitioning: str = "key"  # Or "prefix", which keeps each block together, or "everywhere".


Change = tuple[Block, Block]  # Before and after.


class Failed(AssertionError):
    def __init__(self, what: str, reply: Reply) -> None:
        super().__init__(f"{what}: {reply['error']}: {reply['message']}")
        self.code: str = reply["error"]


def value_of(reply: Reply, what: str) -> Any:
    if "error" in reply:
        raise Failed(what, reply)
    return reply["value"]


class Load(Dialogue):
    """One client, for one thread at a time. A method raises Failed unless it returns replies."""

    def __init__(self, cluster: Daemons, name: str = "load") -> None:
        super().__init__([LOAD, "--cluster", cluster.address], cluster.dir / "logs" / f"{name}.log")

    def interrupt(self) -> None:
        """Kills the client, which fails the method that waits for it. Any thread may call this."""
        self._process.kill()

    def create(self, table: Table) -> None:
        self._run("create", *table)

    def drop(self, table: Table) -> None:
        self._run("drop", table.name)

    def weigh(self, table: Table, block: Block, partitions: int) -> list[int]:
        """The bytes of one copy of its rows and index entries: in each partition, and last in
        the part that every node holds. It asks nothing of the cluster."""
        return self._run("weigh", table.index, table.partitioning, block, partitions)

    def change(self, table: Table, changes: Sequence[Change],
               interactive: bool = False) -> list[Reply]:
        """Makes each change in one transaction: by default a procedure, several at once."""
        return self._run("transact" if interactive else "change", table.name,
                         *(block for change in changes for block in change))

    def begin_change(self, table: Table, changes: Sequence[Change]) -> None:
        """As change(), but does not wait. After it the client can only be closed."""
        assert self._process.stdin
        blocks = " ".join(str(block) for change in changes for block in change)
        self._process.stdin.write(f"change {table.name} {blocks}\n".encode())

    def read(self, table: Table, block: Block) -> tuple[int, int]:
        """Counts, in a procedure, the block's rows that are right and those that are wrong."""
        right, wrong = self._run("read", table.name, block)
        return right, wrong

    def gets(self, table: Table, block: Block, calls: int) -> None:
        """Gets the block's first row in this many calls at once, and checks each reply."""
        self._run("gets", table.name, block, calls)

    def scans(self, table: Table, limit: int, calls: int) -> list[Reply]:
        """Counts up to `limit` rows with one scan, in this many procedures at once."""
        return self._run("scans", table.name, limit, calls)

    def adds(self, table: Table, rows: int, calls: int) -> tuple[int, Reply]:
        """Adds one to each of some counters in turn, in this many calls at once. Returns how many
        succeeded, and the reply of one that failed if any did."""
        added, failure = self._run("adds", table.name, rows, calls)
        return added, failure

    def sum(self, table: Table, rows: int) -> int:
        return self._run("sum", table.name, rows)

    def reconnect(self) -> None:
        self._run("reconnect")

    def open_snapshot(self, name: str) -> None:
        """Waits for a coordinator, without which the library fails at once."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while ((reply := self.ask(f"open {name}")).get("error") == "unavailable"
               and time.monotonic() < deadline):
            time.sleep(0.1)
        value_of(reply, "opening a snapshot")

    def close_snapshot(self, name: str) -> None:
        self._run("close", name)

    def walk(self, snapshot: str, table: Table, blocks: Iterable[Block]) -> None:
        """Checks that in the snapshot the table has these rows and no others."""
        self._run("walk", snapshot, table.name, *blocks)

    def scan(self, table: Table, blocks: Iterable[Block]) -> None:
        """As walk(), by the client's scan of a B+tree as it is now."""
        self._run("scan", table.name, *blocks)

    def get_many(self, table: Table, blocks: Iterable[Block]) -> None:
        """Checks these blocks' rows by one get_many()."""
        self._run("get_many", table.name, *blocks)

    def compare_copies(self, snapshot: str) -> None:
        self._run("copies", snapshot)

    def check(self, table: Table, blocks: Iterable[Block]) -> None:
        """As walk(), in a new snapshot."""
        self.open_snapshot("check")
        try:
            self.walk("check", table, blocks)
        finally:
            self.close_snapshot("check")

    def _run(self, *words: object) -> Any:
        line = " ".join(map(str, words))
        return value_of(self.ask(line), line[:60])
