"""Procedures that crash, compute for long or never end, on real daemons."""

import shutil
import signal
import unittest
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from tests.cluster.cluster import BIN, Reply
from tests.faults.daemons import PATIENCE_SECONDS, Daemons, number_of

PLUGIN = BIN.parent / "tests" / "faults" / "buggy_plugin.so"
# A sanitizer has a heap of its own, and reports a null pointer that the node is given.
SANITIZED = b"__asan_init" in (BIN / "tactus-node").read_bytes()
NO_LIMIT = {"procedure_time_limit": "1h"}
SHORT_LIMIT = {"procedure_time_limit": "300ms"}


class Buggy(Daemons):
    """A running cluster with the plugin and its table."""

    def __init__(self, nodes: int, settings: Mapping[str, object]) -> None:
        # The long failure_timeout keeps a busy host from evicting anybody.
        super().__init__({"plugins": [PLUGIN.name], "failure_timeout": "10s", **settings}, nodes)
        self._callers = ThreadPoolExecutor(64)
        self._gates = 0
        try:
            shutil.copy(PLUGIN, self.dir)
            self.revive()
            self.ask = self.converse("client", self._shell(PATIENCE_SECONDS)).ask
            assert self.ask("table create t")["ok"]
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> "Buggy":
        return self

    def _shell(self, seconds: int) -> list[object]:
        return [*self.SHELL, "--timeout", f"{seconds}s"]

    def begin(self, line: str, seconds: int = PATIENCE_SECONDS, skip: int = 0) -> "Future[Reply]":
        """Starts a client, which gives its calls to the partitions in turn, from the first."""
        caller = self.converse("caller", self._shell(seconds))
        for _ in range(skip):
            assert caller.ask("call harmless")["ok"]
        return self._callers.submit(caller.ask, line)

    def gate(self) -> Path:
        """A file for which the plugin's code waits, without using its Context."""
        self._gates += 1
        return self.dir / f"gate-{self._gates}"

    def waiting_at(self, gate: Path) -> dict[str, int]:
        """How many runs have reached the gate on each node."""
        marks = {node: Path(f"{gate}.{self.running[node].pid}") for node in self.nodes
                 if node in self.running}
        return {node: mark.stat().st_size for node, mark in marks.items() if mark.exists()}

    def begin_everywhere(self, line: str, gate: Path) -> "list[Future[Reply]]":
        """Makes calls, with their number for {}, until some wait at the gate on every node."""
        calls: list[Future[Reply]] = []
        while len(self.waiting_at(gate)) < len(self.nodes):
            calls.append(self.begin(line.format(len(calls)), skip=len(calls)))
            self.wait(lambda: sum(self.waiting_at(gate).values()) >= len(calls), "the call")
        return calls

    def serves(self) -> bool:
        """Whether rows of every node can be written."""
        return all(self.ask(f"put t other-{number} x")["ok"] for number in range(12))

    def await_ended(self) -> str:
        """Returns the one node that exits."""
        def ended() -> list[str]:
            return [node for node in self.nodes if self.running[node].poll() is not None]
        try:
            self.wait(ended, "a node to end")
        except AssertionError:
            if not ended():
                raise
        node, = ended()
        assert self.wait_for_exit(node) == 1, self.log(node)
        return node

    def warnings(self, kind: str) -> list[Reply]:
        return [each for each in self.status().get("warnings", []) if each["kind"] == kind]

    def listed(self, name: str) -> Reply:
        entry: Reply
        entry, = [each for each in self.ask("procedure list")["procedures"] if each["name"] == name]
        return entry


class Case(unittest.TestCase):
    def assert_disabled(self, reply: Reply, name: str, cause: str) -> None:
        self.assertEqual(reply.get("error"), "not_found", reply)
        self.assertIn(f'procedure "{name}" is disabled: ', reply["message"])
        self.assertIn(cause, reply["message"])


