"""Three nodes on the rdma fabric run the benchmarks, and outlive a killed node and a dead port.

It needs an RDMA device: run it through guest.sh. Without --full it runs a few of the combinations.
"""

import argparse
import itertools
import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from tests.cluster.cluster import BIN, Cluster, is_running, run, wait_until  # noqa: E402

PROTOCOLS = ("pt-occ", "lt-occ", "drtm", "2pl", "to")
ATOMICS = ("owner", "nic")
NODES = ("node-1", "node-2", "node-3")
FAULT_SECONDS = 5
WORKLOADS = {
    "smallbank": ("--accounts", "2000"),
    "ycsb": ("--preset", "a", "-p", "recordcount=2000", "--keys-per-txn", "4"),
    "tpcc": ("--warehouses", "2"),
}


class Case(NamedTuple):
    protocol: str
    atomics: str
    workloads: tuple[str, ...]
    faults: tuple[str, ...]  # Keys of FAULTS. They strike during the first workload.
    memory_limit: str = "64MiB"

    def only(self, workloads: list[str]) -> "Case":
        return self._replace(workloads=tuple(w for w in self.workloads if w in workloads),
                             faults=self.faults if self.workloads[0] in workloads else ())


SHORT = [
    Case("pt-occ", "owner", ("smallbank",), ("kill",)),
    Case("lt-occ", "nic", ("ycsb",), ("outage",)),
    Case("drtm", "nic", ("smallbank",), ("kill",)),
    Case("pt-occ", "nic", ("smallbank",), (), "auto"),
]
FULL = [Case(protocol, atomics, tuple(WORKLOADS), ("kill", "outage"))
        for protocol, atomics in itertools.product(PROTOCOLS, ATOMICS)]


class SlowCluster(Cluster):
    """On a busy host, an emulated coordinator can miss a client's time-out for connecting."""

    def status(self) -> dict[str, Any]:
        for _ in range(5):
            ran = self.attempt("status", "--json")
            if ran.returncode == 0:
                break
        status: dict[str, Any] = json.loads(self._check(ran))
        return status


def require(condition: object, complaint: object) -> None:
    if not condition:
        raise AssertionError(complaint)


def start(cluster: Cluster, case: Case) -> None:
    memory = "768MiB" if "tpcc" in case.workloads else case.memory_limit
    # An emulated CPU is slow enough to be taken for dead, and to outlast a check's snapshot.
    cluster.up("--fabric", "rdma", "--protocol", case.protocol, "--wait", "170s",
               "--set", f"rdma_atomics={case.atomics}", "--set", f"memory_limit={memory}",
               "--set", "failure_timeout=20s", "--set", "snapshot_max_age=1800s")
    for node in NODES:
        require(f'atomics "{case.atomics}"' in cluster.log(node), f"{node} is not on rdma")
        require("on demand" not in cluster.log(node), f"{node} could not pin its arena")


def bench(cluster: Cluster, workload: str, seconds: int,
          fault: Callable[[], None] | None = None) -> dict[str, Any]:
    """Loads what is missing, runs, and checks that no transaction was lost or doubled.

    The fault strikes at the run's first report of progress, which comes after two seconds.
    """
    command = [str(BIN / "tactus-bench"), workload, *WORKLOADS[workload], "--json", "--cluster",
               cluster.address, f"--seconds={seconds}", "--in-flight=16", "--timeout=60s"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE,
                          text=True) as process:
        assert process.stdout and process.stderr
        said = ""
        for line in process.stderr:
            said += line
            if fault and line.startswith("running") and "%" in line:
                fault()
                fault = None
        output = process.stdout.read()
    require(process.returncode == 0, f"{workload} failed: {output}{said}")
    require(fault is None, f"the load ended before the fault: {said}")
    result: dict[str, Any] = json.loads(output)
    require(result["check"] == "ok" and result["committed"] > 0, result)
    return result


def check_verbs(case: Case, workload: str, result: dict[str, Any]) -> None:
    """The counts are of work requests, so READs and CASes among them were one-sided."""
    each = result["per_txn"]
    print(f"  {workload}: {result['committed']} committed, each with {each}", flush=True)
    require(each and each["verb_reads"] > 0 and each["verb_sends"] > 0, "no one-sided READ")
    require((each["verb_cases"] > 0) == (case.atomics == "nic"), "CASes took the wrong way")
    verbs = each["verb_reads"] + each["verb_cases"] + each["verb_sends"]
    require(0 < each["doorbells"] < verbs, "no verbs shared a doorbell")


