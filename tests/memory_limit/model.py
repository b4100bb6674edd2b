"""The churn test's own account of the live rows, by which it judges refusals."""

import threading
import time
from collections import deque
from dataclasses import dataclass

from tests.cluster.cluster import Reply

# A node must accept writes while its live rows and indexes take less than this part of its limit.
MUST_ACCEPT_BELOW = 0.7

# A copy still counts for this long after the status last gave it to a node, which has to drop it.
DROP_SECONDS = 3

# Bytes in each partition, and last in the tables that are copied everywhere.
Weight = list[int]

# The places in a Weight that each node holds.
Placement = dict[int, set[int]]


def placement_of(status: Reply) -> Placement:
    partitions = status["partitions"]
    return {node["id"]: {len(partitions)} | {
        number for number, part in enumerate(partitions)
        if node["id"] in [part["primary"], *part["backups"], *part["rebuilding"]]}
        for node in status["nodes"]}


def fullest(weight: Weight, placement: Placement) -> int:
    return max(sum(weight[place] for place in places) for places in placement.values())


@dataclass(eq=False)
class Write:
    growth: Weight
    began: float
    others: Weight  # The most that may have been live while it ran, without its own growth.
    ended: float = 0
    refusal: str = ""


class Ledger:
    """Thread-safe. A write that is in flight may have committed, so its growth counts at once and
    what it frees counts only when it ends."""

    def __init__(self, limit: int, status: Reply) -> None:
        self.partitions = len(status["partitions"])
        self.nothing = [0] * (self.partitions + 1)
        self.lowest_refusal: float | None = None
        self._limit = limit
        self._home = placement_of(status)
        self._lock = threading.Lock()
        self._live = self.nothing
        self._writes: set[Write] = set()
        self._refused: list[Write] = []
        self._placements = deque([(time.monotonic(), self._home)])

    def fullness(self) -> float:
        """The part of its limit that the fullest node has live, when every node is up."""
        return fullest(self._live, self._home) / self._limit

    def begin(self, before: Weight, after: Weight) -> Write:
        with self._lock:
            write = Write([max(0, new - old) for old, new in zip(before, after)],
                          time.monotonic(), self._live)
            self._live = [live + more for live, more in zip(self._live, write.growth)]
            for other in self._writes:
                other.others = [max(most, live - own) for most, live, own
                                in zip(other.others, self._live, other.growth)]
            self._writes.add(write)
            return write

    def end(self, write: Write, before: Weight, now: Weight, refusal: str = "") -> None:
        """`now` is the weight that the write's rows turned out to have."""
        with self._lock:
            self._writes.remove(write)
            self._live = [live - growth - old + new for live, growth, old, new
                          in zip(self._live, write.growth, before, now)]
            if refusal:
                write.ended, write.refusal = time.monotonic(), refusal
                self._refused.append(write)

    def observe(self, status: Reply, asked_at: float) -> None:
        """Notes where the copies are, and judges the refusals that came before this status. After
        a failure the other nodes take more copies, and may then be full with less data."""
        with self._lock:
            self._placements.append((time.monotonic(), placement_of(status)))
            due = [write for write in self._refused if write.ended <= asked_at]
            self._refused = [write for write in self._refused if write.ended > asked_at]
            for write in due:
                self._judge(write, status)
            needed = min([asked_at, *(write.began for write in [*self._writes, *self._refused])])
            while self._placements[1][0] < needed - DROP_SECONDS:
                self._placements.popleft()

    def _judge(self, write: Write, status: Reply) -> None:
        held: Placement = {}
        seen = list(self._placements)
        for (_, placement), (until, _) in zip(seen, [*seen[1:], seen[-1]]):
            if until >= write.began - DROP_SECONDS:
                for node, places in placement.items():
                    held.setdefault(node, set()).update(places)
        part = fullest(write.others, held) / self._limit
        self.lowest_refusal = min(part, self.lowest_refusal or part)
        if part < MUST_ACCEPT_BELOW:
            raise AssertionError(f"a write was refused with the fullest node {part:.1%} live: "
                                 f"{write.refusal}\nThe status just after: {status}")
