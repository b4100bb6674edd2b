"""What an operator does about a lost record or a lost last copy, and records of great age."""

import re
import shlex
import shutil
import subprocess
import unittest

from tests.cluster.cluster import BIN, Cluster, run
from tests.faults.daemons import Daemons
from tests.faults.test_membership import QUICK, ROWS, fill, rows_of, warnings_of

EPOCH_LIMIT = 2**42 - 1


class WaysOut(unittest.TestCase):
    def follow_advice(self, message, expected):
        """Runs the command that the message quotes."""
        command = re.search(r"run '(tactus [^']*)'", message)
        self.assertTrue(command, message)
        self.assertEqual(command[1], expected)
        ran = run(*shlex.split(command[1]))
        self.assertEqual(ran.returncode, 0, ran.stderr)
        return ran.stdout

    def await_problem(self, cluster, part):
        cluster.wait(lambda: part in cluster.status().get("problem", ""), part)
        return cluster.status()["problem"]

    def test_recover_brings_a_local_cluster_back(self):
        cluster = Cluster.for_test(self).up("--set", "memory_limit=256MiB")
        fill(cluster)
        self.assertIn("nothing to recover", cluster.tactus("recover"))
        cluster.tactus("node", "add")
        identity = cluster.status()["cluster_id"]
        cluster.down()
        shutil.rmtree(cluster.dir / "coordinator-1")

        refused = cluster.try_up()
        self.assertEqual(refused.returncode, 1)
        cluster.down()
        self.assertIn("has been rebuilt",
                      self.follow_advice(refused.stderr, f"tactus recover --dir {cluster.dir}"))
        cluster.up()
        self.assertEqual(cluster.status()["cluster_id"], identity)
        self.assertEqual(rows_of(cluster), ROWS)

    def test_recover_with_nothing_running_and_a_node_lost_too(self):
        cluster = self.enterContext(Daemons({**QUICK, "startup_grace": "1s"}))
        cluster.revive()
        cluster.kill("node-3")
        fill(cluster)  # Only nodes 1 and 2 have these rows.
        cluster.wait(lambda: cluster.has_rebuilt_without("node-3"), "a rebuild")
        cluster.script("put t key000 value0")
        cluster.lose_record()
        cluster.kill("node-1", "node-2")
        shutil.rmtree(cluster.dir / "node-1")
        config = cluster.dir / "cluster.toml"
        ran = run("tactus", "recover", "--config", config)
        self.assertEqual(ran.returncode, 0, ran.stderr)

        # Node 3's folder alone would take the cluster back to before the rows.
        cluster.start("coordinator-1", "node-3")
        self.await_problem(cluster, "nodes 1 and 2 may have gone on without the others")
        cluster.start("node-1", "node-2")
        problem = self.await_problem(cluster, "node 1 may have gone on without the others")
        self.follow_advice(problem, f"tactus recover --config {config} --accept-loss")
        cluster.wait_until_healthy()
        self.assertEqual(rows_of(cluster), ROWS)

    def test_the_rest_is_served_after_a_last_copy_is_lost(self):
        cluster = Cluster.for_test(self).up("--replicas", 1, "--set", "memory_limit=256MiB")
        fill(cluster)
        # Nodes 1 and 3 go on having the rows that move to node 4 in their logs.
        cluster.tactus("node", "add")
        lost = [number for number, part in enumerate(cluster.status()["partitions"])
                if part["primary"] == 4]
        cluster.down()
        shutil.rmtree(cluster.dir / "node-4")

        refused = cluster.try_up()
        self.assertEqual(refused.returncode, 1)
        report = self.follow_advice(refused.stderr,
                                    f"tactus node remove 4 --accept-loss --dir {cluster.dir}")
        self.assertIn("partitions " + ", ".join(map(str, lost)), report)
        rest = rows_of(cluster)
        self.assertTrue(all(row in ROWS for row in rest))
        self.assertTrue(len(ROWS) / 2 < len(rest) < len(ROWS), len(rest))

        again = next(row for row in ROWS if row not in rest)
        cluster.tactus("put", "t", *again)
        cluster.down()
        cluster.up()
        self.assertEqual(rows_of(cluster), sorted([*rest, again]))

        # A node that still has its rows is removed in the ordinary way.
        self.assertNotIn("Lost", cluster.tactus("node", "remove", 2, "--accept-loss"))
        self.assertEqual(rows_of(cluster), sorted([*rest, again]))


class OldAge(unittest.TestCase):
    def setUp(self):
        self.cluster = self.enterContext(Daemons(QUICK, nodes=2))
        self.cluster.revive()
        fill(self.cluster)

    def age(self, *flags):
        """Restarts the coordinator with an older record, and returns its number of cuts."""
        self.cluster.kill("coordinator-1")
        cuts = subprocess.check_output([BIN.parent / "tests" / "bin" / "age_record",
                                        self.cluster.dir / "coordinator-1", *map(str, flags)])
        self.cluster.start("coordinator-1")
        return int(cuts)

    def test_cuts_are_pruned(self):
        cluster = self.cluster
        self.assertGreater(self.age("--cuts", 20_000), 20_000)
        cluster.wait(lambda: all("wrote a checkpoint" in cluster.log(node)
                                 for node in cluster.nodes), "checkpoints")
        for _ in range(2):
            cluster.wait_until_healthy()
            cluster.script("add t count 1")
            cuts = self.age()
        self.assertEqual(cuts, 16)
        cluster.kill(*cluster.all)
        cluster.revive()
        self.assertEqual(rows_of(cluster), [["count", "2"], *ROWS])

    def test_epochs_run_out_with_a_warning_and_do_not_wrap(self):
        cluster = self.cluster
        for left in (2**21, 2**19):
            self.age("--ceiling", EPOCH_LIMIT - left)
            status = cluster.wait_until_healthy()
            self.assertEqual(len(warnings_of(status, "epochs_running_out")), 1)
            cluster.script("add t count 1")
        cluster.kill(*cluster.all)
        cluster.revive()
        self.assertEqual(rows_of(cluster), [["count", "2"], *ROWS])

        self.age("--ceiling", EPOCH_LIMIT - 10)
        cluster.wait(lambda: "used up" in cluster.status().get("problem", ""), "the end")
        self.assertFalse(cluster.status()["serving"])

    def test_a_process_does_not_outlive_the_view_numbers_of_its_locks(self):
        cluster = self.cluster
        self.age("--views", 2**23 - 3)
        for node in cluster.nodes:
            self.assertEqual(cluster.wait_for_exit(node), 1)
            self.assertIn("its locks cannot tell", cluster.log(node))
        cluster.revive()
        for _ in range(3):  # The number in a lock word wraps meanwhile.
            cluster.script("add t count 1")
            self.age()
            cluster.wait_until_healthy()
        self.assertEqual(rows_of(cluster), [["count", "3"], *ROWS])


if __name__ == "__main__":
    unittest.main()
