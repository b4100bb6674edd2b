"""Starting and stopping clusters, and what the programs say when they cannot."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import unittest

from tests.cluster.cluster import BIN, Cluster, is_running, run, wait_until

PLUGIN = BIN.parent / "tests/procedure/plugins/loader_plugin.so"


def processes_in(folder):
    """The daemons that were given this folder's cluster.toml."""
    found = []
    for pid in filter(str.isdigit, os.listdir("/proc")):
        try:
            with open(f"/proc/{pid}/cmdline", "rb") as command:
                if os.fsencode(folder / "cluster.toml") in command.read():
                    found.append(int(pid))
        except OSError:
            pass
    return found


class ProgramTest(unittest.TestCase):
    def setUp(self):
        self.cluster = Cluster.for_test(self)

    def assert_fails(self, ran, status, *parts):
        self.assertEqual((ran.returncode, ran.stdout), (status, ""), ran.stderr)
        for part in parts:
            self.assertIn(str(part), ran.stderr)


class UsageTest(ProgramTest):
    def test_help_version_and_bad_flags(self):
        for program in ("tactus", "tactus-node", "tactus-coordinator"):
            self.assertRegex(run(program, "--version").stdout, rf"^{program} \d+\.\d+\.\d+\n$")
            helped = run(program, "--help")
            self.assertEqual((helped.returncode, helped.stderr), (0, ""))
            self.assertIn("--version", helped.stdout)
            self.assertEqual(run(program, "help").stdout, helped.stdout)
            self.assert_fails(run(program, "--bogus"), 2, "--bogus")
            self.assert_fails(run(program), 2, "--help")
        self.assertIn("--prefix-bytes", run("tactus", "help", "table", "create").stdout)

    def test_wrong_usage_makes_nothing(self):
        folder = self.cluster.dir / "new"
        for flags, cause in ((["--nodes", "0"], "from 1 to"), (["--replicas", "4"], "only 3"),
                             (["--protocol", "3pl"], "drtm, 2pl"),
                             (["--protocol", "to", "--set", "cache=page"], "pt-occ or 2pl, not to"),
                             (["--fabric", "udp"], 'tactus: --fabric: "udp" is not one of shm'),
                             (["--port", "65534"], "no room"), (["--port", "70000"], "65535"),
                             (["--set", "memory_limt=1GiB"], 'did you mean "memory_limit"')):
            self.assert_fails(run("tactus", "up", "--dir", folder, *flags), 2, cause)
            self.assertFalse(folder.exists())
        for words, cause in ((["up"], "--dir"), (["stauts"], 'did you mean "status"'),
                             (["config", "check"], "FILE or --dir"),
                             (["get", "t"], "KEY"), (["table"], "create, drop, list"),
                             (["table", "create", "t", "--index", "trie"], "btree, hash"),
                             (["status", "--cluster", "nowhere"], "HOST:PORT")):
            self.assert_fails(run("tactus", *words), 2, cause)
        for command in ("down", "status"):
            self.assert_fails(run("tactus", command, "--dir", folder), 1, "no cluster in")

    def test_a_wrong_address(self):
        flags = ("--cluster", self.cluster.address, "--timeout", "200ms")
        self.assert_fails(run("tactus", "status", *flags), 1,
                          f"{self.cluster.address}: nothing is listening there;", "'tactus up'")
        self.assert_fails(run("tactus", "put", "t", "k", "v", *flags), 1, self.cluster.address)
        ran = run("tactus", "shell", "--json", *flags, input="get t k\nput t k v\n")
        self.assertEqual([json.loads(line)["error"] for line in ran.stdout.splitlines()],
                         ["unavailable"] * 2)

    def test_a_command_that_waits_for_the_cluster_says_why(self):
        with subprocess.Popen([BIN / "tactus", "table", "list", "--cluster", self.cluster.address,
                               "--timeout", "2min"], stderr=subprocess.PIPE, text=True) as command:
            self.addCleanup(command.kill)
            self.assertRegex(command.stderr.readline(), "^waiting: .*nothing is listening")
            self.cluster.up()
        self.assertEqual(command.returncode, 0)

    def test_config_check_and_doctor(self):
        config = self.cluster.dir / "mine.toml"
        text = (f'memory_limit = "64 MiB"\r\n[[coordinator]]\r\naddress = "{self.cluster.address}"'
                f'\r\ndata_dir = "c"\r\n[[node]]\r\nid = 1\r\ndata_dir = "n"\r\n'
                f'address = "127.0.0.1:{self.cluster.port + 1}"\r\n')
        config.write_bytes(text.encode("utf-16"))
        printed = run("tactus", "config", "check", config).stdout
        for line in ('memory_limit = "64MiB"', "replicas = 1", f'"{self.cluster.dir}/n"'):
            self.assertIn(line, printed)
        self.assert_fails(run("tactus-node", "--config", config, "--id", 2), 1, "id = 2")

        with socket.create_server(("127.0.0.1", self.cluster.port)):
            examined = run("tactus", "doctor", "--config", config)
        self.assertEqual(examined.returncode, 0, examined.stdout)
        self.assertRegex(examined.stdout, rf"warning +ports +in use: {self.cluster.address}\n")
        for subject in ("RDMA", "memlock", "huge pages", "RTM", "clock source", "disk space",
                        "sync time", "is fit"):
            self.assertIn(subject, examined.stdout)
        config.write_text(text.replace('"n"', '"mine.toml/n"'))
        examined = run("tactus", "doctor", "--config", config)
        self.assertEqual(examined.returncode, 1)
        self.assertRegex(examined.stdout, r"FAILED +sync time .*\n +mend: ")

        config.write_text("\n" + text.replace("memory", "memroy"))
        self.assert_fails(run("tactus", "config", "check", config), 1, "mine.toml:2: unknown")

    def test_doctor_adds_up_the_nodes_that_share_a_disk(self):
        if shutil.disk_usage(self.cluster.dir).free >= 3 << 40:
            self.skipTest("this disk has room for the largest node")
        config = self.cluster.dir / "mine.toml"
        config.write_text(
            f'memory_limit = "1TiB"\n[[coordinator]]\naddress = "{self.cluster.address}"\n'
            'data_dir = "c"\n' + "".join(
                f'[[node]]\nid = {n}\ndata_dir = "n{n}"\n'
                f'address = "127.0.0.1:{self.cluster.port + n}"\n' for n in (1, 2, 3)))
        (self.cluster.dir / "n1").mkdir()
        for flags, needs in (([], [("3", "9.0 TiB")] * 2), (["--id", 2], [("1", "3.0 TiB")])):
            said = run("tactus", "doctor", "--config", config, *flags).stdout
            self.assertEqual(re.findall(r"(\d) full node.* need about (.*);", said), needs)


