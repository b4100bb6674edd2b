"""Every daemon's metrics, and the alert rules on them."""

import http.client
import json
import os
import re
import signal
import subprocess
import unittest
from pathlib import Path

from tests.cluster.cluster import Cluster, run, wait_until

ROOT = Path(__file__).resolve().parents[2]
RULES = ROOT / "deploy" / "prometheus" / "alerts.yml"


def fetch(port, path="/metrics", method="GET", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    try:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


def scrape(port):
    lines = [line.rsplit(" ", 1) for line in fetch(port)[1].splitlines() if line[0] != "#"]
    return {series: float(value) for series, value in lines}


class Case(unittest.TestCase):
    def promtool(self, *args, **options):
        ran = subprocess.run(["promtool", *args], capture_output=True, text=True, **options)
        self.assertEqual(ran.returncode, 0, ran.stdout + ran.stderr)


class Rules(Case):
    def test_every_alert_fires_when_it_should(self):
        cases = Path(__file__).with_name("alerts_test.yml")
        self.promtool("check", "config", RULES.with_name("prometheus.yml"), "--syntax-only")
        self.promtool("check", "rules", RULES)
        self.promtool("test", "rules", cases)
        self.assertEqual(set(re.findall(r"alert: (\w+)", RULES.read_text())),
                         set(re.findall(r'alertname="(\w+)"', cases.read_text())))


class Metrics(Case):
    def setUp(self):
        self.cluster = Cluster.for_test(self).up("--set", "failure_timeout=1h",
                                                 "--set", "cache=retained")
        self.coordinator = self.cluster.port + 1
        self.nodes = [self.cluster.port + offset for offset in (4, 7, 10)]
        self.cluster.script("table create t")

    def total(self, prefix):
        return sum(value for port in self.nodes for series, value in scrape(port).items()
                   if series.startswith(prefix))

    def test_they_are_valid_documented_and_cover_the_rules(self):
        wait_until(lambda: "tactus_clock_error_seconds" in scrape(self.nodes[0]), "a clock bound")
        wait_until(lambda: "clock_error" in fetch(self.coordinator)[1], "the coordinator's bound")
        names = {"tactus_credentials_expiry_timestamp_seconds"}  # Only on a secured cluster.
        for port in (self.coordinator, *self.nodes):
            text = fetch(port)[1]
            self.promtool("check", "metrics", input=text)
            names |= set(re.findall(r"# TYPE (tactus_\w+)", text))
        manual = (ROOT / "docs" / "monitoring.md").read_text()
        self.assertEqual(set(re.findall(r"`(tactus_\w+)", manual)), names)
        self.assertLessEqual(
            {name.removesuffix("_bucket") for name in re.findall(r"tactus_\w+", RULES.read_text())},
            names)

        self.assertEqual(fetch(self.coordinator, "/../cluster.toml")[0], 404)
        self.assertEqual(fetch(self.coordinator, method="POST")[0], 405)
        self.assertEqual(fetch(self.coordinator, "/state.json", Host="example.com")[0], 403)
        self.assertEqual(fetch(self.coordinator, "/page.js", Host="localhost:8000",
                               Range="bytes=999999-"), fetch(self.coordinator, "/page.js"))

    def test_they_count_what_happened(self):
        commits = self.total("tactus_commits_total")
        timed = self.total("tactus_call_duration_seconds_count")
        self.cluster.script(*(f"put t {key} text" for key in range(20)),
                            "add t 0 1", "add t 1 1", "call absent")
        commits = self.total("tactus_commits_total") - commits
        self.assertIn(commits, range(21, 25))  # The client lists the tables every ten seconds.
        self.assertEqual(self.total("tactus_call_duration_seconds_count") - timed, commits + 3)
        self.assertEqual(self.total('tactus_aborts_total{cause="invalid_argument"}'), 2)
        self.assertEqual(self.total('tactus_aborts_total{cause="not_found"}'), 1)
        self.assertEqual(self.total("tactus_aborts_total"), 3)
        node = scrape(self.nodes[0])
        self.assertEqual(node["tactus_memory_limit_bytes"], 1 << 30)
        self.assertGreater(node['tactus_memory_bytes{use="rows"}'], 0)
        self.assertEqual(node["tactus_refusing_writes"], 0)
        self.assertGreaterEqual(node["tactus_log_sync_duration_seconds_count"], 21)
        self.assertGreaterEqual(self.total("tactus_epoch_duration_seconds_count"), 23)
        self.assertGreater(node["tactus_log_bytes"], 0)

        def contends():
            ran = run("tactus-bench", "transfer", "--accounts", 4, "--seconds", 0.3, "--json",
                      "--cluster", self.cluster.address)
            return json.loads(ran.stdout)["conflicts"] > 0 and any(
                key["table"] == "transfer_accounts"
                for key in json.loads(fetch(self.coordinator, "/state.json")[1])["contended"])
        wait_until(contends, "a contended account")
        self.assertGreater(self.total("tactus_conflicts_total"),
                           self.total('tactus_conflicts_total{cause="other"}'))
        wait_until(lambda: self.total("tactus_conflicts_total") == sum(
            node["conflicts"] for node in self.cluster.status()["nodes"]), "the same total")

    def test_a_cache_counts_its_reads_and_what_writers_outdate(self):
        def ycsb(preset):
            run("tactus-bench", "ycsb", "--preset", preset, "--keys-per-txn", 10,
                "--cluster", self.cluster.address)
        ycsb("c")
        self.assertGreater(self.total("tactus_cache_misses_total"), 0)
        self.assertGreater(self.total("tactus_cache_hits_total"),
                           self.total("tactus_cache_misses_total"))
        self.assertGreater(self.total("tactus_cache_bytes"), 0)
        self.assertEqual(self.total("tactus_cache_outdated_total"), 0)
        ycsb("a")
        self.assertGreater(self.total("tactus_cache_outdated_total"), 0)

    def test_a_stalled_copy_shows_as_lag_and_a_dead_node_as_down(self):
        def lag():
            return max(scrape(port)["tactus_replication_lag_seconds"] for port in self.nodes[:2])
        self.assertEqual(lag(), 0)
        pid = self.cluster.pids()["node-3"]
        os.kill(pid, signal.SIGSTOP)

        def lags():
            self.cluster.attempt("shell", "--timeout", "100ms",
                                 input="".join(f"put t {key} v\n" for key in range(6)))
            return lag() > 0.1
        wait_until(lags, "lag")
        os.kill(pid, signal.SIGKILL)
        wait_until(lambda: lag() == 0, "the end of the lag")
        wait_until(lambda: scrape(self.coordinator)['tactus_cluster_node_up{node="3"}'] == 0,
                   "the node to be down")
        self.assertEqual(scrape(self.coordinator)["tactus_cluster_healthy"], 0)


if __name__ == "__main__":
    unittest.main()