def check_refusal(cluster: Cluster, case: Case) -> None:
    """Node 2, which is down, tries to come back with the other kind of atomics."""
    other, = set(ATOMICS) - {case.atomics}
    config = cluster.dir / "other.toml"
    config.write_text((cluster.dir / "cluster.toml").read_text()
                      .replace(f'"{case.atomics}"', f'"{other}"'))
    ran = run("tactus-node", "--config", config, "--id", 2)
    require(ran.returncode == 1 and 'refused this node: "rdma_atomics" is' in ran.stderr, ran)


def kill_and_rejoin(cluster: Cluster, case: Case, workload: str) -> None:
    before = cluster.pids()
    victim = before.pop("node-2")
    bench(cluster, workload, FAULT_SECONDS, lambda: os.kill(victim, signal.SIGKILL))
    wait_until(lambda: not is_running(victim), "node 2 to end")
    check_refusal(cluster, case)
    cluster.up("--wait", "170s")
    after = cluster.pids()
    require(after.pop("node-2") != victim and after == before, "the wrong daemons restarted")
    print("  node 2 was killed under load, refused with other atomics, and rejoined", flush=True)


def take_port_down(cluster: Cluster, case: Case, workload: str) -> None:
    """Requests fail between live nodes, which must wait for their port and connect again."""
    interface = os.environ["TACTUS_GUEST_INTERFACE"]
    pids, view = cluster.pids(), cluster.status()["view"]
    old = {node: len(cluster.log(node)) for node in NODES}

    def logged(words: str) -> list[bool]:
        return [words in cluster.log(node)[old[node]:] for node in NODES]

    def outage() -> None:
        subprocess.run(["ip", "link", "set", interface, "down"], check=True)
        try:
            wait_until(lambda: all(logged("waiting for the fabric")), "nodes to miss their port")
        finally:
            subprocess.run(["ip", "link", "set", interface, "up"], check=True)

    bench(cluster, workload, FAULT_SECONDS, outage)
    require(any(logged("a work request on")), "no completion failed")
    require(all(logged("port 1 is down")), "the port's event was not read")
    wait_until(lambda: cluster.status()["healthy"], "a healthy cluster")
    require(cluster.pids() == pids and cluster.status()["view"] > view, cluster.status())
    print("  the port was down under load, and the same processes have reconnected", flush=True)


FAULTS = {"kill": kill_and_rejoin, "outage": take_port_down}


def passes(case: Case) -> bool:
    print(f"{case.protocol}, atomics {case.atomics}, memory_limit {case.memory_limit}", flush=True)
    began = time.monotonic()
    cluster = SlowCluster()
    try:
        start(cluster, case)
        for fault in case.faults:
            FAULTS[fault](cluster, case, case.workloads[0])
        for workload in case.workloads:
            check_verbs(case, workload, bench(cluster, workload, 2))
    except Exception as error:
        print(f"  FAILED: {error}")
        for log in sorted(cluster.dir.glob("logs/*.log")):
            print(f"--- {log.name}\n{cluster.log(log.stem)[-3000:]}", flush=True)
        return False
    finally:
        cluster.close()
    print(f"  passed in {time.monotonic() - began:.0f} s", flush=True)
    return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="every combination")
    parser.add_argument("--protocol", choices=PROTOCOLS, help="only this protocol")
    parser.add_argument("--atomics", choices=ATOMICS, help="only this mode")
    parser.add_argument("--workloads", choices=WORKLOADS, nargs="+", default=list(WORKLOADS),
                        help="only these; a fault goes with its workload")
    flags = parser.parse_args()
    cases = [case.only(flags.workloads) for case in (FULL if flags.full else SHORT)
             if flags.protocol in (None, case.protocol) and flags.atomics in (None, case.atomics)]
    cases = [case for case in cases if case.workloads]
    if not cases:
        parser.error("the short form has no such combination; add --full")
    if "TACTUS_GUEST_INTERFACE" not in os.environ:
        parser.error("this takes a network interface down; run it through guest.sh")
    failures = sum(not passes(case) for case in cases)
    print(f"{len(cases) - failures} of {len(cases)} passed")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
