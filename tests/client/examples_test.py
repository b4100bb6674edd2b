"""The examples, run as their own instructions say, and the node's standard gRPC services."""

import os
import subprocess
import unittest
from pathlib import Path

from tests.cluster.cluster import BIN, Cluster, wait_until

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = BIN.parent / "examples"
DEBIAN_PYTHON = "/usr/bin/python3"  # The one that python3-grpcio is for.

# Prints the health check's reply and the reflected list of services, as raw messages.
PROBE = r"""
import grpc, sys
channel = grpc.insecure_channel(sys.argv[1], [("grpc.enable_http_proxy", 0)])
print(channel.unary_unary("/grpc.health.v1.Health/Check")(b"", timeout=60).hex())
reflect = channel.stream_stream("/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo")
list_services, find_symbol = b"\x3a\x00", b"\x22\x12tactus.v1.Database"
for reply in reflect(iter([list_services, find_symbol]), timeout=60):
    print(reply)
"""


class Examples(unittest.TestCase):
    cluster: Cluster

    @classmethod
    def setUpClass(cls) -> None:
        cls.cluster = Cluster()
        cls.addClassCleanup(cls.cluster.close)
        cls.cluster.up("--set", f"plugins={EXAMPLES / 'bank.so'},{EXAMPLES / 'inventory.so'}")

    def output_of(self, *command: object, **variables: str) -> str:
        ran = subprocess.run([str(word) for word in command], capture_output=True, text=True,
                             timeout=300, env=os.environ | variables)
        self.assertEqual(ran.returncode, 0, ran.stderr)
        return ran.stdout

    def test_bank(self) -> None:
        output = self.output_of(EXAMPLES / "bank", self.cluster.address)
        self.assertIn("month 12: interest paid to 99 accounts\nthe books balanced", output)

    def test_inventory(self) -> None:
        self.assertEqual(self.output_of(EXAMPLES / "inventory", self.cluster.address),
                         "sold 40 of 50 kits\non shelf 2:\nbolt 70\nhinge 7\n"
                         "fewer than 10:\nnut 3\nhinge 7\n")

    def test_python_needs_only_generated_stubs(self) -> None:
        stubs = self.cluster.dir / "stubs"
        stubs.mkdir()
        self.output_of("protoc", "-I", ROOT / "proto", f"--python_out={stubs}",
                       f"--grpc_out={stubs}",
                       "--plugin=protoc-gen-grpc=/usr/bin/grpc_python_plugin",
                       *ROOT.glob("proto/tactus/v1/*.proto"))
        output = self.output_of(DEBIAN_PYTHON, ROOT / "client/examples/python/counter.py",
                                self.cluster.address, PYTHONPATH=str(stubs))
        self.assertEqual(output, "visits 200\n")

    def test_health_and_reflection(self) -> None:
        address = self.cluster.status()["nodes"][0]["address"]
        serving = "0801"
        wait_until(lambda: self.output_of(DEBIAN_PYTHON, "-c", PROBE, address).startswith(serving),
                   "the node to report that it is serving")
        _, services, descriptor = self.output_of(DEBIAN_PYTHON, "-c", PROBE, address).splitlines()
        self.assertIn("tactus.v1.Database", services)
        self.assertIn("RunBatches", descriptor)


if __name__ == "__main__":
    unittest.main()
