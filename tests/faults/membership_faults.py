"""Faults that kill no node cleanly, or that need an operator. They are used as faults.py's are."""

import subprocess
import time
from signal import SIGINT, SIGTERM

from tests.cluster.cluster import BIN, Reply
from tests.faults.daemons import PATIENCE_SECONDS, number_of
from tests.faults.faults import Fault, Scene
from tests.faults.network import HUB

FOR_EVER = 3600


def await_problem(scene: Scene, *parts: str) -> Reply:
    status: Reply = {}

    def is_shown() -> bool:
        nonlocal status
        status = scene.cluster.status()
        return all(part in status.get("problem", "") for part in parts)
    scene.cluster.wait(is_shown, f"a status that says {parts}")
    assert not status["healthy"], status
    return status


def leave_out_for_disk(scene: Scene, sync_seconds: float) -> None:
    cluster, node = scene.cluster, scene.any_node()
    cluster.delay("sync", sync_seconds, node)
    left_out = f"node {number_of(node)} is left out until its disk is mended"
    status = await_problem(scene, left_out, f"{node}\")")
    assert any((one["kind"], one["node"]) == ("slow_disk", number_of(node))
               for one in status["warnings"]), status
    scene.expect_commits()
    cluster.wait(lambda: cluster.has_rebuilt_without(node), "its copies to be replaced")
    assert "keeps up with the others" not in scene.coordinators_log().split(
        f"the disk of node {number_of(node)} (")[-1], "it came back before it was mended"
    cluster.delay("sync", 0, node)


def slow_disk(scene: Scene) -> None:
    leave_out_for_disk(scene, 0.5)


def hung_disk(scene: Scene) -> None:
    leave_out_for_disk(scene, FOR_EVER)


def all_disks_slow(scene: Scene) -> None:
    """Nobody is blamed."""
    cluster = scene.cluster
    blamed = scene.coordinators_log().count("holds it up")
    cluster.delay("sync", 0.25, *cluster.nodes)
    cluster.wait(lambda: sum(one["kind"] == "slow_disk"
                             for one in cluster.status().get("warnings", [])) == len(cluster.nodes),
                 "a warning about each disk")
    scene.expect_commits()
    time.sleep(scene.failure_timeout)
    cluster.delay("sync", 0, *cluster.nodes)
    assert scene.coordinators_log().count("holds it up") == blamed, "a node was left out"


def crash_loop(scene: Scene) -> None:
    """A node dies whenever it has joined, until it is held back."""
    cluster, node = scene.cluster, scene.any_node()
    held_back = f"keeping node {number_of(node)} out of the cluster"
    before = scene.coordinators_log().count(held_back)

    def is_held_back() -> bool:
        return scene.coordinators_log().count(held_back) > before

    for _ in range(30):
        cluster.kill(node)
        views = cluster.log(node).count("serving view")
        cluster.start(node)
        cluster.wait(lambda: is_held_back() or cluster.log(node).count("serving view") > views,
                     f"{node} to join")
        if is_held_back():
            scene.expect_commits()
            return
    raise AssertionError(f"{node} is never held back")


def stop_and_start(scene: Scene) -> None:
    """As `tactus down` and `tactus up` do. No node is rebuilt."""
    cluster = scene.cluster
    for number, daemons in [(SIGTERM, cluster.coordinators), (SIGINT, cluster.nodes)]:
        cluster.send(number, *daemons)
        for daemon in daemons:
            assert cluster.wait_for_exit(daemon) == 0, cluster.log_ends([daemon])
    logged = {name: len(cluster.log(name)) for name in cluster.coordinators}
    scene.settle()
    # Any other reason comes from a node that was starved, and so evicted.
    for name, size in logged.items():
        assert "did not stop cleanly" not in cluster.log(name)[size:], cluster.log_ends([name])


def lose_record(scene: Scene) -> None:
    """The nodes go on meanwhile, or die too."""
    cluster = scene.cluster
    cluster.lose_record()
    cluster.kill(*scene.rng.sample(cluster.nodes, scene.rng.choice([0, 1, len(cluster.nodes)])))
    cluster.start(*cluster.stopped())
    await_problem(scene, "has no record", "run 'tactus recover --config ")
    ran = subprocess.run([*cluster.network.enter(HUB), BIN / "tactus", "recover", "--config",
                          cluster.dir / "cluster.toml"],
                         capture_output=True, text=True, timeout=PATIENCE_SECONDS)
    assert ran.returncode == 0, ran.stderr


SLOW_DISKS: list[Fault] = [slow_disk, hung_disk, all_disks_slow]
RESTARTS: list[Fault] = [crash_loop, stop_and_start, lose_record]
