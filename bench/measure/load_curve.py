#!/usr/bin/env python3
"""Prints latency against load: transfers through the client at fixed rates, on one node."""

import argparse
import statistics

from peers import ACCOUNTS
from running import Bench, print_heading, print_row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    Bench.add_flags(parser, seconds=3)
    parser.add_argument("--rates", type=int, nargs="+", metavar="N",
                        default=[1000, 10_000, 100_000, 200_000, 400_000, 600_000])
    flags = parser.parse_args()
    bench = Bench(flags.build, flags.seconds, flags.runs)
    print_heading("Offered, txn/s", "Committed", "p50, ms", "p99, ms")
    with bench.cluster("--nodes", 1) as cluster:
        for rate in flags.rates:
            results = [cluster.bench("transfer", "--accounts", ACCOUNTS, "--rate", rate,
                                     "--seconds", bench.seconds) for _ in range(bench.runs)]
            print_row(f"{rate:,}",
                      f"{statistics.median(result['txn_per_s'] for result in results):,.0f}",
                      *(f"{statistics.median(run['latency_ms'][share] for run in results):.2f}"
                        for share in ("p50", "p99")))


if __name__ == "__main__":
    main()
