"""Faults that a client causes, by calling the procedures of buggy_plugin.cc under load."""

from concurrent.futures import ThreadPoolExecutor

from tests.cluster.cluster import BIN, wait_until
from tests.faults.daemons import PATIENCE_SECONDS
from tests.faults.faults import Fault, Scene
from tests.faults.processes import Dialogue

PLUGIN = BIN.parent / "tests" / "faults" / "buggy_plugin.so"


def open_shell(scene: Scene) -> Dialogue:
    """Its next call goes to a random partition."""
    shell = scene.cluster.converse(
        "caller", [*scene.cluster.SHELL, "--timeout", f"{PATIENCE_SECONDS}s"])
    shell.ask("table create t")
    for _ in range(scene.rng.randrange(len(scene.cluster.nodes))):
        shell.ask("call harmless")
    return shell


def crash_procedure(scene: Scene) -> None:
    cluster = scene.cluster
    name = scene.rng.choice(["null", "divide", "abort", "overflow_allocating", "declare.null",
                             "overflow_reading"])
    shells = [open_shell(scene) for _ in range(scene.rng.randint(1, 3))]
    logged = {daemon: len(cluster.log(daemon)) for daemon in cluster.all}
    with ThreadPoolExecutor(len(shells)) as callers:
        for reply in callers.map(lambda shell: shell.ask(f"call {name}"), shells):
            assert f'"{name}" is disabled' in reply.get("message", ""), reply

    def have_logged(words: str) -> list[str]:
        return [daemon for daemon in cluster.all if words in cluster.log(daemon)[logged[daemon]:]]

    # The node stays if a busy host has just had another one evicted.
    wait_until(lambda: have_logged("since the crash") or have_logged("stays despite"), "a verdict")
    for node in have_logged("since the crash")[:1]:  # The end of a second fails the next wait.
        assert cluster.wait_for_exit(node) == 1, f"{node} did not exit with a failure"
        scene.events["nodes ended by a procedure"] += 1
    scene.expect_commits()
    assert shells[0].ask(f"procedure enable {name}")["ok"]
    for shell in shells:
        shell.close()


def compute_for_long(scene: Scene) -> None:
    """Each call appends to a row of its own, and half the time a node dies meanwhile."""
    cluster = scene.cluster
    scene.events["long computations"] += 1
    gate = cluster.dir / f"gate-{scene.events['long computations']}"
    shells = {f"{gate.name}-{number}": open_shell(scene) for number in range(3)}
    with ThreadPoolExecutor(len(shells)) as callers:
        try:
            calls = [callers.submit(shell.ask, f"call slow {gate} {row}")
                     for row, shell in shells.items()]
            cluster.wait(lambda: list(cluster.dir.glob(f"{gate.name}.*")), "a call to begin")
            if scene.rng.random() < 0.5:
                cluster.kill(scene.any_node())
            scene.expect_commits()
        finally:
            gate.touch()
        for call, (row, shell) in zip(calls, shells.items()):
            assert call.result()["ok"], call.result()
            assert shell.ask(f"get t {row}")["value"] == "+", f"{row} was not written once"
            shell.close()


BUGGY_CALLS: list[Fault] = [crash_procedure, compute_for_long]
