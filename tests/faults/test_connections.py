"""Connections that fall silent, and more connections than a daemon has files for."""

import os
import resource
import signal
import socket
import threading
import unittest
from contextlib import ExitStack, suppress

from tests.cluster.cluster import Cluster, is_running, wait_until
from tests.faults.relay import RelayedDaemons, silence
from tests.monitor.test_metrics import scrape

# What an HTTP/2 client says first: the preface and its settings.
HTTP2_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes([0, 0, 0, 4, 0, 0, 0, 0, 0])


class SilentConnections(unittest.TestCase):
    def test_they_are_replaced_and_freed_and_others_are_kept(self):
        """One cluster serves for all, so that the nodes' wait to free them costs no more time."""
        self.cluster = self.enterContext(
            RelayedDaemons({"fabric": "tcp", "failure_timeout": "60s", "partitions": 2}, nodes=2))
        self.cluster.revive()
        self.to_nodes = [self.cluster.relays[node] for node in self.cluster.nodes]
        # Its timeout is less than a node takes to end a silent connection by itself.
        self.shell = self.cluster.converse("user", [*self.cluster.SHELL, "--timeout", "12s"])
        self.expect("table create t")
        self.keys = ["a", "b", "c", "d", "e", "f", "g", "h"]
        self.rounds = 0
        self.add_to_each_key()

        dead = self.lose_the_replies_of_calls_that_ran()
        self.lose_calls_that_arrive_late()
        self.lose_the_links_to_the_coordinator()
        self.keep_the_connections_of_a_long_call_and_a_paused_node()

        self.cluster.wait(lambda: all(each.replies.ended for each in dead), "the nodes to hang up")
        for key in self.keys:
            self.assertEqual(self.expect(f"get t {key}")["value"], str(self.rounds))

    def expect(self, line):
        reply = self.shell.ask(line)
        self.assertTrue(reply["ok"], reply)
        return reply

    def add_to_each_key(self):
        self.rounds += 1
        for key in self.keys:
            self.expect(f"add t {key} 1")

    def lose_the_replies_of_calls_that_ran(self):
        """The client's hanging up is lost too, so that the node must notice by itself."""
        dead = silence(self.to_nodes[:1], requests=False)
        self.assertEqual(len(dead), 1)
        dead[0].requests.forwards_end = False
        self.add_to_each_key()
        self.assertTrue(dead[0].requests.ended)
        return dead

    def lose_calls_that_arrive_late(self):
        self.expect("status")
        late = silence([self.to_nodes[1], self.cluster.relays["coordinator-1"]])
        self.expect("status")
        self.add_to_each_key()
        for connection in late:
            connection.release()

    def lose_the_links_to_the_coordinator(self):
        before = self.cluster.wait_until_healthy()
        lost = silence(self.cluster.links)
        self.assertEqual(len(lost), 2)
        # A node hangs up the old connection once it has heard the coordinator on the new.
        self.cluster.wait(lambda: all(each.requests.ended for each in lost), "new links")
        for connection in lost:
            connection.release()
        self.add_to_each_key()
        self.assertEqual(self.cluster.wait_until_healthy()["view"], before["view"])
        self.assertIn("moving to a new connection", self.cluster.log("node-1"))

    def keep_the_connections_of_a_long_call_and_a_paused_node(self):
        """No epoch commits during a pause. So the first key's node is paused, or its call long."""
        kept = [each for relay in self.to_nodes for each in relay.open_connections()]
        self.assertEqual(len(kept), 2)
        for node in self.cluster.nodes:
            self.cluster.send(signal.SIGSTOP, node)
            waking = threading.Timer(3.5, self.cluster.send, [signal.SIGCONT, node])
            waking.start()
            self.addCleanup(waking.cancel)
            self.add_to_each_key()
        self.assertEqual([each.requests.ended for each in kept], [False, False])


