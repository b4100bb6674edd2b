"""The faults. Each begins on a healthy cluster under load; the driver restarts what it leaves dead.

None destroys more than the copies can make up for, so every acknowledged write must survive.
"""

import random
import re
import shutil
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from signal import SIGCONT, SIGSTOP

from tests.cluster.cluster import Reply, wait_until
from tests.faults.daemons import Daemons
from tests.faults.network import Namespaces
from tests.faults.processes import Dialogue
from tests.faults.relay import Relay, RelayedDaemons, silence


class Scene:
    """What a fault acts on."""

    def __init__(self, cluster: Daemons, load: Dialogue, rng: random.Random,
                 failure_timeout: float) -> None:
        self.cluster = cluster
        self.load = load
        self.rng = rng
        self.failure_timeout = failure_timeout
        self.events: Counter[str] = Counter()
        self.healthy: Reply = {}

    def settle(self) -> None:
        """Starts whatever is dead, in any order, and waits for commits and for health."""
        dead = self.cluster.stopped()
        for daemon in self.rng.sample(dead, len(dead)):
            self.cluster.start(daemon)
            self.dawdle(0.1)
        self.cluster.wait_until_healthy()
        self.expect_commits()
        self.note_health()

    def note_health(self) -> None:
        self.healthy = self.cluster.wait_until_healthy()

    def dawdle(self, at_most_seconds: float) -> None:
        time.sleep(self.rng.uniform(0, at_most_seconds))

    def any_node(self) -> str:
        return self.rng.choice(self.cluster.nodes)

    def leader(self) -> str:
        address = next(one["address"] for one in self.healthy["coordinators"] if one["leader"])
        return self.cluster.coordinators[self.cluster.address.split(",").index(address)]

    def any_coordinator(self) -> str:
        return self.rng.choice([self.leader()] * 4 + self.cluster.coordinators)

    def coordinators_log(self) -> str:
        return "".join(map(self.cluster.log, self.cluster.coordinators))

    def view_has_ended(self) -> bool:
        view = self.healthy["view"]
        return bool(re.search(f"ending view {view}:|view {view + 1} has", self.coordinators_log()))

    def expect_commits(self) -> None:
        self.load.ask("mark")
        self.cluster.wait(lambda: self.load.ask("")["writes"] >= 3, "commits")

    def copy_folder(self, node: str) -> Path:
        """As a snapshot of its disk would have it."""
        copy = self.cluster.dir / "copy"
        shutil.rmtree(copy, ignore_errors=True)
        self.cluster.send(SIGSTOP, node)
        threads = Path(f"/proc/{self.cluster.running[node].pid}/task")
        wait_until(lambda: all("State:\tT" in path.read_text()
                               for path in threads.glob("*/status")), f"{node} to stop")
        shutil.copytree(self.cluster.dir / node, copy)
        self.cluster.send(SIGCONT, node)
        return copy


def kill_node(scene: Scene) -> None:
    scene.cluster.kill(scene.any_node())
    scene.expect_commits()


def bounce_node(scene: Scene) -> None:
    """It returns during the change of view that its death began."""
    scene.cluster.kill(scene.any_node())


def kill_rejoining_node(scene: Scene) -> None:
    """The node itself dies again, or one that it is copying from."""
    node = scene.any_node()
    scene.cluster.kill(node)
    scene.expect_commits()
    scene.cluster.start(node)
    pid = scene.cluster.running[node].pid
    scene.cluster.wait(lambda: any(one["pid"] == pid
                                   for one in scene.cluster.status().get("nodes", [])),
                       f"{node} to connect")
    scene.dawdle(0.1)
    scene.cluster.kill(scene.any_node())


def kill_two_nodes(scene: Scene) -> None:
    """With two copies, the cluster can only wait for them."""
    scene.cluster.kill(*scene.rng.sample(scene.cluster.nodes, 2))
    scene.dawdle(scene.failure_timeout)


def second_failure(scene: Scene) -> None:
    """Once the first node's copies have been rebuilt, the cluster does without another."""
    cluster = scene.cluster
    first, second = scene.rng.sample(cluster.nodes, 2)
    cluster.kill(first)
    cluster.wait(lambda: cluster.has_rebuilt_without(first), "a rebuild")
    cluster.kill(second)
    scene.expect_commits()


def pause_node(scene: Scene) -> None:
    """It wakes after its eviction, believing that it is still a primary."""
    node = scene.any_node()
    scene.cluster.send(SIGSTOP, node)
    scene.expect_commits()
    scene.cluster.send(SIGCONT, node)


def stutter(scene: Scene) -> None:
    """Any daemon wakes at about the time when it is given up."""
    daemon = scene.rng.choice(scene.cluster.all)
    scene.cluster.send(SIGSTOP, daemon)
    time.sleep(scene.failure_timeout * scene.rng.uniform(0.7, 1.1))
    scene.cluster.send(SIGCONT, daemon)


def outlast_coordinator(scene: Scene) -> None:
    if len(scene.cluster.coordinators) > 1:
        scene.expect_commits()
    else:
        scene.dawdle(2 * scene.failure_timeout)


def kill_coordinator(scene: Scene) -> None:
    scene.cluster.kill(scene.any_coordinator())
    outlast_coordinator(scene)


def pause_coordinator(scene: Scene) -> None:
    coordinator = scene.any_coordinator()
    scene.cluster.send(SIGSTOP, coordinator)
    outlast_coordinator(scene)
    scene.cluster.send(SIGCONT, coordinator)


def kill_node_then_leader(scene: Scene) -> None:
    """The leader dies while it changes the view."""
    scene.cluster.kill(scene.any_node())
    scene.dawdle(0.02)
    scene.cluster.kill(scene.leader())


