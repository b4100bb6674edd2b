#!/usr/bin/env python3
"""Measures what epochs buy, on three nodes over tcp. Run it under delay_line.py to add delay."""

import argparse
import statistics

from running import Bench, print_heading, print_row

WORK = ("ycsb", "--preset", "coco", "-p", "recordcount=100000", "--cross-partition", 0, "--in-node")


def in_flight_for(epoch_ms: int) -> int:
    """For each worker: about two epochs' calls. More would only add their queue to the latency."""
    return max(1024, 400 * epoch_ms)


def measure(bench: Bench, name: str, epoch_ms: int, in_flight: int) -> None:
    lengths = ("--set", f"epoch_min={epoch_ms}ms", "--set", f"epoch_max={epoch_ms}ms")
    with bench.cluster("--nodes", 3, "--fabric", "tcp", *(lengths if epoch_ms else ())) as nodes:
        results = [nodes.bench(*WORK, "--in-flight", in_flight, "--seconds", bench.seconds)
                   for _ in range(bench.runs)]
    print_row(name, f"{in_flight:,}",
              f"{statistics.median(result['txn_per_s'] for result in results):,.0f}",
              *(f"{statistics.median(result['latency_ms'][share] for result in results):.1f}"
                for share in ("p50", "p99")))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    Bench.add_flags(parser, seconds=3)
    parser.add_argument("--lengths", type=int, nargs="+", default=[10, 30, 100], metavar="MS")
    flags = parser.parse_args()
    bench = Bench(flags.build, flags.seconds, flags.runs)
    print_heading("Epochs", "In flight", "txn/s", "p50, ms", "p99, ms")
    measure(bench, "Each worker waits for each commit", 0, 1)
    for length in (0, *flags.lengths):
        measure(bench, f"{length} ms" if length else "Default", length, in_flight_for(length))


if __name__ == "__main__":
    main()
