"""Backup, restore, resizing and hand-over, while transactions run."""

import os
import random
import signal
import threading
import unittest

from tests.cluster.cluster import Cluster, is_running, wait_until

ACCOUNTS = 40
RETRYABLE = ("conflict", "too_old", "unavailable")


class Transfers:
    """Moves units between accounts in the background, and knows what was acknowledged."""

    def __init__(self, cluster):
        cluster.tactus("table", "create", "accounts")
        self.balances = {f"{i:02}": 0 for i in range(ACCOUNTS)}
        self.count = 0
        self._cluster = cluster
        self._failure = None
        self._stopping = False
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        self.wait_for_more()
        return self

    def __exit__(self, *_):
        self._stopping = True
        self._thread.join()
        assert self._failure is None, self._failure

    def wait_for_more(self, count=10):
        goal = self.count + count
        wait_until(lambda: self.count >= goal or not self._thread.is_alive(), "more transfers")
        assert self.count >= goal, self._failure

    def _run(self):
        choose = random.Random(1)
        with self._cluster.shell() as shell:
            while not self._stopping and self._failure is None:
                payer, payee = choose.sample(sorted(self.balances), 2)
                for line in ("begin", f"add accounts {payer} -1", f"add accounts {payee} 1",
                             "commit"):
                    reply = shell.ask(line)
                    if not reply["ok"]:
                        self._failure = None if reply["error"] in RETRYABLE else reply
                        break
                else:
                    self.balances[payer] -= 1
                    self.balances[payee] += 1
                    self.count += 1


def balances_in(cluster):
    stored = dict(cluster.script('scan accounts "" ""')[0]["rows"])
    return {f"{i:02}": int(stored.get(f"{i:02}", 0)) for i in range(ACCOUNTS)}


def holders(status):
    return [[partition["primary"], *partition["backups"]] for partition in status["partitions"]]


class BackupTest(unittest.TestCase):
    def test_a_backup_under_load_is_one_epoch_and_restores_into_another_shape(self):
        source = Cluster.for_test(self).up()
        file = source.dir / "all.backup"
        big = "v" * 2**20
        writes = ["table create empty", "table create small --everywhere", 'put small "" ""',
                  "table create blobs --index hash --prefix-bytes 1", r'put blobs "\xff" "\x00"',
                  *(f"put blobs {i} {big}" for i in range(5)), "table create many", "begin",
                  *(f"put many {i} {i}" for i in range(20000)), "commit"]
        self.assertEqual(source.script(*writes), [{"ok": True}] * len(writes))
        with Transfers(source):
            self.assertIn("5 tables", source.tactus("backup", file))

        target = Cluster.for_test(self).up("--nodes", 1, "--set", "partitions=3")
        whole = file.read_bytes()
        damaged = target.dir / "damaged.backup"
        for contents in (whole[:-1], whole[:-100] + bytes([whole[-100] ^ 1]) + whole[-99:], b""):
            damaged.write_bytes(contents)
            ran = target.attempt("restore", damaged)
            self.assertEqual(ran.returncode, 1)
            self.assertIn("damaged", ran.stderr)
            self.assertEqual(target.tactus("table", "list"), "")

        self.assertIn("is intact", target.tactus("restore", "--check", file))
        target.tactus("restore", file)
        reads = ["table list", 'get small ""', r'get blobs "\xff"', "get blobs 4",
                 'scan many "" ""']
        self.assertTrue(target.script(*reads) == source.script(*reads))
        restored = balances_in(target).values()
        self.assertEqual(sum(restored), 0)
        self.assertTrue(any(restored))
        self.assertIn("not empty", target.attempt("restore", file).stderr)

        source.down()
        self.assertEqual(source.attempt("backup", file, "--timeout", "200ms").returncode, 1)
        self.assertTrue(file.read_bytes() == whole)
        self.assertEqual(list(source.dir.glob("*.partial-*")), [])

    def test_a_restore_that_does_not_fit_leaves_the_cluster_empty(self):
        source = Cluster.for_test(self).up("--nodes", 1)
        source.script("table create t", *(f"put t {i} {'v' * 10**6}" for i in range(48)))
        source.tactus("backup", source.dir / "b")
        target = Cluster.for_test(self).up("--nodes", 1, "--set", "memory_limit=32MiB")
        ran = target.attempt("restore", source.dir / "b")
        self.assertEqual(ran.returncode, 1)
        self.assertRegex(ran.stderr, "memory.*the cluster is empty again")
        self.assertEqual(target.tactus("table", "list"), "")


class MembershipTest(unittest.TestCase):
    def test_growing_and_shrinking_lose_nothing(self):
        cluster = Cluster.for_test(self).up("--nodes", 2)
        first = cluster.pids()["node-1"]
        with Transfers(cluster) as load:
            refused = cluster.attempt("node", "remove", 1)
            self.assertEqual(refused.returncode, 1, "one node cannot hold two copies")
            self.assertIn("Node 3", cluster.tactus("node", "add"))
            self.assertIn(3, [copies[0] for copies in holders(cluster.status())])
            load.wait_for_more()
            cluster.tactus("node", "remove", 1)
            self.assertFalse(is_running(first))
            load.wait_for_more()
        cluster.down()
        status = cluster.up().status()
        self.assertEqual([node["id"] for node in status["nodes"]], [2, 3])
        self.assertEqual([sorted(copies) for copies in holders(status)], [[2, 3]] * 12)
        self.assertEqual(balances_in(cluster), load.balances)

    def test_a_lone_node_grows_into_a_replicated_cluster(self):
        cluster = Cluster.for_test(self).up("--nodes", 1)
        cluster.script("table create t", "put t k v")
        cluster.tactus("node", "add")
        cluster.down()
        config = cluster.dir / "cluster.toml"
        config.write_text(config.read_text().replace("\nreplicas = 1", "\nreplicas = 2"))
        self.assertEqual([sorted(copies) for copies in holders(cluster.up().status())],
                         [[1, 2]] * 12)
        self.assertEqual(cluster.tactus("get", "t", "k"), "v\n")

    def test_a_new_node_that_cannot_start_changes_nothing(self):
        cluster = Cluster.for_test(self).up("--nodes", 1)
        (cluster.dir / "node-7").write_text("a file, where its data folder should be")
        ran = cluster.attempt("node", "add", 7)
        self.assertEqual(ran.returncode, 1)
        self.assertRegex(ran.stderr, "tactus-node: .*node-7")
        self.assertEqual([node["id"] for node in cluster.up().status()["nodes"]], [1])

    def test_sigterm_hands_primaries_over_before_the_node_stops(self):
        cluster = Cluster.for_test(self).up()
        with Transfers(cluster) as load:
            for node in (1, 2, 3):
                pid = cluster.pids()[f"node-{node}"]
                os.kill(pid, signal.SIGTERM)
                wait_until(lambda: not is_running(pid), "the node to stop")
                status = cluster.status()
                self.assertNotIn(node, [copies[0] for copies in holders(status)])
                self.assertRegex(cluster.log(f"node-{node}"), "has stopped\n$")
                self.assertNotIn("no hand-over", cluster.log(f"node-{node}"))
                load.wait_for_more()
                cluster.up()
        self.assertEqual(balances_in(cluster), load.balances)


if __name__ == "__main__":
    unittest.main()
