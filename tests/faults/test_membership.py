"""Slow disks, zones, growth, clean stops and crash loops, on real daemons."""

import shutil
import unittest

from tests.cluster.cluster import Cluster
from tests.faults import membership_faults as faults
from tests.faults.daemons import Daemons
from tests.faults.driver import Shape, run_round

ROWS = [[f"key{number:03}", f"value{number}"] for number in range(120)]
QUICK = {"heartbeat": "50ms", "failure_timeout": "1s"}


def fill(cluster):
    cluster.script("table create t", "begin", *(f"put t {k} {v}" for k, v in ROWS), "commit")


def rows_of(cluster):
    return cluster.script('scan t "" ""')[0].get("rows")


def copies_of(status):
    return {(number, node) for number, part in enumerate(status["partitions"])
            for node in [part["primary"], *part["backups"]]}


def warnings_of(status, kind):
    return [one for one in status.get("warnings", []) if one["kind"] == kind]


class UnderLoad(unittest.TestCase):
    def test_disks_are_slow(self):
        run_round(Shape("pt-occ", "shm"), faults.SLOW_DISKS, seed=11)

    def test_the_cluster_restarts(self):
        stops = [faults.stop_and_start] * 4
        run_round(Shape("pt-occ", "tcp"), [*stops, faults.crash_loop, faults.lose_record], seed=12)


class Membership(unittest.TestCase):
    def test_a_hung_last_copy_is_named_and_kept(self):
        cluster = self.enterContext(Daemons({**QUICK, "replicas": 1}, nodes=2))
        cluster.revive()
        fill(cluster)
        cluster.delay("sync", faults.FOR_EVER, "node-2")
        cluster.attempt("--timeout", "200ms", "put", "t", *ROWS[0])
        cluster.wait(lambda: any("it has the last copy" in one["message"]
                                 for one in warnings_of(cluster.status(), "slow_disk")),
                     "a warning")
        status = cluster.status()
        self.assertFalse(status["healthy"])
        self.assertRegex(status["problem"], r"node 2 has waited \d+ ms for its disk .*node-2")
        cluster.delay("sync", 0, "node-2")
        cluster.wait_until_healthy()
        self.assertEqual(rows_of(cluster), ROWS)

    def test_heartbeats_go_on_while_connections_are_made(self):
        cluster = self.enterContext(Daemons({"heartbeat": "50ms", "failure_timeout": "2s"}))
        cluster.revive()
        fill(cluster)
        cluster.delay("epoll", 2.5, "node-1", "node-2")
        cluster.kill("node-3")
        cluster.wait(lambda: "serving view 2" in cluster.log("node-1")
                     or "was silent" in cluster.log("coordinator-1"), "the next view")
        cluster.delay("epoll", 0, "node-1", "node-2")
        self.assertNotIn("was silent", cluster.log("coordinator-1"))
        self.assertEqual(rows_of(cluster), ROWS)

    def test_a_whole_zone_is_lost(self):
        cluster = self.enterContext(Daemons(QUICK, nodes=4))
        config = cluster.dir / "cluster.toml"
        zones = {1: "east", 2: "east", 3: 'we"st', 4: 'we"st'}
        for node, zone in zones.items():
            config.write_text(config.read_text().replace(f"id = {node}\n",
                                                         f"id = {node}\nzone = '{zone}'\n"))
        cluster.revive()
        fill(cluster)
        status = cluster.wait_until_healthy()
        self.assertEqual({node["id"]: node["zone"] for node in status["nodes"]}, zones)
        self.assertEqual(len({(part, zones[node]) for part, node in copies_of(status)}), 24)
        self.assertEqual(warnings_of(status, "copies_share_zone"), [])

        cluster.kill("node-1", "node-2")
        shutil.rmtree(cluster.dir / "node-1")
        shutil.rmtree(cluster.dir / "node-2")
        self.assertEqual(rows_of(cluster), ROWS)
        cluster.wait(lambda: warnings_of(cluster.status(), "copies_share_zone"), "a warning")
        cluster.revive()
        self.assertEqual(copies_of(cluster.wait_until_healthy()), copies_of(status))
        self.assertEqual(warnings_of(cluster.status(), "copies_share_zone"), [])
        self.assertIn("node 1 rebuilds copies, because its data folder is empty",
                      cluster.log("coordinator-1"))

    def test_a_fourth_node_takes_only_its_share(self):
        cluster = Cluster.for_test(self).up("--set", "memory_limit=256MiB")
        fill(cluster)
        before = copies_of(cluster.status())
        cluster.tactus("node", "add", "--zone", "new")
        status = cluster.status()
        self.assertEqual([node for _, node in copies_of(status) - before], [4] * 6)
        self.assertEqual(sorted(part["primary"] for part in status["partitions"]),
                         sorted([1, 2, 3, 4] * 3))
        self.assertEqual(status["nodes"][3]["zone"], "new")
        self.assertEqual(rows_of(cluster), ROWS)


if __name__ == "__main__":
    unittest.main()
