#!/usr/bin/env python3
"""Runs the protocols in alternation, and prints each one's throughput and its ratio to PT-OCC's."""

import argparse
import contextlib
import statistics

from running import Bench, Cluster, print_heading, print_row

PROTOCOLS = ("pt-occ", "lt-occ", "drtm")


def compare(bench: Bench, clusters: list[Cluster], work: str, *arguments: object) -> None:
    rounds = [[cluster.bench(*arguments, "--seconds", bench.seconds) for cluster in clusters]
              for _ in range(bench.runs)]
    cells = []
    baseline = statistics.median(results[0]["txn_per_s"] for results in rounds)
    for results in zip(*rounds):
        rate = statistics.median(result["txn_per_s"] for result in results)
        retried = sum(r["conflicts"] for r in results) / sum(r["committed"] for r in results)
        cells.append(f"{rate:,.0f} ({rate / baseline:.2f}; {retried:.1%} retried)")
    print_row(work, *cells)


def clusters_of(bench: Bench, stack: contextlib.ExitStack, *flags: object) -> list[Cluster]:
    return [stack.enter_context(bench.cluster("--protocol", protocol, *flags))
            for protocol in PROTOCOLS]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    Bench.add_flags(parser, seconds=5)
    parser.add_argument("--fabric", default="shm", help="for the three-node runs")
    parser.add_argument("--only", choices=["tpcc", "ycsb"])
    flags = parser.parse_args()
    bench = Bench(flags.build, flags.seconds, flags.runs)
    print_heading("Work, txn/s", *PROTOCOLS)
    if flags.only != "ycsb":
        with contextlib.ExitStack() as stack:
            compare(bench, clusters_of(bench, stack, "--nodes", 1), "TPC-C, one node",
                    "tpcc", "--warehouses", 1, "--in-node")
    if flags.only == "tpcc":
        return
    with contextlib.ExitStack() as stack:
        clusters = clusters_of(bench, stack, "--nodes", 3, "--fabric", flags.fabric)
        for skew in (0, 0.8, 0.99):
            for share in (0, 20, 100):
                compare(bench, clusters, f"YCSB, skew {skew}, {share}% cross-partition",
                        "ycsb", "--preset", "coco", "-p", "recordcount=100000", "--in-node",
                        "--in-flight", 3072, "--skew", skew, "--cross-partition", share)


if __name__ == "__main__":
    main()
