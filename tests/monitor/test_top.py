"""Statistics by procedure, the log of slow calls, and the key in a conflict's error."""

import json
import subprocess
import threading
import unittest

from tests.cluster.cluster import BIN, Cluster, wait_until
from tests.monitor.test_metrics import scrape

PLUGIN = BIN.parent / "tests" / "plugins" / "client_test_plugin.so"

# A call whose RPC outlasts the deadline that the node is given. Only Debian's Python has gRPC.
RUN = """
import grpc, sys
channel = grpc.insecure_channel(sys.argv[1], [("grpc.enable_http_proxy", 0)])
run = channel.unary_unary("/tactus.v1.Database/Run")
sys.stdout.buffer.write(run(sys.stdin.buffer.read(), timeout=60))
"""


def encode_call(procedure, args, timeout_ms):
    """A tactus.v1.Call. Every length and the timeout are below 128."""
    def field(tag, text):
        return bytes([tag, len(text)]) + text.encode()
    return (field(0x1a, procedure) + b"".join(field(0x22, arg) for arg in args)
            + bytes([0x30, timeout_ms]))


class Top(unittest.TestCase):
    def start(self, nodes):
        self.cluster = Cluster.for_test(self).up(
            "--nodes", nodes, "--set", f"plugins={PLUGIN}", "--set", "slow_call=150ms",
            "--set", "failure_timeout=60s")
        self.metrics = [self.cluster.port + 4 + 3 * node for node in range(nodes)]
        self.cluster.script("table create t")

    def top(self):
        reply = json.loads(self.cluster.tactus("top", "--json"))
        self.assertIs(reply["ok"], True)
        return {each.pop("name"): each for each in reply["procedures"]}

    def test_calls_errors_conflicts_and_time_are_counted_by_procedure(self):
        self.start(nodes=2)
        self.cluster.script(*[f"call test.increment t {key}" for key in range(20)],
                            *["call test.misbehave t k abort"] * 3,
                            *[f'call "no\\xffsuch {number}"' for number in range(30)],
                            "call test.linger t k 200")
        with self.cluster.shell() as shell:
            shell.ask("begin")
            shell.ask("get t k")
            self.cluster.script("put t k 5")
            shell.ask("put t k 6")
            self.assertIn('key "k" of table "t"', shell.ask("commit")["message"])

        wait_until(lambda: "tactus.commit" in self.top(), "the last call")  # Mostly at once.
        expected = {"test.increment": (20, 0), "test.misbehave": (3, 3), "test.linger": (1, 0),
                    "tactus.unknown": (30, 30), "tactus.commit": (1, 1)}
        top = self.top()
        self.assertEqual({name: (top[name]["calls"], top[name]["errors"]) for name in expected},
                         expected)
        self.assertEqual([name for name in top if "such" in name], [])
        self.assertGreaterEqual(top["tactus.commit"]["conflicts"], 1)
        self.assertGreater(top["test.increment"]["cpu_seconds"], 0)
        self.assertGreater(top["test.linger"]["cpu_seconds"], 0.02)
        for each in top.values():  # A call's wait for its epoch is no time of the worker's.
            self.assertLessEqual(each["cpu_seconds"], each["elapsed_seconds"] + 0.001)
        self.assertGreaterEqual(top["test.linger"]["elapsed_seconds"], 0.2)

        metrics = [scrape(port) for port in self.metrics]
        for name in expected:
            for count in ("calls", "errors", "conflicts"):
                series = f'tactus_procedure_{count}_total{{procedure="{name}"}}'
                self.assertEqual(sum(each.get(series, 0) for each in metrics), top[name][count])

        table = self.cluster.tactus("top", "--interval", "10ms")
        self.assertRegex(table, r"(?m)^ +0\.0 +0\.0 +0\.0 +0\.0 +- +3 +3 +[\d.]+  test\.misbehave$")
        self.assertRegex(self.cluster.log("node-1") + self.cluster.log("node-2"),
                         r'slow call: "test.linger" took \d{3,} ms in partition \d+, .* committed')

        self.cluster.down()
        ran = self.cluster.attempt("top", "--json")
        self.assertEqual((ran.returncode, json.loads(ran.stdout)["error"]), (1, "unavailable"))

    def test_a_call_that_loses_until_its_deadline_names_the_key(self):
        self.start(nodes=1)
        done = threading.Event()

        def keep_writing():
            with self.cluster.shell() as shell:
                while not done.is_set():
                    shell.ask("add t hot 1")
        writer = threading.Thread(target=keep_writing)
        writer.start()
        self.addCleanup(writer.join)
        self.addCleanup(done.set)

        def run(call):
            return subprocess.run(
                ["/usr/bin/python3", "-c", RUN, f"127.0.0.1:{self.cluster.port + 2}"],
                input=call, stdout=subprocess.PIPE, check=True).stdout

        for procedure in ("test.linger", "test.linger_in_snapshot"):
            call = encode_call(procedure, ["t", "hot", "70"], timeout_ms=120)
            wait_until(lambda: b'it last lost on key "hot" of table "t"' in run(call),
                       f"{procedure} to lose")
            self.assertGreaterEqual(self.top()[procedure]["conflicts"], 1)


if __name__ == "__main__":
    unittest.main()
