"""Runs the playbook against three fresh Debian hosts, with the packages, systemd and ssh.

It takes minutes, root, a Debian mirror, and besides the tests' packages debootstrap,
systemd-container and openssh-client, so ctest does not run it:

    deploy/package.sh && python3 -m tests.deploy.rehearse
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.cluster.cluster import BIN, Reply, wait_until
from tests.deploy.containers import booted, prepare_image
from tests.faults.network import HUB, Namespaces
from tests.faults.processes import Dialogue, end, spawn
from tests.install.tutorial import ROOT, check_outputs, output_of, read_tutorial, script_of

HOSTS = [HUB, "second", "third"]  # They get the addresses that cluster.toml has.
OPERATOR = "operator"


class Operator:
    """A fourth machine, with the unpacked packages and a copy of their deploy/ folder."""

    def __init__(self, folder: Path, packages: list[Path], network: Namespaces) -> None:
        self.folder, self.network = folder, network
        self.site = folder / "site"
        self.services = ExitStack()
        for package in packages:
            output_of("dpkg-deb", "--extract", package, folder / "unpacked")
        shutil.copytree(folder / "unpacked/usr/share/tactus/deploy", self.site)
        shutil.copy(next(each for each in packages if each.name.startswith("tactus_")), self.site)
        output_of("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / "key")
        (folder / "ssh_config").write_text(
            f"User root\nIdentityFile {folder}/key\nUserKnownHostsFile {folder}/known_hosts\n"
            "StrictHostKeyChecking accept-new\nBatchMode yes\nLogLevel ERROR\n"
            f"ControlMaster auto\nControlPersist 5s\nControlPath {folder}/%r@%h\n")
        self.prefix = [
            *network.enter(OPERATOR), "env", "-i", f"PATH={folder}/unpacked/usr/bin:/usr/bin",
            f"HOME={folder}", f"ANSIBLE_HOME={folder}/ansible", "LC_ALL=C.UTF-8",
            f"ANSIBLE_SSH_ARGS=-F {folder}/ssh_config", "TACTUS_CLUSTER=198.51.100.1:7450",
            f"TACTUS_CREDENTIALS={self.site}/credentials/admin.pem"]

    def run(self, *command: object) -> str:
        return output_of(*self.prefix, *command, cwd=self.site)

    def ssh(self, host: str) -> list[str]:
        return ["ssh", "-F", f"{self.folder}/ssh_config", self.network.address(host)]

    def on(self, host: str, script: str) -> str:
        return self.run(*self.ssh(host), script)

    def send(self, host: str, path: str, text: str) -> None:
        subprocess.run([*self.prefix, *self.ssh(host), f"cat >{path}"], input=text, text=True,
                       check=True)

    def start(self, *command: str) -> None:
        """On this machine, until `services` is closed."""
        self.services.callback(end, spawn([*self.prefix, *command],
                                          self.folder / f"{command[0]}.log"))

    def export(self, assignment: str) -> None:
        self.prefix.append(assignment)

    def answers(self, host: str) -> bool:
        return subprocess.run([*self.prefix, *self.ssh(host), "true"], stdin=subprocess.DEVNULL,
                              capture_output=True).returncode == 0

    def play(self, *flags: str, succeeds: bool = True) -> str:
        ran = subprocess.run([*self.prefix, "ansible-playbook", "site.yml",
                              *flags], cwd=self.site / "ansible", stdin=subprocess.DEVNULL,
                             capture_output=True, text=True)
        assert (ran.returncode == 0) == succeeds, ran.stdout + ran.stderr
        return ran.stdout

    def edit(self, file: str, old: str, new: str) -> None:
        text = (self.site / file).read_text()
        assert old in text
        (self.site / file).write_text(text.replace(old, new))

    def status(self) -> Reply:
        status: Reply = json.loads(self.run("tactus", "status", "--json"))
        return status

    def pids(self) -> list[int]:
        status = self.status()
        assert status["healthy"], status["problem"]
        return [each["pid"] for each in status["nodes"] + status["coordinators"]]

    @contextmanager
    def counting(self) -> Iterator[None]:
        """Meanwhile a client adds to a row. Every addition must succeed, and count once."""
        shell = Dialogue([*self.prefix, "tactus", "shell", "--json", "--timeout", "1min"],
                         self.folder / "shell.log")
        replies, over = [shell.ask("put notes count 0")], threading.Event()

        def count() -> None:
            while not over.wait(0.02):
                replies.append(shell.ask("add notes count 1"))

        counter = threading.Thread(target=count)
        counter.start()
        try:
            yield
        finally:
            over.set()
            counter.join()
        assert all(reply["ok"] for reply in replies), [each for each in replies if not each["ok"]]
        assert shell.ask("get notes count")["value"] == str(len(replies) - 1) != "0"
        shell.close()


def changes(recap: str) -> int:
    return sum(map(int, re.findall(r"changed=(\d+)", recap)))


def deploy(operator: Operator) -> None:
    operator.run("tactus", "credentials", "init", "credentials", "--config", "cluster.toml")
    operator.edit("cluster.toml", 'memory_limit = "auto"', 'memory_limit = "1GiB"')
    operator.play()
    report = json.loads(operator.run("tactus-bench", "tpcc", "--warehouses", "1", "--seconds", "2",
                                     "--json"))
    assert report["check"] == "ok" and report["committed"] > 0
    operator.run("tactus", "table", "create", "notes")
    operator.run("tactus", "put", "notes", "key", "kept")
    assert operator.on("second", f"stat -c %U /proc/{operator.pids()[1]}") == "tactus\n"
    assert operator.on("second", "ls /etc/tactus/*.pem") == "/etc/tactus/daemon.pem\n"


def use_sudo_from_now_on(operator: Operator) -> None:
    for host in HOSTS:
        operator.on(host, """set -e; apt-get install --yes sudo; useradd -m deployer
            install -D -m 0644 .ssh/authorized_keys ~deployer/.ssh/authorized_keys
            echo 'deployer ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/deployer""")
    operator.edit("ansible/inventory.yml", "ansible_user: root", "ansible_user: deployer")


