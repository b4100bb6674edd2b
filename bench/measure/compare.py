#!/usr/bin/env python3
"""Runs Tactus beside its peers, in alternation, and prints the ratios of the medians."""

import argparse
import statistics
from pathlib import Path
from typing import Any, Callable

import peers
from running import Bench, print_heading, print_row

Measure = Callable[[], float]
LARGE_ROWS = 10_000_000
VALUE_BYTES = 100


def alternate(bench: Bench, work: str, tactus: Measure, others: dict[str, Measure]) -> None:
    """Compares with the peer that has the highest figure."""
    rounds = [[measure() for measure in (tactus, *others.values())] for _ in range(bench.runs)]
    ours, *theirs = (statistics.median(figures) for figures in zip(*rounds))
    shown = ", ".join(f"{name} {number(figure)}" for name, figure in zip(others, theirs))
    print_row(work, number(ours), shown, f"{ours / max(theirs):.2f}")


def number(figure: float) -> str:
    return f"{figure:,.0f}" if figure >= 100 else f"{figure:.3f}"


class Comparison:
    def __init__(self, bench: Bench, silo: Path | None, coco: Path | None) -> None:
        self.bench = bench
        self.silo = silo
        self.coco = coco

    def tactus(self, nodes: int, *arguments: object) -> Any:
        with self.bench.cluster("--nodes", nodes) as cluster:
            return cluster.bench(*arguments, "--seconds", self.bench.seconds)

    def rate(self, nodes: int, *arguments: object) -> Measure:
        return lambda: float(self.tactus(nodes, *arguments)["txn_per_s"])

    def beside_silo(self, work: str, tactus: Measure) -> None:
        if self.silo is None:
            return print_row(work, "left out: needs --silo", "", "")
        silo = self.silo
        alternate(self.bench, work, tactus,
                  {"Silo": lambda: peers.silo_tpcc(silo, self.bench.seconds)})

    def tpcc(self) -> None:
        self.beside_silo("TPC-C, one worker, in-node, txn/s",
                         self.rate(1, "tpcc", "--warehouses", 1, "--in-node"))

    def cluster(self) -> None:
        slowest: list[float] = []

        def rate() -> float:
            result = self.tactus(3, "tpcc", "--warehouses", 3)
            slowest.append(result["latency_ms"]["p99"])
            return float(result["txn_per_s"])

        self.beside_silo("TPC-C, three nodes, through the client, txn/s", rate)
        if slowest:
            print_row("Its p99, ms", f"{statistics.median(slowest):.1f}", "", "")

    def ycsb(self) -> None:
        work = "Ten-key YCSB, one worker, in-node, txn/s"
        if self.coco is None:
            return print_row(work, "left out: needs --coco", "", "")
        coco = self.coco
        alternate(self.bench, work, self.rate(1, "ycsb", "--preset", "coco", "--in-node"),
                  {"COCO PT-OCC": lambda: peers.coco_ycsb(coco, "SiloGC"),
                   "COCO LT-OCC": lambda: peers.coco_ycsb(coco, "ScarGC")})

    def transfer(self) -> None:
        alternate(self.bench, "Transfers through the client, txn/s",
                  self.rate(1, "transfer", "--accounts", peers.ACCOUNTS),
                  {"Redis": lambda: peers.redis_transfers(self.bench, peers.IN_FLIGHT).per_second,
                   "Tarantool": lambda: peers.tarantool_transfers(self.bench)})

    def latency(self) -> None:
        lone = ("transfer", "--accounts", peers.ACCOUNTS, "--in-flight", 1)
        alternate(self.bench, "A lone client's transfer, median ms",
                  lambda: float(self.tactus(1, *lone)["latency_ms"]["p50"]),
                  {"Redis": lambda: peers.redis_transfers(self.bench, 1).median_ms})

    def large(self) -> None:
        ycsb = ("ycsb", "--preset", "coco", "--in-node")
        with self.bench.cluster("--nodes", 1) as cluster:
            large = (*ycsb, "-p", f"recordcount={LARGE_ROWS}", "--seconds", self.bench.seconds)
            alternate(self.bench, "Ten-key YCSB with 10 M rows, txn/s",
                      lambda: float(cluster.bench(*large)["txn_per_s"]),
                      {"With 1 M": self.rate(1, *ycsb)})
            used = resident_bytes(cluster.status()["nodes"][0]["pid"]) / LARGE_ROWS
        stored = VALUE_BYTES + sum(len(f"user{row}") for row in range(0, LARGE_ROWS, 100)) / 1e5
        print_row("The node's resident bytes per row", number(used),
                  f"Key and value {number(stored)}", f"{used / stored:.2f}")


def resident_bytes(pid: int) -> float:
    return 1024 * peers.figure_in(Path(f"/proc/{pid}/status").read_text(), r"VmRSS:\s*(\d+)")


def main() -> None:
    names = ["tpcc", "cluster", "ycsb", "transfer", "latency", "large"]
    parser = argparse.ArgumentParser(description=__doc__)
    Bench.add_flags(parser, seconds=10)
    parser.add_argument("--silo", type=Path, help="Silo's dbtest, built elsewhere")
    parser.add_argument("--coco", type=Path, help="COCO's bench_ycsb, built elsewhere")
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    flags = parser.parse_args()
    comparison = Comparison(Bench(flags.build, flags.seconds, flags.runs), flags.silo, flags.coco)
    print_heading("Work", "Tactus", "Peer", "Ratio")
    for name in flags.only:
        getattr(comparison, name)()


if __name__ == "__main__":
    main()
