#!/usr/bin/env python3
"""Runs the protocols in alternation, and prints each one's throughput and its ratio to PT-OCC's."""

import argparse
import contextlib
import statistics
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Callable, Iterator, Sequence

from running import Bench, Cluster, print_heading, print_row

PROTOCOLS = ("pt-occ", "lt-occ", "drtm", "2pl", "to")
YCSB = ("ycsb", "--preset", "coco", "-p", "recordcount=100000")


@contextlib.contextmanager
def clusters_of(bench: Bench, *flags: object) -> Iterator[list[Cluster]]:
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(bench.cluster("--protocol", protocol, *flags))
               for protocol in PROTOCOLS]


def alternate(bench: Bench, clusters: list[Cluster],
              run: Callable[[Cluster], Any]) -> list[Sequence[Any]]:
    """Each cluster's results."""
    return list(zip(*([run(cluster) for cluster in clusters] for _ in range(bench.runs))))


def rate_of(results: Sequence[Any]) -> float:
    return float(statistics.median(result["txn_per_s"] for result in results))


def print_speeds(work: str, by_protocol: Sequence[Sequence[Any]]) -> None:
    baseline = rate_of(by_protocol[0])
    cells: list[str] = []
    for results in by_protocol:
        retries = sum(r["conflicts"] for r in results) / sum(r["committed"] for r in results)
        speed = f"{rate_of(results) / baseline:.2f}" if cells else f"{baseline:,.0f}"
        cells.append(f"{speed} ({retries:.2f})")
    print_row(work, *cells)


def compare(bench: Bench, clusters: list[Cluster], work: str, *arguments: object) -> None:
    print_speeds(work, alternate(
        bench, clusters, lambda cluster: cluster.bench(*arguments, "--seconds", bench.seconds)))


def compare_tpcc(bench: Bench, _fabric: str) -> None:
    with clusters_of(bench, "--nodes", 1) as clusters:
        compare(bench, clusters, "TPC-C, one node", "tpcc", "--warehouses", 1, "--in-node")


def compare_ycsb(bench: Bench, fabric: str) -> None:
    with clusters_of(bench, "--fabric", fabric) as clusters:
        for skew in (0, 0.8, 0.99):
            for share in (0, 20, 100):
                compare(bench, clusters, f"YCSB, skew {skew}, {share}% across partitions", *YCSB,
                        "--in-node", "--in-flight", 3072, "--skew", skew,
                        "--cross-partition", share)


def compare_hot_rows(bench: Bench, fabric: str) -> None:
    with clusters_of(bench, "--fabric", fabric) as clusters:
        compare(bench, clusters, "Declared transfers among 20 accounts", "transfer",
                "--accounts", 20, "--in-node", "--in-flight", 3072)


def compare_long_among_short(bench: Bench, fabric: str) -> None:
    """One client repeats a thousand-key transaction, while the workers run ten-key ones."""
    def run(cluster: Cluster) -> tuple[Any, Any]:
        with ThreadPoolExecutor() as pool:
            short = pool.submit(cluster.bench, *YCSB, "--in-node", "--in-flight", 192,
                                "--cross-partition", 20, "--seconds", bench.seconds)
            long = cluster.bench(*YCSB, "--keys-per-txn", 1000, "--in-flight", 1,
                                 "--seconds", bench.seconds)
            return short.result(), long

    with clusters_of(bench, "--fabric", fabric) as clusters:
        for cluster in clusters:
            cluster.bench(*YCSB, "--seconds", 0)
        shorts, longs = zip(*(zip(*pairs) for pairs in alternate(bench, clusters, run)))
    print_speeds("Short ones beside a long one", shorts)
    print_speeds("The long one", longs)
    print_row("The long one's slowest, in ms",
              *(f"{max(r['latency_ms']['max'] for r in results):,.0f}" for results in longs))


PARTS = {"tpcc": compare_tpcc, "ycsb": compare_ycsb, "hot": compare_hot_rows,
         "long": compare_long_among_short}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    Bench.add_flags(parser, seconds=5)
    parser.add_argument("--fabric", default="shm", help="for the three-node runs")
    parser.add_argument("--only", choices=list(PARTS))
    flags = parser.parse_args()
    bench = Bench(flags.build, flags.seconds, flags.runs)
    print_heading("Work: txn/s, or the ratio to PT-OCC's (retries for each commit)", *PROTOCOLS)
    for name, part in PARTS.items():
        if flags.only in (None, name):
            part(bench, flags.fabric)


if __name__ == "__main__":
    main()