def change_nothing(operator: Operator) -> None:
    before = operator.pids()
    assert changes(operator.play()) == 0
    assert operator.pids() == before


def restart_one_at_a_time(operator: Operator) -> None:
    before = operator.pids()
    operator.edit("cluster.toml", '"1GiB"', '"2GiB"')
    renewed = operator.site / "credentials" / "daemon-198.51.100.2.pem"
    renewed.unlink()
    operator.run("tactus", "credentials", "init", "credentials", "--config", "cluster.toml")
    assert changes(operator.play("--check")) > 0
    assert operator.pids() == before
    with operator.counting():
        operator.play()
    assert all(old != new for old, new in zip(before, operator.pids()))
    assert operator.on("second", "cat /etc/tactus/daemon.pem") == renewed.read_text()


def restart_after_a_crash(operator: Operator) -> None:
    killed = operator.pids()[2]
    operator.on("third", f"kill -KILL {killed}")
    wait_until(lambda: (status := operator.status())["healthy"]
               and status["nodes"][2]["pid"] != killed, "systemd to restart the node")


def raise_alerts(operator: Operator) -> None:
    def labels(query: str, name: str) -> list[str]:
        time.sleep(1)
        ran = subprocess.run([*operator.prefix, "promtool", "query", "instant", "--format=json",
                              "http://127.0.0.1:9090", query], capture_output=True, text=True)
        return sorted(each["metric"][name] for each in json.loads(ran.stdout or "[]"))

    operator.edit("prometheus/prometheus.yml", "/etc/prometheus/tactus-",
                  f"{operator.site}/credentials/")
    operator.edit("prometheus/prometheus.yml", "15s", "2s\n  evaluation_interval: 2s")
    operator.start("prometheus", f"--config.file={operator.site}/prometheus/prometheus.yml",
                   f"--storage.tsdb.path={operator.folder}/series",
                   "--web.listen-address=127.0.0.1:9090")
    wait_until(lambda: len(labels("up == 1", "instance")) == 4, "Prometheus to scrape each daemon")
    operator.on("third", "systemctl stop tactus-node@3")
    wait_until(lambda: labels('ALERTS{alertstate="firing"}', "alertname")
               == ["TactusDaemonUnreachable", "TactusNodeDown"], "the two alerts")
    operator.play()
    wait_until(lambda: not labels('ALERTS{alertstate="firing"}', "alertname"), "the alerts to end")
    operator.services.close()


