"""Data folders that are another's, in use, missing, damaged or from an earlier version."""

import random
import shutil
import tarfile
import unittest
from pathlib import Path

from tests.cluster.cluster import run
from tests.faults import sample_folder
from tests.faults.daemons import Daemons

ROWS = [[f"key{number:02}", f"value{number}"] for number in range(60)]


class Folders(unittest.TestCase):
    def make_cluster(self, nodes, **settings):
        return self.enterContext(Daemons(settings, nodes))

    def filled_cluster(self, nodes, **settings):
        cluster = self.make_cluster(nodes, **settings)
        cluster.revive()
        cluster.script("table create t", "begin", *(f"put t {k} {v}" for k, v in ROWS), "commit")
        return cluster

    def expect_whole(self, cluster):
        self.assertEqual(cluster.script('scan t "" ""'), [{"ok": True, "rows": ROWS}])

    def expect_waiting(self, cluster, problem):
        cluster.wait(lambda: problem in cluster.status().get("problem", ""), problem)
        self.assertFalse(cluster.status()["serving"])
        reply = cluster.attempt("--timeout", "300ms", "scan", "t", "", "")
        self.assertEqual((reply.returncode, reply.stdout), (1, ""))

    def test_another_clusters_folder_is_refused_and_left_whole(self):
        ours, theirs = self.filled_cluster(1), self.filled_cluster(1)
        ours.kill("node-1")
        theirs.kill("node-1")
        ours.replace_folder("node-1", theirs.dir / "node-1")
        ours.start("node-1")
        self.assertEqual(ours.wait_for_exit("node-1"), 1)
        self.assertIn("belongs to another cluster", ours.log("node-1"))
        theirs.replace_folder("node-1", ours.dir / "node-1")
        theirs.revive()
        self.expect_whole(theirs)

    def test_a_folder_in_use_or_of_another_node_is_refused(self):
        cluster = self.filled_cluster(2)
        view = cluster.status()["view"]
        mistake = cluster.dir / "mistake.toml"
        mistake.write_text((cluster.dir / "cluster.toml").read_text()
                           .replace('"node-2"', '"elsewhere"').replace('"node-1"', '"node-2"'))
        refused = run("tactus-node", "--config", mistake, "--id", 1)
        self.assertEqual(refused.returncode, 1)
        self.assertIn("already in use", refused.stderr)
        self.assertEqual(cluster.status()["view"], view)

        cluster.kill(*cluster.all)
        refused = run("tactus-node", "--config", mistake, "--id", 1)
        self.assertEqual(refused.returncode, 1)
        self.assertIn("belongs to node 2, not node 1", refused.stderr)
        cluster.revive()
        self.expect_whole(cluster)

    def test_a_partition_without_a_copy_names_its_nodes_and_waits(self):
        cluster = self.filled_cluster(3, startup_grace="200ms")
        cluster.kill(*cluster.all)
        cluster.start("coordinator-1", "node-3")
        self.expect_waiting(cluster, "need nodes 1 or 2")

        shutil.rmtree(cluster.dir / "node-1")
        cluster.start("node-1")
        self.expect_waiting(cluster, "the data of node 1 is empty")

        cluster.revive()
        self.expect_whole(cluster)

    def test_one_wrong_bit_in_a_log_or_checkpoint_is_found_and_mended_from_a_copy(self):
        cluster = self.filled_cluster(2, checkpoint_log_bytes="64KiB")
        large, last = random.Random(1).randbytes(50_000).hex(), "the-last-write"
        cluster.script("table create other", f"put other large {large}")
        cluster.wait(lambda: all("wrote a checkpoint" in cluster.log(node)
                                 for node in cluster.nodes), "checkpoints")
        cluster.script(f"put other last {last}")
        for node, pattern, text in [("node-1", "wal/**/*.log", last),
                                    ("node-2", "checkpoints/*.checkpoint", large[:40])]:
            cluster.kill(*cluster.all)
            path = next(path for path in (cluster.dir / node).glob(pattern)
                        if text.encode() in path.read_bytes())
            data = bytearray(path.read_bytes())
            data[data.index(text.encode())] ^= 1
            path.write_bytes(data)
            cluster.revive()
            self.assertIn("the data folder is damaged", cluster.log(node))
        self.expect_whole(cluster)
        self.assertEqual([reply["value"] for reply in
                          cluster.script("get other large", "get other last")], [large, last])

    def test_folders_of_every_format_open_whole(self):
        archives = sorted(Path(__file__).parent.glob("format-*.tar.xz"))
        self.assertTrue(archives)
        for archive in archives:
            with self.subTest(archive.name):
                cluster = self.make_cluster(1)
                with tarfile.open(archive) as tar:
                    tar.extractall(cluster.dir)
                cluster.revive()
                self.expect_sample(cluster)

    def expect_sample(self, cluster):
        rows = sample_folder.expected_rows()
        replies = cluster.script(*(f'get {table} "{key}"' for table, key in rows))
        self.assertEqual(dict(zip(rows, (reply["value"] for reply in replies))), rows)
        scan, listing, written = cluster.script('scan tree "" ""', "table list", "add hash sum 1")
        self.assertEqual(scan["rows"], sorted([key, value] for (table, key), value in rows.items()
                                              if table == "tree" and value is not None))
        self.assertEqual([(one["name"], one["index"], one["partitioning"], one["prefix_bytes"])
                          for one in listing["tables"]],
                         [("everywhere", "hash", "everywhere", 0), ("hash", "hash", "key", 0),
                          ("prefixed", "btree", "prefix", 2), ("tree", "btree", "key", 0)])
        self.assertEqual(written, {"ok": True})


if __name__ == "__main__":
    unittest.main()
