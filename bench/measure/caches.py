#!/usr/bin/env python3
"""Runs the cache's schemes and no cache in alternation over tcp, on ten-key YCSB."""

import argparse
import contextlib
import statistics
from typing import Any

from running import Bench, Cluster, print_heading, print_row

SCHEMES = ("off", "page", "record", "retained")
ACCESSES = {
    "skewed": ("-p", "requestdistribution=hotspot"),  # 80% of the operations on 20% of the rows.
    "partitioned": ("--cross-partition", "5"),
    "uniform": (),
}


def workload(rows: int, access: str, write_percent: int) -> list[object]:
    return ["ycsb", "--preset", "coco", "-p", f"recordcount={rows}", "--in-node",
            "--in-flight", 3072, "-p", f"readproportion={1 - write_percent / 100}",
            "-p", f"readmodifywriteproportion={write_percent / 100}", *ACCESSES[access]]


def medians(results: tuple[Any, ...]) -> tuple[float, float]:
    """The throughput, and the messages for each commit."""
    return (statistics.median(result["txn_per_s"] for result in results),
            statistics.median(result["per_txn"]["messages"] for result in results))


def compare(bench: Bench, clusters: list[Cluster], arguments: list[object]) -> list[str]:
    rounds = [[cluster.bench(*arguments, "--seconds", bench.seconds) for cluster in clusters]
              for _ in range(bench.runs)]
    (plain_rate, plain_messages), *cached = (medians(results) for results in zip(*rounds))
    return [f"{plain_rate:,.0f}; {plain_messages:.2f}",
            *(f"{rate / plain_rate:.2f}; {messages / plain_messages:.2f}"
              for rate, messages in cached)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    Bench.add_flags(parser, seconds=2)
    parser.add_argument("--protocol", choices=["pt-occ", "2pl"], default="pt-occ")
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--access", choices=list(ACCESSES), nargs="+", default=list(ACCESSES))
    parser.add_argument("--writes", type=int, nargs="+", default=[0, 1, 5, 20, 50],
                        metavar="PERCENT", help="of the operations")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE",
                        help="a setting for every cluster")
    flags = parser.parse_args()
    bench = Bench(flags.build, flags.seconds, flags.runs)
    settings = [word for setting in flags.set for word in ("--set", setting)]
    with contextlib.ExitStack() as stack:
        clusters = [stack.enter_context(bench.cluster("--fabric", "tcp", "--protocol",
                                                      flags.protocol, "--set", f"cache={scheme}",
                                                      *settings))
                    for scheme in SCHEMES]
        print("A scheme's cell is its throughput and its messages, each relative to no cache.\n")
        print_heading("Access", "Writes", "No cache: txn/s; messages/txn", *SCHEMES[1:])
        for access in flags.access:
            for percent in flags.writes:
                print_row(access, f"{percent}%",
                          *compare(bench, clusters, workload(flags.rows, access, percent)))


if __name__ == "__main__":
    main()
