"""The short form of the churn test, and checks that its own checks can fail."""

import time
import unittest

from tests.memory_limit.churn import Options, run_churn
from tests.memory_limit.load import Block, Load, Table
from tests.memory_limit.model import Ledger
from tests.memory_limit.watched import IGNORE_RESIDENT, MIB, Watched


class ShortChurn(unittest.TestCase):
    def test_every_event_once(self):
        counts = run_churn(Options(seed=1, seconds=10, memory_limit=32 * MIB, rate=128), print)
        for what in ("transactions", "refusals", "nodes killed", "whole restarts", "blocks read"):
            self.assertGreater(counts[what], 0, what)


class Checks(unittest.TestCase):
    @staticmethod
    def status(*holders):
        return {"nodes": [{"id": 1}, {"id": 2}],
                "partitions": [{"primary": node, "backups": [], "rebuilding": []}
                               for node in holders]}

    def refuse(self, live, status):
        ledger = Ledger(100, self.status(1, 2))
        ledger.end(ledger.begin(ledger.nothing, live), ledger.nothing, live)
        ledger.end(ledger.begin(ledger.nothing, [20, 20, 0]), ledger.nothing, ledger.nothing, "no")
        ledger.observe(status, time.monotonic())

    def test_a_refusal_is_judged_by_the_fullest_node(self):
        self.refuse([10, 70, 0], self.status(1, 2))
        self.refuse([10, 60, 10], self.status(1, 2))
        self.refuse([40, 40, 0], self.status(1, 1))
        with self.assertRaisesRegex(AssertionError, "69.0% live"):
            self.refuse([69, 69, 0], self.status(1, 2))

    def test_other_rows_and_too_much_memory_are_noticed(self):
        with Watched(64 * MIB, 2, {}) as cluster:
            cluster.revive()
            load = Load(cluster)
            self.addCleanup(load.close)
            table, block = Table("t"), Block(1, 10)
            load.create(table)
            load.change(table, [(block.deleted(), block)])
            load.check(table, [block])
            for model, fault in [(block._replace(count=11), "missing"),
                                 (block._replace(stride=2), "should not exist"),
                                 (block.rewritten(8, 8), "wrong value")]:
                with self.assertRaisesRegex(AssertionError, fault):
                    load.check(table, [model])

            if not IGNORE_RESIDENT:
                cluster.cap = cluster.resident() + 24 * MIB
                large = [Block(number, 1, least=MIB, most=MIB) for number in range(2, 42)]
                load.begin_change(table, [(row.deleted(), row) for row in large])
                with self.assertRaisesRegex(AssertionError, "above the cap"):
                    cluster.wait(lambda: False, "the watchdog")


if __name__ == "__main__":
    unittest.main()
