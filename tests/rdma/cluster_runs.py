"""Three nodes on the rdma fabric run the benchmarks, lose a node and take it back.

It needs an RDMA device: run it through guest.sh. Without --full it runs a few of the combinations.
"""

import argparse
import itertools
import json
import os
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from tests.cluster.cluster import Cluster, is_running, run, wait_until  # noqa: E402

PROTOCOLS = ("pt-occ", "lt-occ", "drtm")
ATOMICS = ("owner", "nic")
WORKLOADS = {
    "smallbank": ("--accounts", "2000"),
    "ycsb": ("--preset", "a", "-p", "recordcount=2000", "--keys-per-txn", "4"),
    "tpcc": ("--warehouses", "2"),
}


class Case(NamedTuple):
    protocol: str
    atomics: str
    workloads: tuple[str, ...]
    kills: bool


SHORT = [
    Case("pt-occ", "owner", ("smallbank",), kills=True),
    Case("lt-occ", "nic", ("ycsb",), kills=False),
    Case("drtm", "nic", ("smallbank",), kills=False),
]
FULL = [Case(protocol, atomics, tuple(WORKLOADS), kills=True)
        for protocol, atomics in itertools.product(PROTOCOLS, ATOMICS)]


def require(condition: object, complaint: object) -> None:
    if not condition:
        raise AssertionError(complaint)


def start(cluster: Cluster, case: Case) -> None:
    memory = "768MiB" if "tpcc" in case.workloads else "64MiB"
    # An emulated CPU is slow enough to be taken for dead.
    cluster.up("--fabric", "rdma", "--protocol", case.protocol, "--wait", "170s",
               "--set", f"rdma_atomics={case.atomics}", "--set", f"memory_limit={memory}",
               "--set", "failure_timeout=20s")
    for node in ("node-1", "node-2", "node-3"):
        require(f'atomics "{case.atomics}"' in cluster.log(node), f"{node} is not on rdma")


def bench(cluster: Cluster, workload: str, seconds: int) -> dict[str, Any]:
    """Loads what is missing, runs, and checks the stored data."""
    ran = run("tactus-bench", workload, *WORKLOADS[workload], "--cluster", cluster.address,
              "--seconds", seconds, "--in-flight", 16, "--timeout", "120s", "--json")
    require(ran.returncode == 0, f"{workload} failed: {ran.stdout}{ran.stderr}")
    result: dict[str, Any] = json.loads(ran.stdout)
    require(result["check"] == "ok" and result["committed"] > 0, result)
    print(f"  {workload}: {result['committed']} committed, each with {result['per_txn']}",
          flush=True)
    return result


def kill_and_rejoin(cluster: Cluster, workload: str) -> None:
    victim = cluster.pids()["node-2"]
    before = cluster.status()["committed_epoch"]
    with ThreadPoolExecutor() as pool:
        load = pool.submit(bench, cluster, workload, 8)
        wait_until(lambda: load.done() or cluster.status()["committed_epoch"] > before + 10,
                   "commits")
        require(not load.done(), "the load ended before the kill")
        os.kill(victim, signal.SIGKILL)
        load.result()
    wait_until(lambda: not is_running(victim), "node 2 to end")
    cluster.up("--wait", "170s")
    require(cluster.status()["healthy"] and cluster.pids()["node-2"] != victim, cluster.status())
    print("  node 2 was killed under load, and has rejoined", flush=True)
    bench(cluster, workload, 2)


def passes(case: Case) -> bool:
    print(f"{case.protocol}, atomics {case.atomics}", flush=True)
    began = time.monotonic()
    cluster = Cluster()
    try:
        start(cluster, case)
        for workload in case.workloads:
            per_txn = bench(cluster, workload, 2)["per_txn"]
            require(per_txn and per_txn["remote_ops"] > 0, f"{workload} used no verbs")
            if case.kills and workload == case.workloads[-1]:
                kill_and_rejoin(cluster, workload)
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
    flags = parser.parse_args()
    cases = [case for case in (FULL if flags.full else SHORT)
             if flags.protocol in (None, case.protocol) and flags.atomics in (None, case.atomics)]
    if not cases:
        parser.error("the short form has no such combination; add --full")
    failures = sum(not passes(case) for case in cases)
    print(f"{len(cases) - failures} of {len(cases)} passed")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
