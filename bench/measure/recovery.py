#!/usr/bin/env python3
"""Measures failover, endurance and restart on a cluster of this host. See docs/performance.md."""

import argparse
import os
import re
import signal
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from running import (PORTS_PER_CLUSTER, ROOT, Cluster, free_ports, new_cluster, print_heading,
                     print_row)

MIB = 1 << 20
ROW_BYTES = 100
REPORTED_SPANS = 10
FAULTS = ["none", "SIGKILL", "SIGSTOP"]

Options = argparse.Namespace


def start(options: Options, nodes: int) -> AbstractContextManager[Cluster]:
    return new_cluster(options.build, options.dir or options.build,
                       options.port or free_ports(PORTS_PER_CLUSTER), "--nodes", nodes,
                       *(f"--set={setting}" for setting in ["memory_limit=5GiB", *options.set]))


def load(cluster: Cluster, workload: Sequence[object]) -> None:
    cluster.bench(*workload, "--seconds", 0, "--skip-check")


def commits_by_process(cluster: Cluster) -> dict[int, int]:
    return {node["pid"]: node["commits"] for node in cluster.status()["nodes"]}


def disk_bytes(cluster: Cluster, pattern: str = "node-*/**/*") -> int:
    total = 0
    for path in cluster.folder.glob(pattern):
        try:
            total += path.stat().st_blocks * 512
        except FileNotFoundError:
            pass  # A checkpoint has just replaced it.
    return total


def ycsb_updates(rows: int) -> Sequence[object]:
    return ["ycsb", "-p", f"recordcount={rows}", "-p", "fieldcount=1", "-p",
            f"fieldlength={ROW_BYTES}", "-p", "readproportion=0", "-p", "updateproportion=1"]


def run_with_fault(cluster: Cluster, workload: Sequence[object], fault: str, seconds: float) -> Any:
    """Signals the busiest node a second into the run. Leaves the cluster healthy again."""
    before = commits_by_process(cluster)
    with cluster.start_bench(*workload, "--seconds", seconds, "--skip-check") as bench:
        if fault == "none":
            return cluster.result(bench)
        begun = sum(before.values()) + 100
        while sum(commits_by_process(cluster).values()) < begun and bench.poll() is None:
            time.sleep(0.1)
        time.sleep(1)
        after = commits_by_process(cluster)
        if bench.poll() is not None:
            cluster.result(bench)
            sys.exit("the run ended before the fault; raise --seconds")
        victim = max(after, key=lambda pid: after[pid] - before[pid])
        os.kill(victim, signal.Signals[fault])
        try:
            result = cluster.result(bench)
        finally:
            if fault == "SIGSTOP":
                os.kill(victim, signal.SIGCONT)
    cluster.tactus("up")
    return result


def failover(options: Options) -> None:
    print("The longest time without a commit under TPC-C, on three nodes")
    print_heading("warehouses", "fault", "gap, ms", "txn/s", "failed calls")
    for warehouses in options.warehouses:
        workload = ["tpcc", "--warehouses", warehouses]
        with start(options, nodes=3) as cluster:
            load(cluster, workload)
            for fault in options.faults:
                result = run_with_fault(cluster, workload, fault, options.seconds)
                print_row(warehouses, fault, round(result["longest_gap_ms"]),
                          round(result["txn_per_s"]), sum(result["failed"].values()))
            print_row(warehouses, "data check", cluster.bench(*workload, "--seconds", 0)["check"])


def resident_bytes(pid: int) -> int:
    """Proportional, since a node also maps its peers' rows."""
    found = re.search(r"^Pss: *(\d+) kB", Path(f"/proc/{pid}/smaps_rollup").read_text(), re.M)
    return int(found[1]) * 1024 if found else 0


def endurance(options: Options) -> None:
    print(f"Updates to {options.rows:,} rows on three nodes, summed; rows and disk are peaks")
    print_heading("seconds", "txn/s", "rows, MiB", "RAM, MiB", "disk, MiB", "view")
    seconds = 60 * options.minutes
    workload = ycsb_updates(options.rows)
    with start(options, nodes=3) as cluster:
        load(cluster, workload)
        first = cluster.status()
        with cluster.start_bench(*workload, "--seconds", seconds,
                                 *(["--in-node"] if options.in_node else [])) as bench:
            began = time.monotonic()
            for span in range(1, REPORTED_SPANS + 1):
                report_span(cluster, began, began + seconds * span / REPORTED_SPANS)
            result = cluster.result(bench)
        changes = cluster.status()["view"] - first["view"]
        checkpoints = sum(log.read_text().count("wrote a checkpoint")
                          for log in cluster.folder.glob("logs/node-*.log"))
    print(f"{result['committed']:,} commits, {checkpoints} checkpoints, {changes} changes of view, "
          f"longest gap {result['longest_gap_ms']:.0f} ms, data check {result['check']}")
    if changes:
        sys.exit("the view changed, though nothing failed")


