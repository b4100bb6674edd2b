"""A real node whose plugin is not the others' is refused, by the plugin's name."""

import shutil
import unittest

from tests.cluster.cluster import BIN
from tests.faults.daemons import Daemons

PLUGIN = BIN.parent / "examples" / "bank.so"


class DifferingPlugin(unittest.TestCase):
    def test_a_changed_or_missing_plugin_keeps_its_node_out(self) -> None:
        with Daemons({"plugins": ["procedures"]}) as cluster:
            plugin = cluster.dir / "procedures" / PLUGIN.name
            plugin.parent.mkdir()
            shutil.copy(PLUGIN, plugin)
            cluster.revive()
            cluster.kill("node-3")
            plugin.unlink()  # The other nodes have it mapped, so it is never written in place.

            def refusal() -> str:
                cluster.start("node-3")
                self.assertEqual(cluster.wait_for_exit("node-3"), 1)
                return cluster.log("node-3").splitlines()[-1]

            self.assertRegex(refusal(), r'"plugin bank.so" is missing on this node and "\w{16}"')
            plugin.write_bytes(PLUGIN.read_bytes() + b"rebuilt")
            self.assertRegex(refusal(), r'"plugin bank.so" is "\w{16}" on this node and "\w{16}"')

            shutil.copy(PLUGIN, plugin)
            cluster.revive()


if __name__ == "__main__":
    unittest.main()