class UpTest(ProgramTest):
    def fill(self):
        expected = [[f"{i:03}", str(i)] for i in range(60)]
        replies = self.cluster.script("table create t", *(f"put t {k} {v}" for k, v in expected))
        self.assertEqual(replies, [{"ok": True}] * 61)
        return expected

    def stored(self):
        return self.cluster.script('scan t "" ""')[0].get("rows")

    def test_up_says_how_to_reach_the_cluster(self):
        folder = self.cluster.dir / "it's $HOME"
        self.addCleanup(run, "tactus", "down", "--dir", folder)
        said = run("tactus", "up", "--dir", folder, "--nodes", 1, "--port", self.cluster.port,
                   "--secure").stdout
        export = said[said.index("export "):]
        ran = subprocess.run(["sh", "-c", export + '"$0" table create t', BIN / "tactus"],
                             capture_output=True, text=True)
        self.assertEqual((ran.returncode, ran.stderr), (0, ""))
        checked = run("tactus", "config", "check", "--dir", folder)
        self.assertIn("daemon-127.0.0.1.pem", checked.stdout)

    def test_doctor_tells_the_clusters_own_ports_from_a_strangers(self):
        self.cluster.up("--nodes", 1)
        said = run("tactus", "doctor", "--dir", self.cluster.dir).stdout
        self.assertRegex(said, f"ok +ports +this cluster's: {self.cluster.address} ")
        self.assertNotIn("in use", said)
        self.cluster.down()
        with socket.create_server(("127.0.0.1", self.cluster.port)):
            said = run("tactus", "doctor", "--dir", self.cluster.dir).stdout
        self.assertRegex(said, f"warning +ports +in use: {self.cluster.address}\n")

    def test_up_warns_while_a_rebuilt_plugin_is_not_loaded(self):
        plugin = self.cluster.dir / "my plugin.so"
        shutil.copy(PLUGIN, plugin)
        self.cluster.up("--nodes", 1, "--set", f"plugins={plugin}")
        self.assertNotIn("warning", self.cluster.try_up().stderr)
        plugin.unlink()  # As a linker does.
        shutil.copy(PLUGIN, plugin)
        ran = self.cluster.try_up()
        self.assertEqual(ran.returncode, 0)
        self.assertEqual(re.findall("warning: (.*) has changed", ran.stderr), [str(plugin)])
        self.cluster.down()
        self.assertNotIn("warning", self.cluster.try_up().stderr)

    def test_status_has_no_figures_for_a_node_that_is_down(self):
        os.kill(self.cluster.up().status()["nodes"][1]["pid"], signal.SIGKILL)
        wait_until(lambda: self.cluster.status()["nodes"][1]["state"] == "down", "the eviction")
        self.assertRegex(self.cluster.tactus("status"), r"\n2 +down +\S+ +- +\d+ +\d+( +-){4}")

    def test_status_names_the_real_processes(self):
        status = self.cluster.up().status()
        self.assertIs(status["healthy"], True)
        self.assertIsInstance(status["committed_epoch"], int)
        self.assertEqual([c["leader"] for c in status["coordinators"]], [True])
        self.assertEqual([(n["id"], n["state"], n["data_dir"]) for n in status["nodes"]],
                         [(i, "up", f"{self.cluster.dir}/node-{i}") for i in (1, 2, 3)])
        pids = self.cluster.pids()
        self.assertCountEqual(pids.values(), processes_in(self.cluster.dir))
        self.assertEqual(self.cluster.up().pids(), pids)
        self.assertRegex(self.cluster.tactus("status"), r"^healthy\npt-occ over shm")

    def test_down_and_up_keep_everything_and_may_change_settings(self):
        self.cluster.up()
        expected = self.fill()
        self.assert_fails(self.cluster.try_up("--fabric", "tcp"), 1, "tactus down")
        self.cluster.down()
        self.assertEqual(processes_in(self.cluster.dir), [])
        self.cluster.down()
        for flags, cause in ((["--nodes", "2"], "node add"), (["--replicas", "3"], "replicas = 2"),
                             (["--set", "partitions=5"], "partitions = 12"),
                             (["--set", "plugins=missing.so"], "missing.so")):
            self.assert_fails(self.cluster.try_up(*flags), 1, cause)
            self.assertEqual(processes_in(self.cluster.dir), [])
        status = self.cluster.up("--fabric", "tcp", "--workers", "2").status()
        self.assertEqual((status["fabric"], status["workers"]), ("tcp", 2))
        self.assertEqual(self.stored(), expected)

    def test_killing_everything_keeps_every_acknowledged_write(self):
        self.cluster.up()
        expected = self.fill()
        for turn in range(2):
            pids = self.cluster.pids().values()
            expected.append([f"last-{turn}", "v"])
            self.cluster.tactus("put", "t", *expected[-1])
            for pid in pids:
                os.kill(pid, signal.SIGKILL)
            self.cluster.up()
            self.assertEqual(self.stored(), expected)

    def test_up_starts_only_what_is_missing_and_a_damaged_folder_is_rebuilt(self):
        before = self.cluster.up().pids()
        expected = self.fill()
        os.kill(before["node-2"], signal.SIGKILL)
        wait_until(lambda: not is_running(before["node-2"]), "the node to die")
        (self.cluster.dir / "node-2" / "TACTUS").write_text("nonsense")
        after = self.cluster.up().pids()
        self.assertEqual([name for name in before if before[name] != after[name]], ["node-2"])
        self.assertIn("the data folder is damaged", self.cluster.log("node-2"))
        self.assertEqual((self.cluster.dir / "node-2/damaged-1/TACTUS").read_text(), "nonsense")
        os.kill(after["node-1"], signal.SIGKILL)
        self.assertEqual(self.stored(), expected)

    def test_a_log_that_is_found_damaged_during_recovery_is_rebuilt(self):
        self.cluster.up("--nodes", "2")
        expected = self.fill()
        self.cluster.down()
        log = max(self.cluster.dir.glob("node-1/wal/*.log"), key=lambda path: path.stat().st_size)
        damaged = bytearray(log.read_bytes())
        damaged[len(damaged.rstrip(b"\0")) // 2] ^= 1
        log.write_bytes(damaged)
        os.kill(self.cluster.up().pids()["node-2"], signal.SIGKILL)
        self.assertIn("the data folder is damaged", self.cluster.log("node-1"))
        self.assertEqual(self.stored(), expected)

    def test_a_port_in_use(self):
        for port in (self.cluster.port + offset for offset in (0, 1, 4, 5)):
            with socket.create_server(("127.0.0.1", port)):
                self.assert_fails(self.cluster.try_up(), 1, f"127.0.0.1:{port} is already in use")
            self.assertEqual(processes_in(self.cluster.dir), [])

    def test_another_cluster_on_the_port_is_left_alone(self):
        pids = self.cluster.up("--nodes", "1").pids()
        other = Cluster.for_test(self)
        self.assert_fails(run("tactus", "up", "--dir", other.dir, "--port", self.cluster.port),
                          1, "already in use")
        other.down()
        self.assertEqual(self.cluster.pids(), pids)

    def test_a_failed_first_start_reports_the_daemons_error_and_leaves_nothing(self):
        ran = self.cluster.try_up("--set", "plugins=/missing.so")
        self.assert_fails(ran, 1, "tactus-node: ", "/missing.so")
        self.assertEqual(processes_in(self.cluster.dir), [])
        self.assertEqual(self.cluster.up("--nodes", "1").status()["replicas"], 1)

    def test_daemons_that_are_paused_or_started_by_hand(self):
        pids = self.cluster.up("--nodes", "1").pids()
        node = ["--config", self.cluster.dir / "cluster.toml", "--id", "1"]
        self.assert_fails(run("tactus-node", *node), 1, self.cluster.dir / "node-1", "in use")
        os.kill(pids["node-1"], signal.SIGINT)
        wait_until(lambda: not is_running(pids["node-1"]), "the node to stop")
        with subprocess.Popen([BIN / "tactus-node", *node], stderr=subprocess.DEVNULL) as by_hand:
            try:
                wait_until(lambda: self.cluster.pids()["node-1"] == by_hand.pid, "it to join")
                self.assertEqual(self.cluster.up().pids()["node-1"], by_hand.pid)
                os.kill(pids["coordinator-1"], signal.SIGSTOP)
                self.cluster.down()
                self.assertEqual(by_hand.poll(), 0)
            finally:
                by_hand.kill()
        self.assertEqual(processes_in(self.cluster.dir), [])

    def test_down_works_with_a_broken_config(self):
        self.cluster.up("--nodes", "1")
        (self.cluster.dir / "cluster.toml").write_text("broken")
        self.assert_fails(self.cluster.try_up(), 1, "cluster.toml:1:")
        self.cluster.down()
        self.assertEqual(processes_in(self.cluster.dir), [])


if __name__ == "__main__":
    unittest.main()
