"""Churns a real cluster's data near its memory_limit, with kills and restarts, under a cap on
each node's resident memory. The seed fixes the phases and each client's random numbers, but not
the timing, so two runs with one seed are alike and not the same."""

import argparse
import random
import re
import shutil
import sys
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from tests.faults.daemons import PATIENCE_SECONDS
from tests.memory_limit.clients import Client, Shared, Visitors, Writer, log_uniform
from tests.memory_limit.model import Ledger
from tests.memory_limit.watched import MIB, SAMPLE_SECONDS, Watched, mib

WRITERS = 3
REPORT_SECONDS = 60


@dataclass(frozen=True)
class Options:
    seed: int = 1
    seconds: float = 600
    nodes: int = 3
    fabric: str = "shm"
    protocol: str = "pt-occ"
    memory_limit: int = 128 * MIB
    rate: float = 24  # MiB a second.
    settings: Mapping[str, object] = field(default_factory=dict)
    keep: Path | None = None


class Churn:
    """A run is a series of phases. Each has its own sizes of value, hovers below 70% of the limit,
    and ends with an event. Every event happens once, in a shuffled order, before any repeats."""

    def __init__(self, cluster: Watched, options: Options, report: Callable[[str], None]) -> None:
        self.cluster, self.options, self.report = cluster, options, report
        self.rng = random.Random(options.seed)
        self.stage = "the start"
        self.clients: list[Client] = []
        self._began = self._reported = time.monotonic()

    def run(self) -> Counter[str]:
        self.cluster.revive()
        self.ledger = Ledger(self.cluster.limit, self.cluster.wait_until_healthy())
        self.shared = Shared(self.cluster, self.ledger, self.options.rate * MIB)
        self.writers = [Writer(f"writer{number + 1}", self.shared, self.options.seed)
                        for number in range(WRITERS)]
        self.clients = [*self.writers, Visitors("visitors", self.shared, self.options.seed)]
        for client in self.clients:
            client.start()

        events: list[Callable[[], None]] = []
        phase = rounds = 0
        while self._elapsed() < self.options.seconds or (events and rounds == 1):
            if not events:
                events = [self.bounce_node, self.lose_node, self.kill_everything,
                          self.restart_gently, self.fill_up, self.crash_when_full]
                if rounds > 0:
                    events += [self.shift, self.shift, self.shift, self.shift]
                self.rng.shuffle(events)
                rounds += 1
            phase += 1
            self._run_phase(phase, events.pop())
        self.stage = "the last check"
        self._finish()
        return self.shared.counts()

    def close(self) -> None:
        if self.clients:
            self.shared.stopping.set()
        for client in self.clients:
            client.close()

    def bounce_node(self) -> None:
        self._kill(self.rng.choice(self.cluster.nodes))
        self._revive()

    def lose_node(self) -> None:
        """Keeps a node down for long enough that the others take its copies."""
        self._kill(self.rng.choice(self.cluster.nodes))
        self._pass(1.5 + self.rng.uniform(0, self._phase_seconds() / 2))
        self._revive()

    def kill_everything(self) -> None:
        self.cluster.check()
        self.cluster.kill(*self.cluster.all)
        self.shared.count("whole restarts")
        self._revive()

    def restart_gently(self) -> None:
        self.cluster.stop()
        self.shared.count("whole restarts")
        self._revive()

    def fill_up(self) -> None:
        refusals = self.shared.counts()["refusals"]
        self.shared.target = 2

        def refused() -> bool:
            if self.ledger.fullness() > 1.3:
                raise AssertionError("the nodes accept far more than their limit")
            return self.shared.counts()["refusals"] >= refusals + 10
        self._until(refused, "refusals", self._filling_seconds())

    def crash_when_full(self) -> None:
        self.fill_up()
        self.rng.choice([self.kill_everything, self.bounce_node])()

    def shift(self) -> None:
        """No event: only the sizes change."""

    def _run_phase(self, number: int, event: Callable[[], None]) -> None:
        # One phase in eight has the smallest values, and one the largest.
        most = self.rng.choice([8, MIB, *(log_uniform(self.rng, 8, 4096) for _ in range(4)),
                                *(log_uniform(self.rng, 4096, MIB) for _ in range(2))])
        least = self.rng.choice([most, max(8, most * 3 // 4), log_uniform(self.rng, 8, most)])
        self.shared.sizes = least, most
        self.shared.target = target = self.rng.uniform(0.6, 0.69)
        self.stage = f"phase {number} (values of {least} to {most} bytes, {event.__name__})"
        self._until(lambda: abs(self.ledger.fullness() - target) < 0.05, "the target",
                    self._filling_seconds())
        self._pass(self._phase_seconds() * self.rng.uniform(0.5, 1.5))
        event()
        self.shared.count("phases")

    def _finish(self) -> None:
        self.shared.stopping.set()
        self._until(lambda: not any(client.is_alive() for client in self.clients), "the clients")
        self._until(self._is_healthy, "a healthy cluster")
        load = self.writers[0].load
        load.open_snapshot("last")
        for writer in self.writers:
            for table, blocks in writer.tables.items():
                load.walk("last", table, blocks.values())
        load.compare_copies("last")
        load.close_snapshot("last")
        for writer in self.writers:
            writer.load.close_snapshot("held")
            for table in list(writer.tables):
                writer.drop(table, None)
        self.cluster.expect_release()
        lowest = self.ledger.lowest_refusal
        for name, count in sorted(self.shared.counts().items()):
            self.report(f"{count:13,} {name}")
        self.report(f"Passed in {self._elapsed():.0f} s. The peak was {mib(self.cluster.peak)} "
                    f"resident, of {mib(self.cluster.cap)} allowed; once empty, "
                    f"{mib(self.cluster.resident())} of {mib(self.cluster.cap_when_empty)}. "
                    f"No write was refused below {lowest or 1:.1%} live.")

    def _kill(self, node: str) -> None:
        self.cluster.check()
        self.cluster.kill(node)
        self.shared.count("nodes killed")

    def _revive(self) -> None:
        self.cluster.start(*self.cluster.stopped())
        self._until(self._is_healthy, "a healthy cluster")

    def _is_healthy(self) -> bool:
        return bool(self._status.get("healthy")) and (
            [node["pid"] for node in self._status["nodes"]]
            == [self.cluster.running[node].pid for node in self.cluster.nodes])

    def _pass(self, seconds: float) -> None:
        until = time.monotonic() + seconds
        self._until(lambda: time.monotonic() > until, "time to pass", seconds + PATIENCE_SECONDS)

    def _until(self, condition: Callable[[], bool], what: str,
               patience: float = PATIENCE_SECONDS) -> None:
        """Every wait of the driver goes through here, which also watches for failures."""
        deadline = time.monotonic() + patience
        while True:
            self.cluster.check()
            for client in self.clients:
                if client.error:
                    raise AssertionError(f"{client.name}: {client.error}") from client.error
            asked_at = time.monotonic()
            self._status = self.cluster.status()
            if self._status.get("partitions"):
                self.ledger.observe(self._status, asked_at)
            if asked_at >= self._reported + REPORT_SECONDS:
                self._reported += REPORT_SECONDS
                self._report_progress()
            if condition():
                return
            if asked_at > deadline:
                raise AssertionError(f"still waiting for {what}, with {self.ledger.fullness():.0%} "
                                     f"live: {self._status}")
            time.sleep(0.1 if self._status.get("healthy") else 0.03)

    def _report_progress(self) -> None:
        counts = self.shared.counts()
        self.report(f"{self._elapsed() / 60:3.0f} min: {self.ledger.fullness():.0%} live, "
                    f"{mib(self.cluster.resident())} resident, peak {mib(self.cluster.peak)}; "
                    + ", ".join(f"{counts[name]:,} {name}" for name in
                                ("transactions", "refusals", "nodes killed", "whole restarts"))
                    + f"; {self.stage}")

    def _elapsed(self) -> float:
        return time.monotonic() - self._began

    def _phase_seconds(self) -> float:
        return min(20, self.options.seconds / 12)

    def _filling_seconds(self) -> float:
        """Far more than it takes to fill the cluster with the smallest rows."""
        return PATIENCE_SECONDS + 50 * self.options.nodes * self.cluster.limit / self.shared.rate


def run_churn(options: Options, report: Callable[[str], None] = lambda _: None) -> Counter[str]:
    """Returns counts of what happened. It goes on beyond its time until each event has come."""
    cluster = Watched(options.memory_limit, options.nodes, {
        "fabric": options.fabric, "protocol": options.protocol, "failure_timeout": "1s",
        # Going on without a node, while another has a stale folder, would be two faults.
        "startup_grace": "60s", "checkpoint_log_bytes": 2 * options.memory_limit,
        **options.settings})
    report(f"{options}\nThe cap is {mib(cluster.cap)} a node, kept by a watchdog that samples "
           f"every {SAMPLE_SECONDS * 1000:.0f} ms.")
    churn = Churn(cluster, options, report)
    try:
        return churn.run()
    except AssertionError as error:
        cause = cluster.failure() or error
        if options.keep:
            cluster.kill(*cluster.running)
            shutil.copytree(cluster.dir, options.keep, dirs_exist_ok=True)
        logs = f"\nSee {options.keep}" if options.keep else cluster.log_ends(cluster.all)
        raise AssertionError(f"seed {options.seed}, in {churn.stage}: {cause}{logs}") from None
    finally:
        churn.close()
        cluster.close()


def size(text: str) -> int:
    if not (match := re.fullmatch(r"(\d+)(MiB|GiB)", text)):
        raise argparse.ArgumentTypeError(f"{text} is not a size such as 128MiB or 2GiB")
    return int(match[1]) << (20 if match[2] == "MiB" else 30)


def setting(text: str) -> tuple[str, object]:
    name, value = text.split("=", 1)
    return name, int(value) if value.isdigit() else {"true": True, "false": False}.get(value, value)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python3 -m tests.memory_limit.churn",
                                     description=__doc__)
    parser.add_argument("--seed", type=int, default=Options.seed, help="(%(default)s)")
    parser.add_argument("--seconds", type=float, default=Options.seconds,
                        help="at least this long (%(default)s)")
    parser.add_argument("--nodes", type=int, default=Options.nodes, help="(%(default)s)")
    parser.add_argument("--fabric", choices=["shm", "tcp"], default=Options.fabric)
    parser.add_argument("--protocol", choices=["pt-occ", "lt-occ", "drtm", "2pl", "to"],
                        default=Options.protocol)
    parser.add_argument("--memory-limit", type=size, default=Options.memory_limit, metavar="SIZE",
                        help="of each node (128MiB)")
    parser.add_argument("--rate", type=float, default=Options.rate, metavar="MIB",
                        help="of work a second, where a row counts as its bytes and 500 more "
                             "(%(default)s)")
    parser.add_argument("--set", type=setting, action="append", default=[], dest="settings",
                        metavar="KEY=VALUE", help="any other setting of the cluster")
    parser.add_argument("--keep", type=Path, default=Path("build/failed-churn"), metavar="DIR",
                        help="for the logs and data of a run that fails (%(default)s)")
    args = parser.parse_args()
    args.settings = dict(args.settings)
    sys.stdout.reconfigure(line_buffering=True)
    try:
        run_churn(Options(**vars(args)), print)
    except AssertionError as error:
        print(f"FAILED: {error}")
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
