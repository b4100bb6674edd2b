"""Nodes that run out of memory or disk."""

import itertools
import unittest

from tests.faults.daemons import Daemons
from tests.faults.processes import Namespace

MIB = 1 << 20


def value_of(key, size):
    return (f"{key}." * size)[:size]


class RunningOut(unittest.TestCase):
    def make_cluster(self, settings, nodes):
        self.cluster = Daemons(settings, nodes)
        self.addCleanup(self.cluster.close)

    def start(self, **options):
        self.cluster.start(*self.cluster.stopped(), **options)
        self.cluster.wait_until_healthy()
        self.shell = self.cluster.shell()
        self.addCleanup(self.shell.process.communicate)

    def expect_ok(self, line):
        self.assertEqual(self.shell.ask(line), {"ok": True})

    def expect_rows(self, keys, size):
        for key in keys:
            reply = self.shell.ask(f"get t {key}")
            self.assertTrue(reply.get("value") == value_of(key, size), f"{key}: {reply}"[:300])


class OutOfMemory(RunningOut):
    LIMIT = 32 * MIB

    def fill(self, size):
        """Returns the keys that fitted. The write that did not has left nothing."""
        for key in range(3 * self.LIMIT // size):
            reply = self.shell.ask(f"put t {key} {value_of(key, size)}")
            if not reply["ok"]:
                self.assertEqual(reply["error"], "out_of_memory")
                self.assertIn("memory_limit", reply["message"])
                self.assertEqual(self.shell.ask(f"get t {key}"), {"ok": True, "value": None})
                return list(range(key))
        self.fail("the limit was never reached")

    def empty(self, keys):
        for key in keys:
            self.expect_ok(f"delete t {key}")
        self.cluster.wait(lambda: all(node["memory_bytes"] < self.LIMIT / 4
                                      for node in self.cluster.status()["nodes"]), "free memory")

    def start_with_table(self, nodes, **settings):
        self.make_cluster({"memory_limit": self.LIMIT, **settings}, nodes)
        self.start()
        self.expect_ok("table create t")

    def test_reads_deletes_restarts_and_rebuilds_work_at_the_limit(self):
        self.start_with_table(nodes=3, failure_timeout="1s")
        keys = self.fill(200_000)
        self.assertGreater(2 * len(keys) * 200_000, 3 * self.LIMIT / 2)  # Two copies of each.
        self.expect_rows(keys[::10], 200_000)

        self.cluster.kill(*self.cluster.all)
        self.start()
        self.cluster.kill("node-2")
        self.wait_until_cramped()
        self.expect_ok(f"delete t {keys.pop()}")
        self.start()
        self.expect_rows(keys, 200_000)

    def wait_until_cramped(self):
        def cramped():
            status = self.cluster.status()
            return ("no room for more copies" in status.get("problem", "")
                    and not any(part["rebuilding"] for part in status["partitions"]))
        self.cluster.wait(cramped, "a lack of room")

    def test_a_lost_node_does_not_fill_the_others(self):
        self.start_with_table(nodes=3, failure_timeout="1s")
        size = 50_000
        keys = range(int(0.72 * 3 * self.LIMIT / 2 / size))
        for key in keys:
            self.expect_ok(f"put t {key} {value_of(key, size)}")
        self.cluster.kill("node-2")
        self.wait_until_cramped()
        for key in range(20):
            self.expect_ok(f"put t more-{key} {value_of(key, size)}")

        for key in keys[::2]:
            self.expect_ok(f"delete t {key}")
        self.cluster.wait(lambda: self.cluster.has_rebuilt_without("node-2"), "a rebuild")
        self.expect_rows(keys[1::20], size)

    def test_memory_is_reused_by_values_of_other_sizes(self):
        self.start_with_table(nodes=2)
        for size in range(1_000_000, 300_000, -110_000):  # More than the headroom in all.
            keys = self.fill(size)
            self.assertGreater(len(keys) * size, 0.7 * self.LIMIT)
            self.expect_rows(keys[-1:], size)
            self.empty(keys)


class FullDisk(RunningOut):
    SIZE = 50_000

    def write_until_the_node_stops(self, cause):
        """Returns the keys whose writes were acknowledged."""
        self.expect_ok("table create t")
        writer = self.cluster.converse("writer", [*self.cluster.SHELL, "--timeout", "1s"])
        for number in itertools.count():
            self.assertLess(number * self.SIZE, 100 * MIB, "the disk never filled")
            reply = writer.ask(f"put t {number} {value_of(number, self.SIZE)}")
            if not reply["ok"]:
                break
        self.assertIn(reply["error"], ["unknown_outcome", "unavailable"])
        self.assertGreater(number, 10)
        self.assertEqual(self.cluster.wait_for_exit("node-1"), 1)
        self.assertIn(cause, self.cluster.log("node-1"))
        return range(number)

    def expect_recovery(self, keys):
        self.expect_rows(keys, self.SIZE)
        self.expect_ok("put t after 1")
        self.assertNotIn("damaged", self.cluster.log("node-1"))

    def test_a_file_that_cannot_grow(self):
        self.make_cluster({"fabric": "tcp"}, nodes=1)  # Shared memory is a file too.
        self.start(under=["prlimit", f"--fsize={6 * MIB}"])
        keys = self.write_until_the_node_stops("File too large")
        self.start()
        self.expect_recovery(keys)

    def test_a_file_system_that_fills_with_log_and_checkpoints(self):
        self.make_cluster({"checkpoint_log_bytes": "1MiB"}, nodes=1)
        folder = self.cluster.dir / "node-1"
        folder.mkdir()
        try:
            mounts = Namespace("mount")
            self.addCleanup(mounts.close)
            mounts.run("mount", "-t", "tmpfs", "-o", "size=16m", "small", folder)
        except OSError as error:
            self.skipTest(f"cannot mount a small file system: {error}")
        self.start(under=mounts.enter)
        keys = self.write_until_the_node_stops("No space left")
        mounts.run("mount", "-o", "remount,size=128m", folder)
        self.start(under=mounts.enter)
        self.expect_recovery(keys)


if __name__ == "__main__":
    unittest.main()
