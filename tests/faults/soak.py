"""Runs rounds of random faults on real daemons under load, and checks each round's history."""

import argparse
import random
import sys
import time
from collections import Counter
from pathlib import Path

from tests.faults.buggy_calls import BUGGY_CALLS
from tests.faults.driver import Shape, run_round
from tests.faults.faults import COORDINATORS, CRASHES, FOLDERS, PARTITIONS, SILENCES, Fault
from tests.faults.membership_faults import RESTARTS, SLOW_DISKS
from tests.faults.network import Namespaces

PROTOCOLS = ["pt-occ", "lt-occ", "drtm", "2pl", "to"]
HAVE_A_CACHE = {"pt-occ", "2pl"}
NETWORKS = ["shm", "tcp", "namespaces"]


def plan(seed: int, failure_timeout: float, has_namespaces: bool) -> tuple[Shape, list[Fault]]:
    """Any 15 seeds in a row have each protocol on each network. A round has each fault once."""
    rng = random.Random(seed)
    network = NETWORKS[seed % len(NETWORKS)]
    protocol = PROTOCOLS[seed % len(PROTOCOLS)]
    cache = rng.choice(["off", "off", "page", "record", "retained", "retained"])
    nodes, replicas = rng.choice([(3, 2), (3, 2), (4, 2), (4, 3)])
    shape = Shape(protocol,
                  "tcp" if network == "namespaces" and not has_namespaces else network,
                  coordinators=3 if seed % 2 else 1, nodes=nodes, replicas=replicas,
                  workers=rng.choice([1, 1, 2]),
                  replication=rng.choice(["operations", "operations", "values"]),
                  failure_timeout=failure_timeout,
                  cache=cache if protocol in HAVE_A_CACHE else "off",
                  relays=network != "namespaces" and seed % 4 < 3)
    faults = BUGGY_CALLS + CRASHES + COORDINATORS + FOLDERS + SLOW_DISKS + RESTARTS
    if shape.network == "namespaces":
        faults += PARTITIONS
    if shape.relays:
        faults += SILENCES
    rng.shuffle(faults)
    return shape, faults


def main() -> int:
    parser = argparse.ArgumentParser(prog="python3 -m tests.faults.soak", description=__doc__)
    parser.add_argument("--faults", type=int, default=200, help="at least this many (200)")
    parser.add_argument("--seed", type=int, default=1, help="of the first round (1)")
    parser.add_argument("--failure-timeout", type=float, default=0.6, metavar="SECONDS")
    parser.add_argument("--keep", type=Path, default=Path("build/failed-rounds"), metavar="DIR",
                        help="for the logs and data of rounds that fail (%(default)s)")
    args = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    if obstacle := Namespaces.obstacle():
        print(f"Skipping partitions: {obstacle}")

    began = time.monotonic()
    totals: Counter[str] = Counter()
    seed, tried, survived, failed = args.seed, 0, 0, []
    while tried < args.faults:
        shape, faults = plan(seed, args.failure_timeout, not obstacle)
        print(f"Seed {seed}: {shape}")
        try:
            totals += run_round(shape, faults, seed, args.keep / f"seed-{seed}", print)
            totals.update(fault.__name__ for fault in faults)
            survived += len(faults)
        except AssertionError as error:
            print(f"FAILED: {error}")
            failed.append(seed)
        tried += len(faults)
        seed += 1
    for name, count in sorted(totals.items()):
        print(f"{count:9,} {name}")
    print(f"{survived} faults survived, with seeds {args.seed} to {seed - 1}, "
          f"in {time.monotonic() - began:.0f} s")
    if failed:
        print(f"Seeds {failed} FAILED; see {args.keep}")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
