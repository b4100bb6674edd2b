"""The files in deploy/, as they are installed. rehearse.py runs the playbook and systemd too."""

import json
import os
import re
import runpy
import shutil
import signal
import subprocess
import tempfile
import tomllib
import unittest
from pathlib import Path

from tests.cluster.cluster import BIN, Reply, wait_until
from tests.faults.network import HUB, Namespaces
from tests.faults.processes import Namespace, end, spawn
from tests.install.tutorial import ROOT, output_of

HOSTS = [HUB, "second", "third"]  # They get the addresses that cluster.toml has.
CLIENT = "client"
AS_TACTUS = ["setpriv", "--reuid=tactus", "--regid=tactus", "--clear-groups", "--no-new-privs",
             "--pdeathsig=KILL"]


class ThreeHosts(unittest.TestCase):
    """Each host has its own network, /etc and /var/lib, and Tactus in /usr/local."""

    def setUp(self) -> None:
        if obstacle := Namespaces.obstacle():
            self.skipTest(obstacle)
        self.dir = Path(tempfile.mkdtemp(prefix="tactus-test-"))
        self.addCleanup(shutil.rmtree, self.dir)
        self.network = Namespaces([*HOSTS[1:], CLIENT])
        self.addCleanup(self.network.close)
        self.prefix = self.dir / "prefix"
        output_of("cmake", "--install", BIN.parent, "--prefix", self.prefix)
        self.config = self.prefix / "share/tactus/deploy/cluster.toml"
        output_of(BIN / "tactus", "credentials", "init", self.dir / "keys", "--config", self.config)
        self.enter = {host: self.make_host(host) for host in HOSTS}

    def make_host(self, host: str) -> list[str]:
        files = Namespace("mount")
        self.addCleanup(files.close)
        own = self.dir / host
        for folder in ("changes", "state"):
            (own / folder).mkdir(parents=True)
        files.run("sh", "-e", text=f"""
            mount -t tmpfs none {own}/changes
            cd {own}/changes
            mkdir etc work
            mount -t overlay -o lowerdir=/etc,upperdir=etc,workdir=work none /etc
            mount --bind {own}/state /var/lib
            mount --bind {self.prefix} /usr/local
            systemd-sysusers tactus.conf
            install -d -o tactus -g tactus -m 0700 /var/lib/tactus
            install -D -m 0644 {self.config} /etc/tactus/cluster.toml
            install -g tactus -m 0640 {self.dir}/keys/daemon-{self.network.address(host)}.pem \\
                /etc/tactus/daemon.pem""")
        return [*self.network.enter(host), *files.enter, "env", "PATH=/usr/local/bin:/usr/bin"]

    def start(self, host: str, role: str, number: int) -> "subprocess.Popen[bytes]":
        unit = (self.prefix / f"lib/systemd/system/tactus-{role}@.service").read_text()
        command = re.findall("^ExecStart=(.*)", unit, re.M)[0].replace("%i", str(number))
        process = spawn([*self.enter[host], *AS_TACTUS, *command.split()],
                        self.dir / f"{role}-{number}.log")
        self.addCleanup(end, process)
        return process

    def client(self, program: str, *args: str,
               role: str = "admin") -> "subprocess.CompletedProcess[str]":
        variables = {"TACTUS_CLUSTER": "198.51.100.1:7450",
                     "TACTUS_CREDENTIALS": str(self.dir / "keys" / f"{role}.pem") if role else ""}
        return subprocess.run([*self.network.enter(CLIENT), self.prefix / "bin" / program, *args],
                              capture_output=True, text=True, env=os.environ | variables)

    def ask(self, program: str, *args: str) -> Reply:
        ran = self.client(program, *args, "--json")
        self.assertEqual(ran.returncode, 0, ran.stderr)
        reply: Reply = json.loads(ran.stdout)
        return reply

    def wait_for(self, nodes: "list[subprocess.Popen[bytes]]") -> None:
        def healthy() -> bool:
            for number, node in enumerate(nodes, start=1):
                self.assertIsNone(node.poll(), (self.dir / f"node-{number}.log").read_text())
            status = json.loads(self.client("tactus", "status", "--json").stdout or "{}")
            return status.get("healthy") and ([node["pid"] for node in status["nodes"]]
                                              == [node.pid for node in nodes])
        wait_until(healthy, "a healthy cluster")

    def test_a_cluster_from_cluster_toml(self) -> None:
        nodes = [self.start(host, "node", i + 1) for i, host in enumerate(HOSTS)]
        self.start(HOSTS[0], "coordinator", 1)
        self.wait_for(nodes)

        transfers = ("tactus-bench", "transfer", "--accounts", "1000", "--seconds", "1")
        self.assertEqual(self.ask(*transfers)["check"], "ok")
        self.ask("tactus", "table", "create", "notes")
        self.ask("tactus", "put", "notes", "key", "kept")
        self.assertEqual(self.client("tactus", "status", "--timeout", "1s", role="").returncode, 1)
        self.assertIn("permission_denied",
                      self.client("tactus", "put", "notes", "key", "x", role="read-only").stderr)

        for i, host in enumerate(HOSTS):
            nodes[i].send_signal(signal.SIGTERM)
            self.assertEqual(nodes[i].wait(), 0)  # Or systemd would call the unit failed.
            nodes[i] = self.start(host, "node", i + 1)
            self.wait_for(nodes)
        self.assertEqual(self.ask("tactus", "get", "notes", "key")["value"], "kept")

    def test_doctor_judges_each_host_by_its_own_part(self) -> None:
        def doctor(host: str) -> "subprocess.CompletedProcess[str]":
            return subprocess.run([*self.enter[host], *AS_TACTUS, "tactus", "doctor", "--config",
                                   "/etc/tactus/cluster.toml"], capture_output=True, text=True)

        for host, ports in ((HUB, (7450, 7460, 7451, 7461, 7452)), ("third", (7451, 7461, 7452))):
            ran = doctor(host)
            self.assertEqual(ran.returncode, 0, ran.stdout)
            addresses = " ".join(f"{self.network.address(host)}:{port}" for port in ports)
            self.assertIn(f"free: {addresses}\n", ran.stdout)
            self.assertRegex(ran.stdout, "ok +credentials")

        output_of(*self.enter["third"], "cp", self.dir / "keys/daemon-198.51.100.2.pem",
                  "/etc/tactus/daemon.pem")
        output_of(*self.enter["third"], "sed", "-i", "s/^#plugins/plugins/",
                  "/etc/tactus/cluster.toml")
        ran = doctor("third")
        self.assertEqual(ran.returncode, 1)
        self.assertRegex(ran.stdout, r"FAILED +credentials .*100\.2.* listens on 198\.51\.100\.3")
        self.assertRegex(ran.stdout, "FAILED +plugins .*/etc/tactus/plugins")

    def test_systemd_finds_no_fault_in_the_units(self) -> None:
        ran = subprocess.run([*self.enter[HUB], "systemd-analyze", "verify", "--man=no",
                              "tactus-node@1.service", "tactus-coordinator@1.service"],
                             capture_output=True, text=True)
        self.assertEqual(ran.returncode, 0, ran.stderr)
        self.assertNotIn("tactus", ran.stdout + ran.stderr)


