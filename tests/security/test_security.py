"""Secured clusters, as their users and operators meet them. Every server is the test's own."""

import http.client
import json
import os
import re
import signal
import ssl
import stat
import subprocess
import unittest
from pathlib import Path

from tests.cluster.cluster import BIN, Cluster, run, wait_until

PLUGIN = BIN.parent / "tests" / "plugins" / "client_test_plugin.so"
DEBIAN_PYTHON = "/usr/bin/python3"  # The one that python3-grpcio is for.

# Sends one message, given in hex, as another language's client would. Prints the reply or status.
GRPC_CALL = """
import grpc, sys
address, method, message, authority, *own = sys.argv[1:]
pem = [open(path, "rb").read() for path in [authority, *own, *own]]
options = [("grpc.enable_http_proxy", 0)]
channel = grpc.secure_channel(address, grpc.ssl_channel_credentials(*pem), options)
try:
    print(next(channel.stream_stream(method)(iter([bytes.fromhex(message)]), timeout=60)))
except StopIteration:
    print("no reply")
except grpc.RpcError as error:
    print(error.code().name, error.details())
"""


def grpc_call(address, method, message, authority, *own):
    return subprocess.run([DEBIAN_PYTHON, "-c", GRPC_CALL, address, method, message.hex(),
                           authority, *own], capture_output=True, text=True, check=True).stdout


def call_message(procedure, *args):
    """A tactus.v1.Call."""
    fields = [(0x1a, procedure)] + [(0x22, arg) for arg in args]
    return b"".join(bytes([tag, len(text)]) + text.encode() for tag, text in fields)


def https_get(port, path, authority, own=None):
    context = ssl.create_default_context(cafile=authority)
    if own:
        context.load_cert_chain(own)
    connection = http.client.HTTPSConnection("127.0.0.1", port, context=context, timeout=60)
    try:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


def openssl(folder, *args):
    subprocess.run(["openssl", *args], cwd=folder, check=True, capture_output=True)


class Case(unittest.TestCase):
    def succeed(self, *args, program="tactus", **options):
        ran = run(program, *args, **options)
        self.assertEqual(ran.returncode, 0, ran.stderr)
        return ran.stdout

    def fail_with(self, text, *args, program="tactus", status=1, **options):
        ran = run(program, *args, **options)
        self.assertEqual(ran.returncode, status, ran.stderr)
        self.assertIn(text, ran.stderr)