def turn_tls_off_and_on(operator: Operator) -> None:
    secured, insecure = 'credentials = "/etc/tactus/daemon.pem"', "allow_insecure_network = true"
    for old, new, credentials in ((secured, insecure, ""),
                                  (insecure, secured, f"{operator.site}/credentials/admin.pem")):
        operator.edit("cluster.toml", old, new)
        assert "tactus_allow_downtime" in operator.play(succeeds=False)
        operator.play("-e", "tactus_allow_downtime=true")
        operator.export(f"TACTUS_CREDENTIALS={credentials}")
        assert operator.run("tactus", "get", "notes", "key") == "kept\n"


def add_a_plugin(operator: Operator) -> None:
    before = operator.pids()
    build = operator.folder / "inventory"
    operator.run("cmake", "-S", operator.folder / "unpacked/usr/share/tactus/examples/inventory",
                 "-B", build)
    operator.run("cmake", "--build", build, "--target", "inventory")
    operator.edit("cluster.toml", "#plugins", "plugins")
    operator.edit("ansible/inventory.yml", "tactus_plugins: []",
                  f"tactus_plugins: [{build}/inventory.so]")
    refusal = operator.play(succeeds=False)
    assert "tactus_allow_downtime" in refusal and changes(refusal) == 0
    assert operator.pids() == before
    operator.play("-e", "tactus_allow_downtime=true")
    operator.run("tactus", "table", "create", "inventory_by_shelf")
    assert operator.run("tactus", "call", "inventory.on_shelf", "1") == "\n"
    assert operator.run("tactus", "get", "notes", "key") == "kept\n"


def upgrade_the_package(operator: Operator) -> None:
    """To another build of the same version, and to another protocol with it."""
    [package] = operator.site.glob("*.deb")
    contents = operator.folder / "upgrade"
    output_of("dpkg-deb", "--raw-extract", package, contents)
    (contents / "usr/share/doc/tactus/news").write_text("upgraded")
    output_of("dpkg-deb", "--build", "-Zgzip", contents, package)
    assert "tactus_allow_downtime" in operator.play(succeeds=False)
    operator.edit("cluster.toml", '"pt-occ"', '"lt-occ"')
    operator.play("-e", "tactus_allow_downtime=true")
    assert {operator.on(host, "cat /usr/share/doc/tactus/news") for host in HOSTS} == {"upgraded"}
    assert operator.status()["protocol"] == "lt-occ"
    assert operator.run("tactus", "get", "notes", "key") == "kept\n"


def follow_the_tutorial(operator: Operator) -> None:
    operator.on("third", "apt-get install --yes /srv/libtactus*.deb jq && useradd -m reader")
    files, steps = read_tutorial()
    for name, text in (files | {"steps.sh": script_of(steps)}).items():
        operator.send("third", f"/home/reader/{name}", text)
    check_outputs(steps, operator.on("third", "su - reader -c 'bash steps.sh'"))


def purge(operator: Operator) -> None:
    operator.on("second", "apt-get purge --yes tactus")
    assert operator.on("second", "systemctl list-units --no-legend --state=active 'tactus*.service'"
                                 "; find /etc/systemd /usr /var/cache -name 'tactus*'") == ""
    assert operator.on("second", "ls /etc/tactus").split() == ["cluster.toml", "daemon.pem",
                                                               "plugins"]
    assert "TACTUS" in operator.on("second", "ls /var/lib/tactus/node-2")


