"""The churn test's clients. Each has a thread, a process and tables of its own, so its model of
those tables is exact whatever the others do."""

import itertools
import math
import random
import threading
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from tests.memory_limit.load import Block, Failed, Load, Table, value_of
from tests.memory_limit.model import Ledger, Weight
from tests.memory_limit.watched import MIB, Watched

# What a row costs towards the rate, beside its bytes: small rows take more time than their size.
ROW_COST = 500

# A transaction that costs more than this may need more working memory than a node has to give.
MAY_BE_TOO_LARGE = 4 * MIB

MOST_TABLES = 4  # Of one writer.
MOST_ROWS = 20_000  # Of one transaction.


@dataclass
class Shared:
    """What the driver tells the clients, and what they count."""

    cluster: Watched
    ledger: Ledger
    rate: float  # Bytes a second, for all clients together.
    sizes: tuple[int, int] = (8, 8)  # The least and the most bytes of new values.
    target: float = 0  # The part of the limit that the fullest node should have live.
    stopping: threading.Event = field(default_factory=threading.Event)
    _counts: Counter[str] = field(default_factory=Counter)
    _lock: threading.Lock = field(default_factory=threading.Lock)
    _paid_until: float = 0

    def count(self, what: str, times: int = 1) -> None:
        with self._lock:
            self._counts[what] += times

    def counts(self) -> Counter[str]:
        with self._lock:
            return self._counts.copy()

    def pace(self, cost: float) -> None:
        """Sleeps for long enough to keep the rate. Up to a second that was not used is saved."""
        with self._lock:
            now = time.monotonic()
            self._paid_until = max(self._paid_until, now - 1) + cost / self.rate
            delay = self._paid_until - now
        self.stopping.wait(max(0, delay))


def cost_of(block: Block) -> float:
    return block.rows * (ROW_COST + block.key_bytes + (block.least + block.most) / 2)


def log_uniform(rng: random.Random, least: float, most: float) -> int:
    return round(math.exp(rng.uniform(math.log(least), math.log(most))))


class Client(threading.Thread):
    """Takes steps until the run stops. The driver looks for an exception in `error`."""

    def __init__(self, name: str, shared: Shared, seed: int) -> None:
        super().__init__(name=name, daemon=True)
        self.error: Exception | None = None
        self.shared = shared
        self.ledger = shared.ledger
        self.rng = random.Random(f"{seed} {name}")
        self.load = Load(shared.cluster, name)
        self._numbers = itertools.count(1)

    def run(self) -> None:
        try:
            while not self.shared.stopping.is_set():
                self.step()
        except Exception as error:
            self.error = error

    def close(self) -> None:
        """Ends the client even if it is waiting for a cluster that has failed."""
        while self.is_alive():
            self.interrupt()
            self.join(0.1)
        self.load.close()

    def interrupt(self) -> None:
        self.load.interrupt()

    def step(self) -> None:
        raise NotImplementedError

    def weigh(self, table: Table, block: Block) -> Weight:
        return self.load.weigh(table, block, self.ledger.partitions)

    def new_block(self, footprint: int) -> Block:
        """Of about this many bytes, or of one row."""
        least, most = self.shared.sizes
        key_bytes = self.rng.choice([8, 8, 8, 16, 40, log_uniform(self.rng, 8, 4096)])
        rows = footprint // (100 + key_bytes + (least + most) // 2)
        return Block(next(self._numbers), max(1, min(rows, MOST_ROWS)), 1, 0, least, most,
                     key_bytes)

    def attempt(self, write: Callable[[], object], before: Weight | None = None,
                after: Weight | None = None) -> bool:
        """Returns false if the write was refused. The ledger then judges whether it may be."""
        before, after = before or self.ledger.nothing, after or self.ledger.nothing
        ticket = self.ledger.begin(before, after)
        try:
            write()
        except Failed as failure:
            if failure.code != "out_of_memory":
                self.ledger.end(ticket, before, before)
                raise
            self.ledger.end(ticket, before, before, f"{self.name}, {failure}")
            self.shared.count("refusals")
            return False
        self.ledger.end(ticket, before, after)
        return True

    def create_table(self) -> Table | None:
        table = Table(f"{self.name}-{next(self._numbers)}", self.rng.choice(["btree", "hash"]),
                      self.rng.choices(["key", "prefix", "everywhere"], [12, 6, 1])[0])
        if not self.attempt(lambda: self.load.create(table)):
            return None
        self.shared.count("tables created")
        return table

    def unless_snapshot_is_lost(self, what: str, check: Callable[[], object]) -> None:
        try:
            check()
            self.shared.count(what)
        except Failed as failure:
            # A read fails at once, as unavailable, if it needs a node of the snapshot that is down.
            if failure.code not in ("too_old", "unavailable"):
                raise
            self.shared.count(f"snapshots {failure.code}")