class Roles(Case):
    @classmethod
    def setUpClass(cls):
        cls.cluster = Cluster()
        cls.addClassCleanup(cls.cluster.close)
        cls.folder = cls.cluster.dir / "credentials"
        cls.strangers = cls.cluster.dir / "strangers"
        for folder in (cls.folder, cls.strangers):
            run("tactus", "credentials", "init", folder, "--host", "127.0.0.1").check_returncode()
        issued = run("tactus", "credentials", "issue", cls.folder / "lost.pem", "--role", "admin",
                     "--authority", cls.folder / "authority.pem").stdout
        serial = re.search(r"serial +(\w+)", issued)[1].lower()
        cls.cluster.up("--secure", "--fabric", "tcp", "--set", f"plugins={PLUGIN}",
                       "--set", f'revoked_credentials="00{serial}"')
        cls.cluster.script("table create t", "put t kept 1")
        cls.node = cls.cluster.status()["nodes"][0]["address"]

    def pem(self, name):
        return self.folder / f"{name}.pem"

    def as_role(self, name):
        return "--cluster", self.cluster.address, "--credentials", self.pem(name)

    def errors(self, role, *lines):
        output = self.succeed("shell", "--json", *self.as_role(role), input="\n".join(lines) + "\n")
        return [json.loads(line).get("error") for line in output.splitlines()]

    def test_read_only_reads_in_every_way(self):
        lines = ("get t kept", 'scan t "" ""', "table list", "status", "begin", "get t kept",
                 "commit", "call tactus.get t kept", "table stats")
        self.assertEqual(self.errors("read-only", *lines), [None] * len(lines))
        self.succeed("backup", self.cluster.dir / "backup", *self.as_role("read-only"))

    def test_read_only_writes_in_no_way(self):
        lines = ("put t kept 2", "delete t kept", "add t kept 1", "call test.increment t kept",
                 "call test.survive t kept abort", "table create u", "table drop t")
        self.assertEqual(self.errors("read-only", *lines), ["permission_denied"] * len(lines))
        self.assertEqual(self.errors("read-only", "begin", "put t kept 2", "commit")[-1],
                         "permission_denied")
        self.assertIn("needs read-write credentials", grpc_call(
            self.node, "/tactus.v1.Database/Run", call_message("tactus.put", "t", "kept", "2"),
            self.pem("read-only"), self.pem("read-only")))
        self.assertEqual(self.cluster.script("get t kept")[0]["value"], "1")

    def test_a_job_has_its_callers_role(self):
        job = "call test.increment_then_fail t by-job"
        for role, expected in (("read-only", None), ("read-write", "1")):
            self.errors(role, job)
            self.assertEqual(self.cluster.script("get t by-job")[0]["value"], expected)

    def test_tables_and_membership_need_admin(self):
        self.assertEqual(
            self.errors("read-write", "put t a 1", "call test.increment t a", "table create u",
                        "table drop t", "call tactus.drop_table t"),
            [None, None] + ["permission_denied"] * 3)
        for role in ("read-only", "read-write"):
            for change in ("add", "remove"):
                self.fail_with("needs admin credentials", "node", change, 3, *self.as_role(role))
        self.assertEqual(self.errors("admin", "table create u", "table drop u"), [None, None])
        self.fail_with("node 9", "node", "remove", 9, *self.as_role("admin"))

    def test_only_a_daemon_may_attach_to_the_coordinator(self):
        def attach(role):
            return grpc_call(self.cluster.address, "/tactus.control.Control/Attach", b"",
                             self.pem(role), self.pem(role))
        self.assertIn("PERMISSION_DENIED this needs daemon credentials", attach("admin"))
        self.assertNotIn("PERMISSION_DENIED", attach("daemon-127.0.0.1"))

    def test_wrong_credentials_fail_at_once_and_say_why(self):
        for flags, cause in (((), "it requires credentials"),
                             (("--credentials", self.strangers / "admin.pem"), "is not trusted"),
                             (("--credentials", self.pem("lost")), "revoked_credentials")):
            ran = run("tactus", "get", "t", "kept", "--cluster", self.cluster.address,
                      "--timeout", "1h", *flags)
            self.assertRegex(ran.stderr, f"^tactus: permission_denied: .*{cause}.*\n$")
        self.fail_with("not for localhost", "status", "--credentials", self.pem("admin"),
                       "--cluster", f"localhost:{self.cluster.port}")

    def test_nodes_check_callers_themselves(self):
        def get(*own):
            return grpc_call(self.node, "/tactus.v1.Database/Run",
                             call_message("tactus.get", "t", "absent"), self.pem("admin"), *own)
        self.assertRegex(get(self.pem("read-only")), r"^b.\\x18")  # Only an epoch.
        self.assertIn("revoked_credentials", get(self.pem("lost")))
        self.assertRegex(get(), "^UNAVAILABLE")
        self.assertRegex(get(self.strangers / "admin.pem"), "^UNAVAILABLE")

    def test_metrics_and_the_page_need_credentials(self):
        trusted = self.pem("read-only")
        for port, path in ((self.cluster.port + 1, "/state.json"),
                           (self.cluster.port + 4, "/metrics")):
            self.assertEqual(https_get(port, path, trusted, trusted)[0], 200)
            self.assertEqual(https_get(port, path, trusted, self.pem("lost"))[0], 403)
            for own in (None, self.strangers / "admin.pem"):
                self.assertRaises(OSError, https_get, port, path, trusted, own)
        self.assertIn("\ntactus_credentials_expiry_timestamp_seconds ",
                      https_get(self.cluster.port + 1, "/metrics", trusted, trusted)[1])

    def test_the_benchmark_and_the_environment_take_credentials(self):
        flags = ("transfer", "--accounts", 100, "--seconds", 0.2, "--json")
        report = self.succeed(*flags, *self.as_role("admin"), program="tactus-bench")
        self.assertEqual(json.loads(report)["check"], "ok")
        self.fail_with("requires credentials", *flags, "--cluster", self.cluster.address,
                       program="tactus-bench")
        reader = os.environ | {"TACTUS_CREDENTIALS": str(self.pem("read-only"))}
        self.succeed("get", "t", "kept", "--cluster", self.cluster.address, env=reader)
        self.fail_with("permission_denied", "put", "t", "k", "v", "--dir", self.cluster.dir,
                       env=reader)

    def test_files_as_people_save_them(self):
        text = self.pem("read-only").read_text()
        saved = self.cluster.dir / "saved.pem"
        for variant in (text.replace("\n", "\r\n").encode("utf-16"), text.encode("utf-8-sig"),
                        ("my key:\n" + text.replace("\n", " \n\n    ")).encode()):
            saved.write_bytes(variant)
            self.succeed("status", "--cluster", self.cluster.address, "--credentials", saved)

    def test_keys_and_data_are_private(self):
        private = [*self.folder.iterdir(), self.folder, self.cluster.dir / "node-1",
                   self.cluster.dir / "coordinator-1"]
        for path in private:
            self.assertEqual(path.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO), 0, path)


