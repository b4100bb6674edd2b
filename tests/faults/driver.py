"""A round: a new cluster under load, a series of faults, and a check of the history."""

import random
import shutil
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from tests.cluster.cluster import BIN
from tests.faults import buggy_calls
from tests.faults.daemons import Daemons
from tests.faults.faults import Fault, Scene
from tests.faults.relay import RelayedDaemons

LOAD = BIN.parent / "tests" / "bin" / "fault_load"
PLUGIN = BIN.parent / "tests" / "plugins" / "sim_workload.so"


@dataclass(frozen=True)
class Shape:
    protocol: str
    network: str  # "shm", "tcp", or "namespaces", which is tcp between them.
    coordinators: int = 1
    nodes: int = 3
    replicas: int = 2
    workers: int = 1
    replication: str = "operations"
    failure_timeout: float = 1.0
    cache: str = "off"
    relays: bool = False  # Before each daemon's gRPC port; not with namespaces.

    def make_cluster(self) -> Daemons:
        settings = {
            "protocol": self.protocol, "fabric": "shm" if self.network == "shm" else "tcp",
            "replicas": self.replicas, "workers": self.workers, "replication": self.replication,
            "cache": self.cache,
            "heartbeat": "50ms", "failure_timeout": f"{self.failure_timeout}s",
            # Going on without a node, while another has a stale folder, would be two faults.
            "startup_grace": "30s",
            "checkpoint_log_bytes": "64KiB",
            "procedure_time_limit": "1h",
            "plugins": [str(PLUGIN), str(buggy_calls.PLUGIN)]}
        if self.relays:
            return RelayedDaemons(settings, self.nodes, self.coordinators)
        return Daemons(settings, self.nodes, self.coordinators, self.network == "namespaces")


def run_round(shape: Shape, faults: Sequence[Fault], seed: int, keep: Path | None = None,
              report: Callable[[str], None] = lambda _: None) -> Counter[str]:
    """Returns counts of what happened. If it fails, the cluster's folder is copied to `keep`."""
    cluster = shape.make_cluster()
    stage = "the start"
    try:
        cluster.revive()
        load = cluster.converse("load", [LOAD, "--seed", seed])
        scene = Scene(cluster, load, random.Random(seed), shape.failure_timeout)
        scene.settle()
        for number, fault in enumerate(faults, start=1):
            stage = f"fault {number}, {fault.__name__}"
            scene.rng.seed(f"{seed} {number}")
            scene.dawdle(0.3)
            began = time.monotonic()
            scene.note_health()
            fault(scene)
            scene.settle()
            report(f"  {stage}: view {scene.healthy['view']}, {time.monotonic() - began:.1f} s")
        stage = "the check"
        summary = load.finish()
        report(f"  {summary}")
    except AssertionError as error:
        if keep:
            cluster.kill(*cluster.running)
            shutil.copytree(cluster.dir, keep, dirs_exist_ok=True)
        logs = "" if keep else cluster.log_ends(cluster.all)
        raise AssertionError(f"seed {seed}, {shape}, in {stage}: {error}{logs}") from None
    finally:
        cluster.close()
    return scene.events + Counter({f"calls {fate}": summary[fate]
                                   for fate in ("committed", "failed", "unknown")})
