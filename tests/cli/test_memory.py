"""The default memory_limit, memory in the status, and `tactus table stats`, on real daemons."""

import json
import os
import re
import signal
import subprocess
import unittest

from tests.cluster.cluster import BIN, Cluster, is_running, run, wait_until

MIB = 1 << 20
HOST = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGESIZE")


def limits(cluster):
    def reported():
        return [node["memory_limit_bytes"] for node in cluster.status()["nodes"]]
    wait_until(lambda: all(reported()), "every node's report")
    return reported()


def fill(cluster, table, rows):
    lines = [f'put {table} "{key}" "{value}"' for key, value in rows.items()]
    replies = cluster.script("begin", *lines, "commit")
    assert all(reply["ok"] for reply in replies), replies[-1]


class DefaultTest(unittest.TestCase):
    def test_nodes_share_the_host_and_the_tools_agree(self):
        cluster = Cluster.for_test(self).up("--set", "memory_limit=auto")
        [third] = set(limits(cluster))
        self.assertLessEqual(3 * (1.25 * third + 128 * MIB), 0.9 * HOST)
        checked = run("tactus", "config", "check", "--dir", cluster.dir).stdout
        count, unit = re.search(r'With 3 node.* "auto" is (\d+)([MG])iB', checked).groups()
        self.assertEqual(int(count) << {"M": 20, "G": 30}[unit], third)
        self.assertRegex(run("tactus", "doctor", "--dir", cluster.dir, "--id", 2).stdout,
                         r"ok +memory .* for 3 node")

        self.assertIn("until they restart", cluster.attempt("node", "add").stderr)
        quarter = limits(cluster)[3]
        self.assertLessEqual(4 * (1.25 * quarter + 128 * MIB), 0.9 * HOST)
        cluster.down()
        self.assertEqual(limits(cluster.up()), [quarter] * 4)

    def test_data_outlives_a_share_that_shrinks_below_it(self):
        cluster = Cluster.for_test(self).up("--nodes", 1, "--set", "memory_limit=auto")
        cluster.tactus("table", "create", "t")
        for batch in range(6):
            fill(cluster, "t", {f"{batch}-{i}": "v" * 100_000 for i in range(100)})
        cluster.down()
        needed = cluster.dir / "node-1" / "memory-needed"
        self.assertIn(int(needed.read_text().removesuffix("MiB\n")), range(100, 400))

        # So many nodes, which never start, leave each the least share that there is.
        config = cluster.dir / "crowded.toml"
        config.write_text((cluster.dir / "cluster.toml").read_text() + "".join(
            f'[[node]]\nid = {n}\naddress = "127.0.0.{n}:{cluster.port + 2}"\ndata_dir = "n{n}"\n'
            for n in range(2, 251)))
        if 250 * 256 * MIB < HOST:
            self.skipTest("this host has room for the data in every share")
        for release in ("this", "the first"):
            pid = cluster.up().pids()["node-1"]
            os.kill(pid, signal.SIGINT)
            wait_until(lambda: not is_running(pid), "node 1 to stop")
            if release == "the first":
                needed.unlink()
            with subprocess.Popen([BIN / "tactus-node", "--config", config, "--id", "1"],
                                  stderr=subprocess.PIPE, text=True) as node:
                try:
                    wait_until(lambda: cluster.status()["healthy"]
                               and cluster.pids()["node-1"] == node.pid, "node 1 to load")
                    self.assertIn(limits(cluster)[0] // MIB, range(100, 1200))
                    self.assertEqual(cluster.script("put t more 1"), [{"ok": True}])
                finally:
                    node.send_signal(signal.SIGINT)
                self.assertIn("was written under a larger memory_limit", node.communicate()[1])


class StatusTest(unittest.TestCase):
    def test_memory_by_use_follows_the_data(self):
        cluster = Cluster.for_test(self).up("--nodes", 1)
        cluster.tactus("table", "create", "t")
        fill(cluster, "t", {str(i): "v" * 10_000 for i in range(1000)})
        wait_until(lambda: cluster.status()["nodes"][0]["memory_by_use"]["rows"] > 10**7, "rows")
        status = cluster.status()
        [node] = status["nodes"]
        self.assertEqual(status["warnings"], [])
        self.assertEqual(node["memory_limit_bytes"], 1 << 30)
        self.assertAlmostEqual(node["memory_bytes"], delta=MIB, second=sum(
            node["memory_by_use"][use]
            for use in ("rows", "indexes", "tombstones", "outcomes", "before_images")))
        self.assertGreater(node["resident_bytes"], node["memory_bytes"])
        self.assertRegex(cluster.tactus("status"), r"\n1 +1.0 GiB +[\d.]+ .iB +.*rows [\d.]+ MiB")


class TableStatsTest(unittest.TestCase):
    def test_one_copy_of_each_kind_of_table_is_counted_exactly(self):
        cluster = Cluster.for_test(self).up()

        def stats():
            return json.loads(cluster.tactus("table", "stats", "--json"))
        self.assertEqual(stats(), {"ok": True, "tables": []})
        rows = {"": ""} | {f"k{i}": "v" * (i % 2000) for i in range(3000)}
        kinds = {"all": ["--everywhere"], "hash": ["--index", "hash"],
                 "near": ["--prefix-bytes", 1], "tree": []}
        for name, flags in kinds.items():
            cluster.tactus("table", "create", name, *flags)
            fill(cluster, name, rows)
            cluster.tactus("delete", name, "k7")
        cluster.tactus("table", "create", "void")
        del rows["k7"]
        size = sum(len(key) + len(value) for key, value in rows.items())
        expected = {"ok": True, "tables": [
            *({"name": name, "rows": len(rows), "bytes": size} for name in kinds),
            {"name": "void", "rows": 0, "bytes": 0}]}
        self.assertEqual(stats(), expected)
        self.assertRegex(cluster.tactus("table", "stats"), r"\ntree +3000 +2.4 MiB\n")
        os.kill(cluster.pids()["node-2"], signal.SIGKILL)
        self.assertEqual(stats(), expected)


if __name__ == "__main__":
    unittest.main()