class Setup(Case):
    def setUp(self):
        self.cluster = Cluster.for_test(self)
        self.dir = self.cluster.dir

    def init(self, name, host="127.0.0.1"):
        self.succeed("credentials", "init", self.dir / name, "--host", host)
        return self.dir / name

    def test_a_cluster_is_secured_later_and_survives_a_failover(self):
        self.cluster.up().script("table create t", "put t k v")
        self.fail_with("does not use TLS", "status", "--cluster", self.cluster.address,
                       "--credentials", self.init("other") / "admin.pem")
        self.cluster.down()
        self.assertIn(f"https://127.0.0.1:{self.cluster.port + 1}/",
                      self.cluster.try_up("--secure").stdout)
        pids = self.cluster.pids()
        maps = Path(f"/proc/{pids['node-1']}/maps").read_text().splitlines()
        shared = [line for line in maps if line.split()[1] == "rw-s"]
        self.assertTrue(shared)
        self.assertEqual([line for line in shared if "/memfd:tactus-" not in line], [])  # Nameless.
        os.kill(pids["node-2"], signal.SIGKILL)
        self.assertEqual(self.cluster.script('scan t "" ""')[0]["rows"], [["k", "v"]])
        self.fail_with("requires credentials", "status", "--cluster", self.cluster.address)

    def test_init_covers_a_configuration_and_replaces_nothing(self):
        config = self.dir / "hosts.toml"
        daemons = ('fabric = "rdma"\n[[coordinator]]\naddress = "192.0.2.1:1"\ndata_dir = "c"\n'
                   'http_address = "a.example:2"\n'
                   '[[node]]\nid = 1\naddress = "[2001:db8::2]:1"\ndata_dir = "n"\n')
        config.write_text(daemons)
        self.fail_with("set credentials or", "config", "check", config)
        config.write_text('credentials = "d.pem"\netcd = ["192.0.2.9:1"]\n' + daemons)
        self.fail_with("set etcd_credentials or", "config", "check", config)
        config.write_text('credentials = "d.pem"\n' + daemons)
        folder = self.dir / "made"
        self.succeed("credentials", "init", folder, "--config", config)
        before = {path: path.read_bytes() for path in folder.iterdir()}
        self.assertEqual(len(before), 7)
        self.assertIn("role     daemon\nhosts    192.0.2.1, a.example\n",
                      self.succeed("credentials", "show", folder / "daemon-192.0.2.1.pem"))

        self.assertEqual(self.succeed("credentials", "init", folder, "--config", config,
                                      "--host", "b.example").count("Wrote"), 1)
        issue = ("credentials", "issue", "--authority", folder / "authority.pem", "--role")
        self.fail_with("exists", *issue, "admin", folder / "admin.pem")
        self.assertEqual({path: path.read_bytes() for path in before}, before)
        self.fail_with("need the host", *issue, "daemon", folder / "new.pem")
        self.fail_with("not a host's name", *issue, "daemon", folder / "new.pem",
                       "--host", "a,DNS:b")
        self.fail_with("read-write", *issue, "writer", folder / "new.pem", status=2)
        self.fail_with("the authority's file must", "credentials", "issue", folder / "new.pem",
                       "--role", "admin", "--authority", folder / "admin.pem")
        self.assertFalse((folder / "new.pem").exists())

    def test_an_unfit_file_is_named_with_its_fault(self):
        folder = self.init("made", "192.0.2.1")
        key, own, authority = re.findall(r"(?s)-----BEGIN.*?-----END [A-Z ]+-----\n",
                                         (folder / "admin.pem").read_text())
        foreign = (self.init("other") / "authority.crt").read_text()
        path = self.dir / "unfit.pem"
        for text, fault in (("hello", "no certificate"), (own + authority, "no private key"),
                            (key + own, "no authority"), (key + authority, "is for its key"),
                            (key + own + foreign, "unable to get local issuer"),
                            (key + own[:200] + "\n" + authority, "damaged"),
                            ((folder / "authority.pem").read_text(), "it is an authority")):
            path.write_text(text)
            self.fail_with(fault, "status", "--cluster", self.cluster.address,
                           "--credentials", path)
        for name, fault in (("admin.pem", "a daemon needs the role daemon"),
                            ("daemon-192.0.2.1.pem", "but this daemon listens on 127.0.0.1")):
            ran = self.cluster.try_up("--set", f"credentials={folder / name}")
            self.assertIn(fault, ran.stderr)

    def test_certificates_from_another_tool_with_an_intermediate(self):
        def certify(name, subject, issuer, extension, days="1"):
            openssl(self.dir, "req", "-new", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
                    "-nodes", "-keyout", f"{name}.key", "-out", "request", "-subj", subject)
            (self.dir / "extension").write_text(extension)
            signer = (["-CA", f"{issuer}.crt", "-CAkey", f"{issuer}.key"] if issuer
                      else ["-key", f"{name}.key"])
            openssl(self.dir, "x509", "-req", "-in", "request", "-days", days, "-extfile",
                    "extension", "-out", f"{name}.crt", *signer)

        def credentials(name, subject, extension="extendedKeyUsage=clientAuth", days="1"):
            certify(name, subject, "middle", extension, days)
            parts = ("root.crt", "middle.crt", f"{name}.crt", f"{name}.key")
            (self.dir / name).write_text("".join((self.dir / part).read_text() for part in parts))
            return self.dir / name

        certify("root", "/CN=root", None, "basicConstraints=CA:TRUE")
        certify("middle", "/CN=middle", "root", "basicConstraints=CA:TRUE")
        daemon = credentials("daemon", "/OU=tactus-daemon/CN=d", "subjectAltName=IP:127.0.0.1")
        self.cluster.up("--nodes", "1", "--set", f"credentials={daemon}")
        self.assertIn("every user may read", self.cluster.log("node-1"))
        status = ("status", "--cluster", self.cluster.address, "--credentials")
        reader = credentials("reader", "/OU=sales/OU=tactus-read-only/CN=r")
        self.succeed(*status, reader)
        self.assertEqual(https_get(self.cluster.port + 1, "/", self.dir / "root.crt",
                                   self.chain_of("reader"))[0], 200)
        for subject in ("/CN=x,OU=tactus-admin", "/OU=tactus-admin/OU=tactus-read-only/CN=x"):
            self.fail_with("must name one role", *status, credentials("roleless", subject))
        self.fail_with("expired at", *status, credentials("old", "/OU=tactus-admin", days="-1"))

    def chain_of(self, name):
        """In the order that other programs expect."""
        parts = (f"{name}.key", f"{name}.crt", "middle.crt")
        (self.dir / "chain").write_text("".join((self.dir / part).read_text() for part in parts))
        return self.dir / "chain"

    def test_etcd_over_tls(self):
        own = self.init("for-etcd") / "daemon-127.0.0.1.pem"
        address = f"127.0.0.1:{self.cluster.port + 46}"
        peers = f"http://127.0.0.1:{self.cluster.port + 47}"
        log = self.dir / "etcd.log"
        with log.open("w") as output:
            etcd = subprocess.Popen(
                ["setpriv", "--pdeathsig", "KILL", "etcd", f"--data-dir={self.dir / 'etcd'}",
                 f"--listen-client-urls=https://{address}",
                 f"--advertise-client-urls=https://{address}", f"--listen-peer-urls={peers}",
                 f"--initial-advertise-peer-urls={peers}", f"--initial-cluster=default={peers}",
                 f"--cert-file={own}", f"--key-file={own}",
                 f"--trusted-ca-file={own.parent / 'authority.crt'}",
                 "--client-cert-auth", "--heartbeat-interval=20", "--election-timeout=200"],
                stdout=output, stderr=output)
        self.addCleanup(etcd.wait)
        self.addCleanup(etcd.kill)
        wait_until(lambda: "serving client requests" in log.read_text() or etcd.poll() is not None,
                   "etcd")
        self.assertIsNone(etcd.poll(), log.read_text())
        flags = ("--secure", "--nodes", "1", "--set", f"etcd={address}")
        self.assertIn("no coordinator leads", self.cluster.try_up(*flags, "--wait", "1s").stderr)
        self.cluster.up(*flags, "--set", f"etcd_credentials={own.parent / 'admin.pem'}")
        self.assertEqual(self.cluster.script("table create t"), [{"ok": True}])
        self.cluster.down()


if __name__ == "__main__":
    unittest.main()