class Crashes(Case):
    def test_a_node_that_is_needed_outlives_every_kind(self) -> None:
        causes = {"null": "SIGSEGV", "divide": "SIGFPE", "abort": "SIGABRT", "terminate": "SIGABRT",
                  "overflow": "stack overflow", "overflow_allocating": "stack overflow",
                  "huge_array": "stack overflow"}
        causes |= {f"declare.{name}": cause for name, cause in causes.items()}
        causes["overflow_reading"] = "stack overflow"
        if not SANITIZED:
            causes["null_key"] = "SIGSEGV"
        with Buggy(1, {"protocol": "2pl", **NO_LIMIT}) as cluster:
            def crash(line: str, name: str, cause: str) -> None:
                with self.subTest(line):
                    self.assert_disabled(cluster.ask(f"call {line}"), name, cause)
                    self.assertRegex(cluster.log("node-1"), f'"{name}" has failed.*{cause}')
                    self.assertFalse(cluster.listed(name)["enabled"])
                    self.assertTrue(cluster.ask(f"procedure enable {name}")["ok"])

            for name, cause in causes.items():
                crash(name, name, cause)
            for name in ("null", "overflow_allocating", "overflow_reading"):
                crash(f"outer outer {name}", name, causes[name])
            for step in ("start", "next", "reply", "finish", "destroy"):
                crash(f"job.divide {step}", "job.divide", "SIGFPE")
            crash("job.overflow reply", "job.overflow", "SIGSEGV")

            self.assertIsNone(cluster.ask("get t written-before-the-fault")["value"])
            self.assertEqual(cluster.ask("call outer harmless")["value"], "fine")
            self.assertTrue(cluster.ask("put t k its-lock-is-free")["ok"])
            self.assertEqual([each["node"] for each in cluster.warnings("survived_crash")], [1])

    def test_one_node_ends_and_the_procedure_stays_disabled_until_it_is_replaced(self) -> None:
        with Buggy(3, NO_LIMIT) as cluster:
            self.assert_disabled(cluster.ask("call null"), "null", "SIGSEGV")
            self.assertTrue(cluster.serves())
            ended = cluster.await_ended()
            self.assertRegex(cluster.log(ended).splitlines()[-1], '"null".*SIGSEGV')
            self.assertEqual([node for node in cluster.nodes if "has failed" in cluster.log(node)],
                             [ended])
            warning, = cluster.warnings("procedure_disabled")
            self.assertIn("run 'tactus procedure enable null'", warning["message"])
            self.assertTrue(cluster.ask("procedure disable harmless")["ok"])

            def restart() -> None:
                cluster.kill(*cluster.running)
                cluster.revive()

            cluster.revive()
            restart()
            for _ in range(12):
                self.assert_disabled(cluster.ask("call null"), "null", f"node {number_of(ended)}")
            self.assert_disabled(cluster.ask("call outer null"), "null", "SIGSEGV")
            self.assertEqual("".join(map(cluster.log, cluster.nodes)).count("has failed"), 1)

            (cluster.dir / PLUGIN.name).write_bytes(PLUGIN.read_bytes() + b"a new version")
            restart()
            self.assertEqual(cluster.listed("null"), {"name": "null", "module": "buggy_plugin",
                                                      "version": 1, "enabled": True})
            self.assert_disabled(cluster.ask("call harmless"), "harmless", "an operator")
            self.assertTrue(cluster.ask("procedure enable harmless")["ok"])
            for _ in range(12):
                self.assertEqual(cluster.ask("call harmless")["value"], "fine")
            self.assertEqual(cluster.status()["warnings"], [])
            self.assertEqual(cluster.ask("procedure disable tactus.put")["error"], "not_found")
            self.assert_disabled(cluster.ask("call null"), "null", "SIGSEGV")
            cluster.await_ended()

    def test_crashes_on_every_node_while_the_coordinator_is_paused_end_one(self) -> None:
        with Buggy(3, NO_LIMIT) as cluster:
            gate = cluster.gate()
            calls = cluster.begin_everywhere(f"call divide {gate}", gate)
            others = [cluster.begin(f"call abort {gate}", skip=skip) for skip in range(3)]
            cluster.wait(lambda: sum(cluster.waiting_at(gate).values()) >= len(calls + others),
                         "the calls of a second procedure")
            self.assertTrue(cluster.serves())
            cluster.send(signal.SIGSTOP, "coordinator-1")
            gate.touch()
            for call in calls:
                self.assert_disabled(call.result(), "divide", "SIGFPE")
            for call in others:
                self.assert_disabled(call.result(), "abort", "SIGABRT")
            self.assertTrue(cluster.serves())
            cluster.send(signal.SIGCONT, "coordinator-1")
            ended = cluster.await_ended()
            cluster.wait(lambda: len(cluster.warnings("procedure_disabled")) == 2, "both reports")
            cluster.revive()
            self.assertEqual([each["node"] for each in cluster.warnings("survived_crash")],
                             [number_of(node) for node in cluster.nodes if node != ended])

    def test_a_node_that_cannot_go_on_has_the_procedure_disabled_first(self) -> None:
        causes = {"short_value": "SIGSEGV", "exit": "exit()"}
        if not SANITIZED:
            causes["free_twice"] = "SIGABRT"
        with Buggy(3, NO_LIMIT) as cluster:
            for name, cause in causes.items():
                self.assert_disabled(cluster.ask(f"call {name}"), name, cause)
                last_line = cluster.log(cluster.await_ended()).splitlines()[-1]
                self.assertIn(f'"{name}" is disabled', last_line)
                self.assertIn(cause, last_line)
                self.assertTrue(cluster.serves())
                cluster.revive()