class Playbook(unittest.TestCase):
    def test_it_parses_and_checks_its_input_before_it_touches_a_host(self) -> None:
        with tempfile.TemporaryDirectory(prefix="tactus-test-") as name:
            folder = Path(name)
            shutil.copytree(ROOT / "deploy", folder, dirs_exist_ok=True)
            config = folder / "cluster.toml"
            config.write_text(config.read_text().replace("100.3:", "100.9:"))
            ran = subprocess.run(
                ["ansible-playbook", "site.yml", "--connection=local",
                 "--check", "-e", "ansible_become=false"], cwd=folder / "ansible",
                stdin=subprocess.DEVNULL, capture_output=True, text=True,
                env={"PATH": f"{BIN}:/usr/bin", "HOME": name, "LC_ALL": "C.UTF-8"})
        self.assertEqual(ran.returncode, 2, ran.stdout + ran.stderr)
        self.assertIn("only one of cluster.toml and the inventory names 198.51.100.3, 198.51.100.9",
                      ran.stdout)

    def test_it_needs_downtime_for_just_the_settings_that_nodes_must_share(self) -> None:
        filters = runpy.run_path(str(ROOT / "deploy/ansible/filter_plugins/tactus.py"))
        agreed = filters["FilterModule"]().filters()["tactus_agreed"]
        example = tomllib.loads(subprocess.check_output(
            [BIN / "tactus", "config", "check", ROOT / "deploy/cluster.toml"], text=True))
        for before, change, downtime in (
                ({}, {"protocol": "2pl"}, True),
                ({}, {"cache": "page"}, True),
                ({"cache": "page"}, {"cache": "record"}, True),
                ({"cache": "retained"}, {"cache_lease": "1s"}, True),
                ({"fabric": "rdma"}, {"rdma_atomics": "nic"}, True),
                ({"cache": "page"}, {"cache_lease": "1s", "cache_size": "1GiB"}, False),
                ({"fabric": "rdma"}, {"rdma_atomics": "owner"}, False),
                ({}, {"rdma_atomics": "nic", "epoch_max": "1ms"}, False)):
            with self.subTest(before=before, change=change):
                old = example | before
                self.assertEqual(agreed(old) != agreed(old | change), downtime)


if __name__ == "__main__":
    unittest.main()