class TooManyConnections(unittest.TestCase):
    FILES = 256
    FLOOD = 240

    def setUp(self):
        self.cluster = Cluster.for_test(self).up(
            "--fabric", "tcp", "--set", "checkpoint_log_bytes=64KiB",
            "--set", "failure_timeout=60s")
        self.pids = self.cluster.pids()
        for daemon in ("node-1", "coordinator-1"):
            resource.prlimit(self.pids[daemon], resource.RLIMIT_NOFILE, (self.FILES, self.FILES))
        own = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (own, own))
        self.coordinator, self.page, self.node, self.fabric, self.metrics = (
            self.cluster.port + offset for offset in range(5))
        self.flood = self.enterContext(ExitStack())

    def connect(self, port, greeting=b""):
        sockets = []
        for _ in range(self.FLOOD):
            sockets.append(self.flood.enter_context(socket.create_connection(("127.0.0.1", port))))
            with suppress(OSError):
                sockets[-1].sendall(greeting)
        wait_until(lambda: sum(map(is_closed, sockets)) >= self.FLOOD // 4, "refusals")

    def warns_after_a_refusal(self):
        """The port is filled again if the node has meanwhile closed connections as dead."""
        warnings = [(each["kind"], each["node"]) for each in self.cluster.status()["warnings"]]
        if ("refusing_connections", 1) in warnings:
            return True
        with suppress(OSError):
            self.flood.enter_context(
                socket.create_connection(("127.0.0.1", self.node))).sendall(HTTP2_GREETING)
        return False

    def write_until_a_checkpoint(self, shell):
        folder = self.cluster.dir / "node-1" / "checkpoints"
        before = set(folder.glob("*.checkpoint"))

        def has_checkpointed():
            for key in range(12):
                value = os.urandom(4000).hex()  # Only bytes that change are logged.
                self.assertEqual(shell.ask(f"put t {key} {value}"), {"ok": True})
            return set(folder.glob("*.checkpoint")) - before
        wait_until(has_checkpointed, "a checkpoint")

    def test_the_surplus_is_refused_and_the_daemons_go_on(self):
        self.cluster.script("table create t")
        for port in (self.coordinator, self.page, self.node, self.fabric, self.metrics):
            self.connect(port)
        with self.cluster.shell() as shell:  # Connections that say nothing keep nobody out.
            self.write_until_a_checkpoint(shell)

            self.connect(self.node, HTTP2_GREETING)
            wait_until(self.warns_after_a_refusal, "a warning")
            self.write_until_a_checkpoint(shell)
            self.assertGreater(
                scrape(self.metrics)['tactus_connections_refused_total{port="grpc"}'], self.FLOOD)
            self.assertIn("limit of 256 open files", self.cluster.log("node-1"))

            os.kill(self.pids["node-3"], signal.SIGKILL)
            wait_until(lambda: not is_running(self.pids["node-3"]), "node 3 to end")
            self.write_until_a_checkpoint(shell)
            self.cluster.up()

            self.connect(self.coordinator, HTTP2_GREETING)
            self.connect(self.metrics, b"GET /met")
            self.write_until_a_checkpoint(shell)

        self.flood.close()
        wait_until(lambda: self.cluster.attempt("status").returncode == 0, "the coordinator")
        self.assertEqual(len(self.cluster.script('scan t "" ""')[0]["rows"]), 12)
        wait_until(lambda: len(os.listdir(f"/proc/{self.pids['node-1']}/fd")) < 80, "free files")
        self.assertEqual(scrape(self.metrics)["process_max_fds"], self.FILES)
        after = self.cluster.pids()
        for daemon in ("node-1", "coordinator-1"):
            self.assertEqual(after[daemon], self.pids[daemon])
            self.assertNotIn("Too many open files", self.cluster.log(daemon))


def is_closed(connection):
    try:
        while connection.recv(4096, socket.MSG_DONTWAIT):
            pass
    except BlockingIOError:
        return False
    except ConnectionError:
        pass
    return True


if __name__ == "__main__":
    unittest.main()
