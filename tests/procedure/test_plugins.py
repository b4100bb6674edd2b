"""Plugins' files under real nodes: one that differs from the others', and one that changes."""

import shutil
import signal
import unittest

from tests.cluster.cluster import BIN
from tests.faults.daemons import Daemons

PLUGIN = BIN.parent / "examples" / "bank.so"
TEST_PLUGINS = BIN.parent / "tests" / "procedure" / "plugins"


class DifferingPlugin(unittest.TestCase):
    def test_a_changed_or_missing_plugin_keeps_its_node_out(self) -> None:
        with Daemons({"plugins": ["procedures"]}) as cluster:
            plugin = cluster.dir / "procedures" / PLUGIN.name
            plugin.parent.mkdir()
            shutil.copy(PLUGIN, plugin)
            cluster.revive()
            cluster.kill("node-3")
            plugin.unlink()

            def refusal() -> str:
                cluster.start("node-3")
                self.assertEqual(cluster.wait_for_exit("node-3"), 1)
                return cluster.log("node-3").splitlines()[-1]

            self.assertRegex(refusal(), r'"plugin bank.so" is missing on this node and "\w{16}"')
            plugin.write_bytes(PLUGIN.read_bytes() + b"rebuilt")
            self.assertRegex(refusal(), r'"plugin bank.so" is "\w{16}" on this node and "\w{16}"')

            shutil.copy(PLUGIN, plugin)
            cluster.revive()


class OverwrittenPlugin(unittest.TestCase):
    def test_overwriting_a_loaded_plugin_and_its_library_changes_nothing(self) -> None:
        with Daemons({"plugins": ["dependent_plugin.so"]}, nodes=1) as cluster:
            files = [shutil.copy(TEST_PLUGINS / name, cluster.dir)
                     for name in ("dependent_plugin.so", "libhelper_library.so")]
            cluster.revive()
            shell = cluster.converse("client", cluster.SHELL)
            self.assertEqual(shell.ask("call greet")["value"], "greeting 1")
            for count, contents in enumerate([b"", b"\xcc" * 500_000], 2):
                for file in files:
                    with open(file, "wb") as overwritten:  # In place, as cp does.
                        overwritten.write(contents)
                self.assertEqual(shell.ask("call greet")["value"], f"greeting {count}")
                self.assertIn("no arguments, please", shell.ask("call greet x")["message"])
            cluster.send(signal.SIGTERM, "node-1")
            self.assertEqual(cluster.wait_for_exit("node-1"), 0)


if __name__ == "__main__":
    unittest.main()
