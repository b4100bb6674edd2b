"""The short form of the soak: each protocol, each network and each kind of fault."""

import unittest

from tests.faults import faults
from tests.faults.buggy_calls import BUGGY_CALLS
from tests.faults.driver import Shape, run_round
from tests.faults.network import Namespaces


class UnderLoad(unittest.TestCase):
    def test_nodes_fail(self):
        run_round(Shape("drtm", "shm"),
                  [faults.kill_node, faults.pause_node, faults.second_failure,
                   faults.kill_rejoining_node, faults.kill_two_nodes, faults.kill_everything],
                  seed=1)

    def test_folders_and_a_lone_coordinator_fail(self):
        run_round(Shape("pt-occ", "shm"), faults.FOLDERS + faults.COORDINATORS, seed=2)

    def test_coordinators_on_etcd_fail(self):
        run_round(Shape("lt-occ", "tcp", coordinators=3),
                  faults.COORDINATORS + [faults.kill_node], seed=3)

    def test_holders_of_locks_and_pages_fail(self):
        run_round(Shape("2pl", "tcp", cache="retained"), [faults.pause_node, faults.kill_node], 6)

    def test_procedures_crash_and_compute_for_long(self):
        run_round(Shape("lt-occ", "shm", workers=2), BUGGY_CALLS, seed=9)

    def test_timestamps_outlive_their_node(self):
        run_round(Shape("to", "shm"), [faults.kill_node], seed=7)

    def test_connections_fall_silent(self):
        run_round(Shape("pt-occ", "shm", coordinators=2, relays=True), faults.SILENCES, seed=8)

    def test_the_network_fails(self):
        if obstacle := Namespaces.obstacle():
            self.skipTest(obstacle)
        run_round(Shape("pt-occ", "namespaces"),
                  [faults.isolate_node, faults.isolate_leader_with_node], seed=4)

    def test_the_check_notices_lost_writes(self):
        def roll_back_the_only_copy(scene):
            copy = scene.copy_folder("node-1")
            for _ in range(3):
                scene.expect_commits()
            scene.cluster.kill(*scene.cluster.all)
            scene.cluster.replace_folder("node-1", copy)

        with self.assertRaisesRegex(AssertionError, "load exited with 1"):
            run_round(Shape("pt-occ", "shm", nodes=1, replicas=1), [roll_back_the_only_copy], 5)


if __name__ == "__main__":
    unittest.main()