def kill_everything(scene: Scene) -> None:
    scene.cluster.kill(*scene.rng.sample(scene.cluster.all, len(scene.cluster.all)))


def harm_folder(scene: Scene, node: str, harm: Callable[[], None]) -> None:
    """Only a node that has missed no view is trusted, so mostly the coordinators die too."""
    cluster = scene.cluster
    company = scene.rng.choice([[], cluster.coordinators, cluster.coordinators, cluster.all])
    cluster.kill(*dict.fromkeys([*company, node]))
    if not company:
        scene.expect_commits()
    elif scene.view_has_ended():
        # A starved node has just been evicted, so this folder may hold a last copy.
        scene.events["folders spared"] += 1
        return
    harm()
    scene.settle()
    for aside in (cluster.dir / node).glob("damaged-*"):
        scene.events["damaged folders set aside"] += 1
        shutil.rmtree(aside)


def wipe_folder(scene: Scene) -> None:
    node = scene.any_node()
    harm_folder(scene, node, lambda: scene.cluster.replace_folder(node, None))


def stale_folder(scene: Scene) -> None:
    """The copy lacks acknowledged writes, and is from this view or an earlier one."""
    node = scene.any_node()
    copy = scene.copy_folder(node)
    if scene.rng.random() < 0.3:
        bounce_node(scene)
    scene.settle()
    harm_folder(scene, node, lambda: scene.cluster.replace_folder(node, copy))


def damage(path: Path, rng: random.Random) -> None:
    data = bytearray(path.read_bytes())
    place = rng.randrange(max(1, len(data.rstrip(b"\0"))))  # A log ends in zeros.
    how = rng.choice(["flip", "flip", "cut", "remove"])
    if how == "remove" or not data:
        path.unlink()
    elif how == "cut":
        path.write_bytes(data[:place])
    else:
        data[place] ^= 1 << rng.randrange(8)
        path.write_bytes(data)


def damage_file(scene: Scene, pattern: str) -> None:
    node = scene.any_node()
    folder = scene.cluster.dir / node
    scene.cluster.wait(lambda: any(folder.glob(pattern)), f"{node} to have {pattern}")
    scene.note_health()
    harm_folder(scene, node, lambda: damage(max(folder.glob(pattern)), scene.rng))


def damage_log(scene: Scene) -> None:
    damage_file(scene, "wal/*.log")


def damage_checkpoint(scene: Scene) -> None:
    damage_file(scene, "checkpoints/*.checkpoint")


def partition(scene: Scene, side: list[str], others: list[str], goes_on: bool = True) -> None:
    """Drops packets between the two, in one direction or both. Clients still reach everybody."""
    network = scene.cluster.network
    assert isinstance(network, Namespaces)
    outward, inward = scene.rng.choice([(True, True), (True, True), (True, False), (False, True)])
    for near in side:
        for far in set(others) - set(side):
            if outward:
                network.cut(near, far)
            if inward:
                network.cut(far, near)
    time.sleep(scene.failure_timeout * scene.rng.uniform(1, 2))
    if goes_on:
        scene.expect_commits()
    network.heal()


def isolate_node(scene: Scene) -> None:
    partition(scene, [scene.any_node()], scene.cluster.all)


def cut_node_from_coordinators(scene: Scene) -> None:
    partition(scene, [scene.any_node()], scene.cluster.coordinators)


def cut_between_nodes(scene: Scene) -> None:
    one, other = scene.rng.sample(scene.cluster.nodes, 2)
    partition(scene, [one], [other])


def isolate_leader_with_node(scene: Scene) -> None:
    """Their side lacks some partitions, and the other side has no leader."""
    partition(scene, [scene.leader(), scene.any_node()], scene.cluster.all, goes_on=False)


def silence_connections(scene: Scene, relays: list[Relay]) -> None:
    """Their callers must hang up by themselves. What was held back then arrives after all."""
    requests, replies = scene.rng.choice([(True, True), (True, True), (True, False), (False, True)])
    silent = silence(relays, requests, replies)
    scene.events["connections silenced"] += len(silent)
    scene.cluster.wait(lambda: all(each.requests.ended for each in silent), "callers to hang up")
    scene.expect_commits()
    for connection in silent:
        connection.release()


def silence_clients(scene: Scene) -> None:
    cluster = scene.cluster
    assert isinstance(cluster, RelayedDaemons)
    nodes = scene.rng.sample(cluster.nodes, scene.rng.randint(1, len(cluster.nodes)))
    # A connection to a coordinator is replaced only when it is next needed.
    to_coordinators = silence(cluster.relays[name] for name in cluster.coordinators)
    silence_connections(scene, [cluster.relays[node] for node in nodes])
    for connection in to_coordinators:
        connection.release()


def silence_links_to_coordinators(scene: Scene) -> None:
    assert isinstance(scene.cluster, RelayedDaemons)
    silence_connections(scene, scene.cluster.links)


def silence_links_to_etcd(scene: Scene) -> None:
    assert isinstance(scene.cluster, RelayedDaemons)
    silence_connections(scene, scene.cluster.to_etcd)


Fault = Callable[[Scene], None]

CRASHES: list[Fault] = [kill_node, bounce_node, kill_rejoining_node, kill_two_nodes, second_failure,
                        pause_node, stutter, kill_everything]
COORDINATORS: list[Fault] = [kill_coordinator, pause_coordinator, kill_node_then_leader]
FOLDERS: list[Fault] = [wipe_folder, stale_folder, damage_log, damage_checkpoint]
# These need relays.
SILENCES: list[Fault] = [silence_clients, silence_links_to_coordinators, silence_links_to_etcd]
PARTITIONS: list[Fault] = [isolate_node, cut_node_from_coordinators, cut_between_nodes,
                           isolate_leader_with_node]
