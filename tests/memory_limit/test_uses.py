"""Ordinary uses that must keep a node within its memory_limit.

Every test runs under the cap of Watched. TACTUS_FULL_SIZE=1 picks larger limits and more rows.
"""

import itertools
import os
import threading
import time
import unittest

from tests.memory_limit.load import Block, Failed, Load, Table, value_of
from tests.memory_limit.watched import MIB, RELEASE_SECONDS, Watched, mib

FULL_SIZE = bool(os.environ.get("TACTUS_FULL_SIZE"))

BTREE, HASH = Table("tree", "btree"), Table("hashed", "hash")
BOTH = [BTREE, HASH]


def sized(quick, full):
    return full if FULL_SIZE else quick


class Case(unittest.TestCase):
    def start(self, limit_mib, nodes, **settings):
        self.cluster = Watched(limit_mib * MIB, nodes, {"snapshot_max_age": "10min", **settings})
        self.addCleanup(self.cluster.close)
        self.cluster.revive()
        self.at_start = self.cluster.resident()
        self.load = Load(self.cluster)
        self.addCleanup(self.load.close)
        self.ids = itertools.count()
        self.copies = min(2, nodes) / nodes  # The part of the data that one node holds.

        self.ended = threading.Event()
        watcher = threading.Thread(target=self.interrupt_if_a_node_ends)
        watcher.start()
        self.addCleanup(watcher.join)
        self.addCleanup(self.ended.set)

    def interrupt_if_a_node_ends(self):
        """The client would otherwise wait for that node until its deadline."""
        while not self.ended.wait(0.5):
            if self.cluster.failure():
                self.load.interrupt()

    def tearDown(self):
        self.cluster.check()

    def blocks(self, rows, size, key_bytes=8):
        """New blocks with this many rows in all, each small enough for an ordinary transaction."""
        each = max(1, min(1000, 256_000 // (size + key_bytes)))
        return [Block(next(self.ids), min(each, rows - first), 1, 0, size, size, key_bytes)
                for first in range(0, rows, each)]

    def blocks_to_fill(self, table, part, size):
        """New blocks whose rows and indexes take this part of each node's limit."""
        row = sum(self.load.weigh(table, Block(0, 1, least=size, most=size), 1))
        return self.blocks(int(part * self.cluster.limit / self.copies / row), size)

    def change(self, table, before, after):
        for reply in self.load.change(table, list(zip(before, after, strict=True))):
            value_of(reply, f"a write of {after[0].most} bytes a row to {table.name}")
        return after

    def insert(self, table, blocks):
        return self.change(table, [block.deleted() for block in blocks], blocks)

    def rewrite(self, table, blocks, size):
        return self.change(table, blocks, [block.rewritten(size, size) for block in blocks])

    def delete(self, table, blocks):
        self.change(table, blocks, [block.deleted() for block in blocks])

    def fill_until_refused(self, table, size, rows_at_once=1000):
        """Returns the blocks that fitted."""
        fitted = []
        for block in self.blocks_to_fill(table, 1.5, size):
            block = block._replace(count=min(block.count, rows_at_once))
            reply, = self.load.change(table, [(block.deleted(), block)])
            if "error" in reply:
                self.assertEqual(reply["error"], "out_of_memory", reply)
                self.assertIn("memory_limit", reply["message"])
                self.assertEqual(self.load.read(table, block), (0, 0))
                return fitted
            fitted.append(block)
        self.fail("the limit was never reached")

    def expect_counted_under(self, most):
        deadline = time.monotonic() + RELEASE_SECONDS
        while (counted := self.cluster.counted()) >= most:
            if time.monotonic() > deadline:
                self.fail(f"a node counts {mib(counted)}, and should be under {mib(most)}")
            time.sleep(0.1)

    def expect_empty(self):
        """The 128 MiB that an empty node may have would hide a small node's whole limit, so this
        also bounds what the node counts, and its growth since it started."""
        self.cluster.expect_release(min(self.cluster.cap_when_empty,
                                        self.at_start + self.cluster.limit // 10 + 48 * MIB))
        self.expect_counted_under(self.cluster.limit // 10)


class Reuse(Case):
    SIZES = sized([100, 400, 1000, 1600, 2200, 2800, 3400, 3900],
                  [100, 200, 400, 700, 1000, 1400, 1900, 2400, 2900, 3400, 3900])

    def fill_and_delete(self, table, keep_one_in=None):
        self.start(sized(64, 128), nodes=1)
        self.load.create(table)
        kept, kept_part = [], 0.0
        for size in self.SIZES:
            blocks = self.insert(table, self.blocks_to_fill(table, 0.7 - kept_part, size))
            if keep_one_in:
                thinned = [block._replace(stride=keep_one_in) for block in blocks]
                kept += self.change(table, blocks, thinned)
                kept_part += sum(sum(self.load.weigh(table, block, 1))
                                 for block in thinned) / self.cluster.limit
            else:
                self.delete(table, blocks)
        self.load.check(table, kept)
        if kept:
            self.delete(table, kept)
        self.expect_empty()

    def test_each_size_fits_in_a_tree_after_the_last_is_deleted(self):
        self.fill_and_delete(BTREE)

    def test_each_size_fits_in_a_hash_table_after_the_last_is_deleted(self):
        self.fill_and_delete(HASH)

    def test_each_size_fits_in_a_tree_among_the_survivors_of_the_others(self):
        self.fill_and_delete(BTREE, keep_one_in=100)

    def test_each_size_fits_in_a_hash_table_among_the_survivors_of_the_others(self):
        self.fill_and_delete(HASH, keep_one_in=100)

    def test_backups_follow_rows_that_are_rewritten_at_other_sizes(self):
        self.start(sized(96, 512), nodes=3)
        data = {}
        for table in BOTH:
            self.load.create(table)
            data[table] = self.insert(table, self.blocks(sized(84_000, 450_000) // 2, 8))
        for size in [890, 830, 760, 700, 640, 570]:
            data = {table: self.rewrite(table, blocks, size) for table, blocks in data.items()}
        self.load.open_snapshot("end")
        for table, blocks in data.items():
            self.load.walk("end", table, blocks)
        self.load.compare_copies("end")
        self.load.close_snapshot("end")
        for table in BOTH:
            self.load.drop(table)
        self.expect_empty()

    def test_rows_that_shrink_free_their_memory(self):
        self.start(sized(64, 256), nodes=2)
        data = {}
        for table in BOTH:
            self.load.create(table)
            large = self.insert(table, self.blocks_to_fill(table, 0.65, 3000))
            data[table] = self.rewrite(table, large, 8)
        self.expect_empty()
        for table, blocks in data.items():
            self.load.check(table, blocks)


class DroppedTables(Case):
    def test_a_cluster_starts_after_dropping_more_than_it_can_hold(self):
        self.start(sized(32, 512), nodes=3)
        self.load.create(Table("kept"))
        kept = self.insert(Table("kept"), self.blocks(1000, 100))
        for table in itertools.islice(itertools.cycle(BOTH), sized(10, 6)):
            self.load.create(table)
            self.insert(table, self.blocks_to_fill(table, sized(0.62, 217 / 512), 1000))
            self.load.drop(table)
        self.expect_empty()
        self.cluster.stop()
        self.cluster.revive()
        self.load.check(Table("kept"), kept)
        self.expect_empty()

    def test_tables_that_come_and_go_leave_nothing(self):
        def cycle(times):
            for table in BOTH * times:
                self.load.create(table)
                self.insert(table, self.blocks(50, 8))
                self.load.drop(table)

        self.start(32, nodes=1)
        cycle(20)
        counted, resident = self.cluster.counted(), self.cluster.resident()
        cycle(sized(300, 1345))
        self.expect_counted_under(counted + MIB)
        self.cluster.expect_release(resident + 6 * MIB)
        self.cluster.stop()
        self.cluster.revive()
        cycle(1)
        self.expect_counted_under(counted + MIB)


class Calls(Case):
    def test_many_gets_of_a_large_row_are_answered_and_leave_nothing(self):
        self.start(sized(32, 512), nodes=3)
        self.load.create(BTREE)
        row, = self.insert(BTREE, self.blocks(1, 1_000_000))
        self.load.gets(BTREE, row, sized(600, 5000))
        self.expect_counted_under(1_000_000 + MIB // 2)
        self.expect_empty()

    def test_clients_that_come_and_go_leave_nothing(self):
        def visit(times):
            for _ in range(times):
                added, failure = self.load.adds(BTREE, rows=100, calls=2000)
                self.assertEqual(added, 2000, failure)
                self.load.reconnect()

        self.start(64, nodes=1)
        self.load.create(BTREE)
        visit(10)
        counted, resident = self.cluster.counted(), self.cluster.resident()
        visits = sized(100, 2000)
        visit(visits)
        self.expect_counted_under(counted + MIB)
        self.cluster.expect_release(resident + 8 * MIB)
        self.assertEqual(self.load.sum(BTREE, rows=100), (10 + visits) * 2000)

    def test_large_scans_wait_their_turn_or_are_too_large(self):
        self.start(sized(64, 512), nodes=1)
        rows = sized(190_000, 1_500_000)
        self.load.create(BTREE)
        blocks = self.insert(BTREE, self.blocks(rows, 100))
        resident = self.cluster.resident()
        for reply in self.load.scans(BTREE, limit=rows + 1, calls=8):
            if reply.get("error") != "too_large":
                self.assertEqual(reply, {"value": rows})
        # One of these fits easily, and all of them together do not.
        self.assertEqual(self.load.scans(BTREE, limit=rows // 10, calls=32),
                         [{"value": rows // 10}] * 32)
        self.cluster.expect_release(resident + 24 * MIB)
        self.load.scan(BTREE, blocks)
        self.load.drop(BTREE)
        self.expect_empty()

    def test_a_full_node_serves_a_clients_reads_of_large_rows_after_small_ones(self):
        self.start(64, nodes=2, partitions="48")
        self.load.create(BTREE)
        blocks = self.insert(BTREE, self.blocks(500, 8))
        blocks += self.fill_until_refused(BTREE, 1_000_000)
        self.load.scan(BTREE, blocks)
        self.load.get_many(BTREE, blocks)


class Snapshots(Case):
    def test_deletes_of_absent_keys_are_bounded_under_a_snapshot(self):
        self.start(sized(32, 64), nodes=2)
        for table in BOTH:
            self.load.create(table)
        self.load.open_snapshot("held")
        for table in BOTH:
            self.delete(table, self.blocks(sized(80_000, 2_000_000), 8, key_bytes=sized(1000, 8)))
            self.insert(table, self.blocks(1000, 100))
        self.load.close_snapshot("held")
        self.expect_empty()

    def test_the_oldest_snapshot_is_too_old_before_a_write_is_refused(self):
        self.start(sized(32, 256), nodes=2)
        data = {}
        for table in BOTH:
            self.load.create(table)
            data[table] = self.insert(table, self.blocks_to_fill(table, 0.33, 1000))
        first = dict(data)
        self.load.open_snapshot("oldest")
        self.rewrite(BTREE, data[BTREE][:2], 1000)
        self.load.walk("oldest", BTREE, first[BTREE])  # There is no pressure yet.

        # The rows and their before-images now need a third more than the limit.
        data = {table: self.change(table, blocks, [b._replace(version=2) for b in blocks])
                for table, blocks in data.items()}
        self.load.open_snapshot("youngest")
        self.rewrite(BTREE, data[BTREE][:2], 1000)
        with self.assertRaises(Failed) as caught:
            self.load.walk("oldest", BTREE, first[BTREE])
        self.assertEqual(caught.exception.code, "too_old", caught.exception)
        for table, blocks in data.items():
            self.load.walk("youngest", table, blocks)


class Full(Case):
    def fill(self, nodes):
        self.start(sized(32, 256), nodes)
        for table in BOTH:
            self.load.create(table)
        data = {HASH: self.insert(HASH, self.blocks_to_fill(HASH, 0.35, 200)),
                BTREE: self.fill_until_refused(BTREE, 1500)}
        self.assertGreaterEqual(len(data[BTREE]), len(self.blocks_to_fill(BTREE, 0.35, 1500)))
        return data

    def warnings(self):
        status = self.cluster.wait_until_healthy()
        return [warning["message"] for warning in status["warnings"]
                if warning["kind"] == "refusing_writes"]

    def test_a_full_node_warns_and_deletes_make_room(self):
        data = self.fill(nodes=3)
        # The warning goes once the refused write would fit, so leave no room for a small one.
        data[BTREE] += self.fill_until_refused(BTREE, 1500, rows_at_once=10)
        self.cluster.wait(self.warnings, "a warning")
        self.assertRegex(self.warnings()[0], r"node \d refuses writes: .*rows")
        self.assertRegex(self.cluster.tactus("status"), r"warning: node \d refuses writes")

        data[HASH] = self.rewrite(HASH, data[HASH], 200)  # Values that keep their size still fit.
        for table, blocks in data.items():
            self.load.check(table, blocks)
        self.delete(BTREE, data[BTREE])
        self.insert(BTREE, self.blocks_to_fill(BTREE, 0.3, 600))
        self.cluster.wait(lambda: not self.warnings(), "the warning to go")

        self.fill_until_refused(HASH, 5000)
        self.load.drop(HASH)
        self.insert(BTREE, self.blocks_to_fill(BTREE, 0.3, 20_000))
        self.load.drop(BTREE)
        self.expect_empty()

    def test_a_folder_written_at_the_limit_restarts_under_it(self):
        data = self.fill(nodes=3)
        # The log now holds several times the limit, in rows of sizes that are no longer wanted.
        for size in [700, 1200, 2000, 2600, 3200, 3900, 300_000]:
            self.delete(BTREE, data[BTREE])
            data[BTREE] = self.insert(BTREE, self.blocks_to_fill(BTREE, 0.3, size))
            data[BTREE] += self.fill_until_refused(BTREE, size)
        for stop in (lambda: self.cluster.kill(*self.cluster.all), self.cluster.stop):
            stop()
            self.cluster.revive()
            for table, blocks in data.items():
                self.load.check(table, blocks)
        self.delete(BTREE, data[BTREE])
        self.insert(BTREE, self.blocks_to_fill(BTREE, 0.3, 50))


if __name__ == "__main__":
    unittest.main()