def report_span(cluster: Cluster, began: float, end: float) -> None:
    since, commits = time.monotonic(), sum(commits_by_process(cluster).values())
    samples = []
    while True:
        time.sleep(max(0, min(1, end - time.monotonic())))
        status = cluster.status()
        samples.append((sum(node["memory_bytes"] for node in status["nodes"]),
                        disk_bytes(cluster)))
        if (now := time.monotonic()) >= end:
            break
    rows, disk = max(rows for rows, _ in samples), max(disk for _, disk in samples)
    # Once a span: the kernel walks every page for it.
    resident = sum(resident_bytes(node["pid"]) for node in status["nodes"] if node["pid"])
    commits = sum(node["commits"] for node in status["nodes"]) - commits
    print_row(round(now - began), round(commits / (now - since)), rows // MIB, resident // MIB,
              disk // MIB, status["view"])


def restart(options: Options) -> None:
    print("One node, from SIGKILL of it and its coordinator until `tactus up` returns")
    print_heading("rows", "log, MiB", "checkpoint", "seconds", "rows/s", "loading, s")
    times = []
    for rows in (options.rows, 10 * options.rows):
        with start(options, nodes=1) as cluster:
            load(cluster, ycsb_updates(rows))
            status = cluster.status()
            for daemon in status["coordinators"] + status["nodes"]:
                os.kill(daemon["pid"], signal.SIGKILL)
            cluster.tactus("down")  # Waits until they have gone.
            sizes = [disk_bytes(cluster, f"node-1/{part}/**/*") // MIB
                     for part in ("wal", "checkpoints")]
            began = time.monotonic()
            cluster.tactus("up")
            times.append(time.monotonic() - began)
            loaded, loading = re.findall(r"recovered (\d+) rows.* in ([\d.]+) s",
                                         (cluster.folder / "logs" / "node-1.log").read_text())[-1]
            if int(loaded) < rows:
                sys.exit(f"the node recovered {loaded} rows of {rows}")
            print_row(rows, *sizes, f"{times[-1]:.2f}", round(rows / times[-1]), loading)
    print(f"Ten times the rows took {times[1] / times[0]:.1f} times as long")


def parse_options() -> Options:
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument("--build", type=Path, default=ROOT / "build", metavar="DIR",
                        help="the build folder")
    common.add_argument("--dir", type=Path,
                        help="where the cluster's folder is made, if not in the build folder")
    common.add_argument("--port", type=int, help="as for tactus up, if not a free one")
    common.add_argument("--set", action="append", default=[], metavar="KEY=VALUE",
                        help="as for tactus up")
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True, metavar="MEASUREMENT")

    def add(measure: Callable[[Options], None], summary: str) -> argparse.ArgumentParser:
        command = commands.add_parser(measure.__name__, help=summary, parents=[common],
                                      formatter_class=argparse.ArgumentDefaultsHelpFormatter)
        command.set_defaults(measure=measure)
        return command

    command = add(failover, "how long commits pause when a node fails")
    command.add_argument("--warehouses", type=int, nargs="+", default=[1, 10], metavar="N",
                         help="a cluster for each")
    command.add_argument("--faults", nargs="+", choices=FAULTS, default=FAULTS,
                         help="a run for each; repeat one for more trials")
    command.add_argument("--seconds", type=float, default=5, help="of each run")
    command = add(endurance, "whether memory and disk use level off, with no false failover")
    command.add_argument("--minutes", type=float, default=10, help="of full load")
    command.add_argument("--rows", type=int, default=1_000_000, help=f"of {ROW_BYTES} bytes")
    command.add_argument("--in-node", action="store_true", help="as for tactus-bench")
    command = add(restart, "how long a restart takes")
    command.add_argument("--rows", type=int, default=1_000_000, help="and then ten times as many")
    return parser.parse_args()


def main() -> int:
    options = parse_options()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the cluster is stopped.
    try:
        options.measure(options)
    except (OSError, KeyboardInterrupt) as failure:
        print(f"recovery.py: {str(failure).strip() or 'interrupted'}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
