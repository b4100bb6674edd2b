"""The coordinator's live page, in Chromium."""

import os
import signal
import unittest

from tests.cluster.cluster import Cluster, wait_until
from tests.monitor.browser import Browser

TABLE = "<i>t</i>"
KEY = r'"<img src=x onerror=window.marked=1> é\xff\n\\"'  # As the shell takes it.
KEY_SHOWN = r"<img src=x onerror=window.marked=1> é\xff\x0a\\"


class Page(unittest.TestCase):
    def setUp(self):
        self.cluster = Cluster.for_test(self)
        self.url = f"http://127.0.0.1:{self.cluster.port + 1}/"
        self.assertIn(self.url, self.cluster.try_up("--replicas", "3").stdout)
        self.browser = Browser()
        self.addCleanup(self.browser.close)
        self.browser.open(self.url)

    def wait_for(self, selector, expected):
        wait_until(lambda: self.browser.texts(selector) == expected, f"{expected} in {selector}")

    def lose_a_conflict(self, shell):
        shell.ask("begin")
        shell.ask(f"get {TABLE} {KEY}")
        self.cluster.script(f"put {TABLE} {KEY} theirs")
        shell.ask(f"put {TABLE} {KEY} ours")
        self.assertEqual(shell.ask("commit")["error"], "conflict")

    def shows_load(self):
        commits, median = self.browser.texts("#commits, #p50")
        return commits not in ("0", "–") and median.endswith("s")

    def test_a_cluster_through_load_and_a_failover(self):
        texts = self.browser.texts
        self.wait_for("#health", ["healthy"])
        self.wait_for("#nodes td:nth-child(2)", ["up"] * 3)
        self.assertEqual(len(texts("#partitions .primary")), 12)
        self.assertEqual(len(texts("#partitions .backup")), 24)
        self.assertEqual(texts("#contended tr"), [])
        self.assertLessEqual({"rows", "before images", "resident in all"},
                             set(texts("#memory td:first-child")))
        self.assertEqual(texts("#warnings li"), [])

        self.cluster.script(f"table create {TABLE}")
        with self.cluster.shell() as shell:
            def shows_contention():
                self.lose_a_conflict(shell)
                return self.shows_load() and texts("#contended .bytes") == [TABLE, KEY_SHOWN]
            wait_until(shows_contention, "throughput, latency and the key")
        wait_until(lambda: "tactus.commit" in texts("#procedures .bytes"), "the procedures")
        self.assertEqual(texts("main img, #contended i"), [])
        self.assertIsNone(self.browser.evaluate("window.marked"))
        for chart in ("throughput", "latency"):
            self.assertRegex(self.browser.evaluate(
                f"document.querySelector('#{chart} path').getAttribute('d')"), r"^M[\d. MLh]+$")

        os.kill(self.cluster.pids()["node-2"], signal.SIGKILL)
        self.wait_for("#nodes td:nth-child(2)", ["up", "down", "up"])
        self.wait_for("#health", ["degraded"])
        self.assertIn("node 2", texts("#problem")[0])
        self.assertEqual(len(texts("#partitions .primary")), 12)
        self.assertEqual(texts("#partitions tr:nth-child(3) .copy"), [])
        self.assertRegex("\n".join(texts("#events li")),
                         r"(?s)took over \d partitions? from node 2.*node 2 is down")
        self.cluster.up()
        self.wait_for("#health", ["healthy"])

        self.cluster.down()
        self.wait_for("#health", ["unreachable"])
        self.assertEqual(self.browser.problems, [])
        self.assertEqual({url for url in self.browser.requests if not url.startswith("data:")},
                         {self.url + path for path in ("", "page.css", "page.js", "state.json")})


if __name__ == "__main__":
    unittest.main()