class Writer(Client):
    """Steers the live data towards the target, and checks what it reads against its model."""

    def __init__(self, name: str, shared: Shared, seed: int) -> None:
        super().__init__(name, shared, seed)
        self.tables: dict[Table, dict[int, Block]] = {}
        self._weights: dict[int, Weight] = {}  # By the blocks' ids.
        # When to check the open snapshot, and what each table had in it.
        self._snapshot: tuple[float, dict[Table, list[Block]]] | None = None

    def step(self) -> None:
        if self._snapshot and time.monotonic() > self._snapshot[0]:
            self.check_snapshot()
        if not self.tables or (len(self.tables) < MOST_TABLES and self.rng.random() < 0.02):
            if table := self.create_table():
                self.tables[table] = {}
            else:
                self.shared.pace(MIB)
            return
        if self.ledger.fullness() < self.shared.target:
            steps = {self.insert: 50, self.rewrite: 20, self.thin: 3, self.delete: 3}
        else:
            steps = {self.shrink: 15, self.thin: 25, self.delete: 35, self.drop: 0.3}
        steps |= {self.overwrite: 10, self.read: 10, self.delete_absent: 2, self.scan: 0.5,
                  self.open_snapshot: 2}
        step, = self.rng.choices(list(steps), list(steps.values()))
        table = self.rng.choice(list(self.tables))
        if blocks := self.tables[table]:
            step(table, blocks[self.rng.choice(list(blocks))])
        elif self.insert in steps:
            self.insert(table, None)
        else:
            self.drop(table, None)

    def insert(self, table: Table, _: Block | None) -> None:
        block = self.new_block(self._footprint())
        self._change(table, block.deleted(), block)

    def rewrite(self, table: Table, block: Block) -> None:
        """Gives the rows the phase's sizes. If they grow much, only the first of them stay."""
        least, most = self.shared.sizes
        rows = max(1, self._most_footprint() // (100 + block.key_bytes + most))
        self._change(table, block, block.rewritten(least, most)._replace(
            count=min(block.count, rows * block.stride)))

    def overwrite(self, table: Table, block: Block) -> None:
        self._change(table, block, block.rewritten(block.least, block.most))

    def shrink(self, table: Table, block: Block) -> None:
        most = log_uniform(self.rng, 8, max(8, block.least))
        self._change(table, block, block.rewritten(max(8, most // 2), most))

    def thin(self, table: Table, block: Block) -> None:
        if block.rows == 1:
            return self.delete(table, block)
        stride = block.stride * self.rng.choice([2, 3, 10, 100])
        self._change(table, block, block._replace(stride=stride), only_deletes=True)

    def delete(self, table: Table, block: Block) -> None:
        self._change(table, block, block.deleted(), only_deletes=True)

    def delete_absent(self, table: Table, _: Block) -> None:
        block = self.new_block(self._footprint())
        try:
            value_of(*self.load.change(table, [(block, block.deleted())]), "deleting absent keys")
        except Failed as failure:
            return self._excuse(failure, cost_of(block))
        self.shared.count("transactions")
        self.shared.pace(block.rows * ROW_COST)

    def drop(self, table: Table, _: Block | None) -> None:
        weights = [self._weights.pop(block) for block in self.tables.pop(table)]
        before = [sum(column) for column in zip(self.ledger.nothing, *weights)]
        ticket = self.ledger.begin(before, self.ledger.nothing)
        self.load.drop(table)
        self.ledger.end(ticket, before, self.ledger.nothing)
        self.shared.count("tables dropped")

    def read(self, table: Table, block: Block) -> None:
        try:
            right, wrong = self.load.read(table, block)
        except Failed as failure:
            return self._excuse(failure, cost_of(block))
        if right != block.rows:
            raise AssertionError(f"{table} has {right} right and {wrong} wrong rows of {block!r}")
        self.shared.count("blocks read")
        self.shared.pace(cost_of(block) / 2)

    def scan(self, table: Table, _: Block) -> None:
        blocks = list(self.tables[table].values())
        if table.index == "hash":
            self.unless_snapshot_is_lost("tables checked", lambda: self.load.check(table, blocks))
        else:
            self.unless_snapshot_is_lost("tables checked", lambda: self.load.scan(table, blocks))
            rows = sum(block.rows for block in blocks)
            for reply in self.load.scans(table, rows + 1, calls=self.rng.randint(1, 3)):
                if reply.get("error") == "too_large":
                    self.shared.count("scans too large")
                elif value_of(reply, f"a scan of {table}") == rows:
                    self.shared.count("scans in procedures")
                else:
                    raise AssertionError(f"a scan of {table} found {reply} of {rows} rows")
        self.shared.pace(sum(map(cost_of, blocks)) / 4)

    def open_snapshot(self, *_: object) -> None:
        if not self._snapshot:
            self.load.open_snapshot("held")
            self._snapshot = (time.monotonic() + log_uniform(self.rng, 100, 20_000) / 1000,
                              {table: list(rows.values()) for table, rows in self.tables.items()})

    def check_snapshot(self) -> None:
        assert self._snapshot
        table, blocks = self.rng.choice(list(self._snapshot[1].items()))
        self._snapshot = None
        self.unless_snapshot_is_lost("held snapshots checked",
                                     lambda: self.load.walk("held", table, blocks))
        self.load.close_snapshot("held")
        self.shared.pace(sum(map(cost_of, blocks)) / 8)

    def _excuse(self, failure: Failed, cost: float) -> None:
        """Raises the failure, unless it is that a large transaction was too large."""
        if failure.code != "too_large" or cost < MAY_BE_TOO_LARGE:
            raise failure
        self.shared.count("transactions too large")
        self.shared.pace(cost / 2)

    def _most_footprint(self) -> int:
        return min(self.shared.cluster.limit // 10, 14 * MIB)

    def _footprint(self) -> int:
        if self.rng.random() < 0.03:
            return self.rng.randint(MIB, self._most_footprint())
        return log_uniform(self.rng, 10_000, self._most_footprint() / 8)

    def _change(self, table: Table, before: Block, after: Block,
                only_deletes: bool = False) -> None:
        interactive = self.rng.random() < 0.25
        what = f"changing {before!r} to {after!r} in {table}"
        weight = self.weigh(table, after)
        try:
            done = self.attempt(
                lambda: value_of(*self.load.change(table, [(before, after)], interactive), what),
                self._weights.get(before.id), weight)
        except Failed as failure:
            return self._excuse(failure, max(cost_of(before), cost_of(after)))
        if not done and only_deletes:
            raise AssertionError(f"deletes were refused, in {what}")
        if done:
            self.tables[table][after.id], self._weights[after.id] = after, weight
            if not after.count:
                del self.tables[table][after.id], self._weights[after.id]
            self.shared.count("transactions")
            self.shared.count("rows written or deleted", max(before.rows, after.rows))
        self.shared.pace(before.rows * ROW_COST if only_deletes else cost_of(after))


class Visitors(Client):
    """Starts one short-lived client after another. Half of them are killed with a snapshot open
    and writes in flight, each of which must then have happened wholly or not at all."""

    COUNTERS = 100

    def __init__(self, name: str, shared: Shared, seed: int) -> None:
        super().__init__(name, shared, seed)
        self.guest = self.load  # Until the first one comes.

    def interrupt(self) -> None:
        super().interrupt()
        self.guest.interrupt()

    def step(self) -> None:
        self.shared.stopping.wait(self.rng.uniform(0, 2))
        if not (table := self.create_table()):
            return
        self.guest = Load(self.shared.cluster, "guest")
        try:
            self._add(table)
            self._get_a_large_row(table)
            if self.rng.random() < 0.5:
                return self._die_while_writing(table)
            self.guest.finish()
            self.load.drop(table)
            self.shared.count("clients that left")
        finally:
            self.guest.close()

    def _add(self, table: Table) -> None:
        calls = log_uniform(self.rng, 10, 3000)
        added = 0

        def add() -> None:
            nonlocal added
            added, failure = self.guest.adds(table, self.COUNTERS, calls)
            value_of(failure, "an add")

        self.attempt(add)
        if (total := self.guest.sum(table, self.COUNTERS)) != added:
            raise AssertionError(f"{added} adds to {table} succeeded, and their sum is {total}")
        self.shared.count("transactions", added)
        self.shared.pace(calls * 2 * ROW_COST)

    def _get_a_large_row(self, table: Table) -> None:
        size = log_uniform(self.rng, 10_000, MIB)
        row = Block(0, 1, least=size, most=size)
        weight, calls = self.weigh(table, row), log_uniform(self.rng, 1, 100)

        def change(before: Block, after: Block) -> None:
            value_of(*self.guest.change(table, [(before, after)]), f"a row of {size} bytes")

        if self.attempt(lambda: change(row.deleted(), row), None, weight):
            self.guest.gets(table, row, calls)
            if not self.attempt(lambda: change(row, row.deleted()), weight, None):
                raise AssertionError(f"the delete of a row of {table} was refused")
            self.shared.pace(calls * size / 8)

    def _die_while_writing(self, table: Table) -> None:
        blocks = [self.new_block(50_000) for _ in range(2 if self.shared.sizes[1] > 50_000 else 12)]
        weight = [sum(column) for column in zip(*(self.weigh(table, block) for block in blocks))]
        ticket = self.ledger.begin(self.ledger.nothing, weight)
        self.guest.open_snapshot("abandoned")
        self.guest.begin_change(table, [(block.deleted(), block) for block in blocks])
        time.sleep(self.rng.uniform(0, 0.02))
        self.guest.close()
        for block in blocks:
            if (found := self.load.read(table, block)) not in [(0, 0), (block.rows, 0)]:
                raise AssertionError(f"a killed client left {found} right and wrong rows of "
                                     f"{block!r} in {table}")
        self.load.drop(table)
        self.ledger.end(ticket, self.ledger.nothing, self.ledger.nothing)
        self.shared.count("clients killed")
        self.shared.pace(sum(map(cost_of, blocks)))