def install_by_hand(operator: Operator) -> None:
    """The purged host returns by the manual's commands, which are node 1's."""
    section = (ROOT / "docs/deployment.md").read_text().partition("## By hand")[2]
    commands = re.findall(r"```sh\n(.*?)```", section, re.S)[0]
    commands = re.sub(r".*tactus-coordinator@.*\n", "", commands)
    for file in (operator.site / "cluster.toml",
                 operator.site / "credentials/daemon-198.51.100.2.pem"):
        operator.send("second", f"/srv/{file.name}", file.read_text())
    operator.on("second", "set -e; rm /etc/tactus/cluster.toml /etc/tactus/daemon.pem; cd /srv\n"
                + commands.replace("100.1.pem", "100.2.pem").replace("node@1", "node@2"))
    wait_until(lambda: operator.status()["healthy"], "the node to rejoin")


def move_to_three_coordinators(operator: Operator) -> None:
    """A cluster cannot take to etcd, so this is a new one, filled from a backup."""
    operator.run("tactus", "backup", "all.backup")
    for host in HOSTS:
        operator.on(host, "systemctl kill --signal=INT 'tactus-*'; "
                          "systemctl stop 'tactus-*' && rm -r /var/lib/tactus/*")
    here = operator.network.address(OPERATOR)
    keys = operator.site / "etcd-keys"
    operator.run("tactus", "credentials", "init", keys, "--host", here)
    shutil.copy(keys / "admin.pem", operator.site / "credentials/etcd.pem")
    operator.start("etcd", f"--data-dir={operator.folder}/etcd", "--client-cert-auth",
                   f"--listen-client-urls=https://{here}:2379",
                   f"--advertise-client-urls=https://{here}:2379",
                   f"--cert-file={keys}/daemon-{here}.pem", f"--key-file={keys}/daemon-{here}.pem",
                   f"--trusted-ca-file={keys}/authority.crt")
    addresses = [f"{operator.network.address(host)}:7450" for host in HOSTS]
    operator.edit("cluster.toml", "#etcd_credentials", f'etcd = ["{here}:2379"]\netcd_credentials')
    operator.edit("cluster.toml", "[[node]]\nid = 1", "".join(
        f'[[coordinator]]\naddress = "{each}"\n' for each in addresses[1:]) + "[[node]]\nid = 1")
    operator.export("TACTUS_CLUSTER=" + ",".join(addresses))
    operator.play()
    operator.run("tactus", "restore", "all.backup")
    assert operator.run("tactus", "get", "notes", "key") == "kept\n"

    before = operator.pids()
    assert len(before) == 6
    operator.edit("cluster.toml", '"2GiB"', '"3GiB"')
    with operator.counting():
        operator.play()
    assert all(old != new for old, new in zip(before, operator.pids(), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--image", type=Path, default=BIN.parent / "debian-image",
                        help="where the hosts' root folder is made, and kept for the next run")
    image = parser.parse_args().image.resolve()
    packages = sorted((BIN.parent / "packages").glob("*.deb"))
    if not packages:
        parser.error("there are no packages; run deploy/package.sh")
    prepare_image(image, packages, tools=["jq", "sudo"])

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="tactus-test-")))
        network = Namespaces([*HOSTS[1:], OPERATOR])
        stack.callback(network.close)
        operator = Operator(folder, packages, network)
        stack.enter_context(operator.services)
        for host in HOSTS:
            stack.enter_context(booted(image, f"tactus-test-{os.getpid()}-{host}",
                                       network.enter(host), folder / "key.pub",
                                       BIN.parent / f"rehearsal-{host}.log"))
        wait_until(lambda: all(map(operator.answers, HOSTS)), "the hosts to boot")
        for act in (deploy, use_sudo_from_now_on, change_nothing, restart_one_at_a_time,
                    restart_after_a_crash, raise_alerts, turn_tls_off_and_on, add_a_plugin,
                    upgrade_the_package, follow_the_tutorial, purge, install_by_hand,
                    move_to_three_coordinators):
            print(act.__name__.replace("_", " "), flush=True)
            try:
                act(operator)
            except AssertionError:
                for host in HOSTS:
                    print(operator.on(host, "journalctl --lines=30 --unit='tactus-*' || true"))
                raise
    print("the rehearsal passed")


if __name__ == "__main__":
    main()