class LongComputations(Case):
    def test_others_commit_meanwhile_although_it_has_every_fiber(self) -> None:
        for protocol in ("pt-occ", "2pl"):
            with self.subTest(protocol), \
                    Buggy(3, {"protocol": protocol, "fibers": 1, **NO_LIMIT}) as cluster:
                gate = cluster.gate()
                calls = cluster.begin_everywhere(f"call outer slow {gate} row-{{}}", gate)
                self.assertTrue(cluster.serves())
                self.assertFalse(any(call.done() for call in calls))
                gate.touch()
                for number, call in enumerate(calls):
                    self.assertEqual(call.result().get("value"), "done", call.result())
                    self.assertEqual(cluster.ask(f"get t row-{number}")["value"], "+")

    def test_procedures_and_jobs_outlive_changes_of_view(self) -> None:
        with Buggy(3, NO_LIMIT) as cluster:
            gate = cluster.gate()
            calls = [cluster.begin(f"call slow {gate} row-0"),
                     cluster.begin(f"call outer slow {gate} row-1")]
            steps = ("start", "next", "reply", "finish")
            jobs = [cluster.begin(f"call job.slow {step} {gate}") for step in steps]
            cluster.wait(lambda: sum(cluster.waiting_at(gate).values()) >= 6, "the calls")
            cluster.kill(min(set(cluster.nodes) - set(cluster.waiting_at(gate))))
            self.assertTrue(cluster.serves())
            gate.touch()
            for number, call in enumerate(calls):
                self.assertEqual(call.result().get("value"), "done", call.result())
                self.assertEqual(cluster.ask(f"get t row-{number}")["value"], "+")
            self.assertEqual([job.result().get("value") for job in jobs], ["3"] * len(steps))
            self.assertEqual(cluster.ask("get t count")["value"], str(3 * len(steps)))

    def test_one_that_never_ends_is_disabled(self) -> None:
        lines = ["loop", "loop_allocating", "loop_sleeping", "declare.loop", "job.loop next",
                 "swallow"]
        with Buggy(1, SHORT_LIMIT) as cluster:
            for line in lines:
                with self.subTest(line):
                    self.assert_disabled(cluster.ask(f"call {line}"), line.split()[0],
                                         "procedure_time_limit")
            endless = cluster.begin("call loop_using_context", seconds=1)
            self.assertFalse(endless.result()["ok"])
            self.assertTrue(cluster.serves())

    def test_sigterm_ends_a_node_whose_procedure_never_ends(self) -> None:
        with Buggy(1, NO_LIMIT) as cluster:
            gate = cluster.gate()
            cluster.begin(f"call slow {gate} row")
            cluster.wait(lambda: cluster.waiting_at(gate), "the call")
            cluster.send(signal.SIGTERM, "node-1")
            self.assertEqual(cluster.wait_for_exit("node-1"), 0)


if __name__ == "__main__":
    unittest.main()
