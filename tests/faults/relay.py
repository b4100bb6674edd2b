"""Relays on loopback that can stop forwarding without closing anything, as a firewall may."""

import socket
import threading
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from tests.faults.daemons import Daemons
from tests.faults.network import HUB


class Flow:
    """One direction of a connection. While it is held, bytes and their end are kept back."""

    def __init__(self, source: socket.socket, sink: socket.socket,
                 renames: Mapping[bytes, bytes]) -> None:
        self.ended = False  # The sender has closed its end.
        self.forwards_end = True
        self._source, self._sink, self._renames = source, sink, renames
        self._lock = threading.Lock()
        self._held = False
        self._kept: list[bytes] = []

    def hold(self) -> None:
        self._held = True

    def release(self) -> None:
        self._held = False
        self._forward()

    def run(self) -> None:
        while not self.ended:
            try:
                data = self._source.recv(1 << 20)
            except OSError:
                data = b""
            for old, new in self._renames.items():
                data = data.replace(old, new)
            self._kept.append(data)
            self.ended = not data
            self._forward()

    def _forward(self) -> None:
        with self._lock:
            while self._kept and not self._held:
                with suppress(OSError):
                    if data := self._kept.pop(0):
                        self._sink.sendall(data)
                    elif self.forwards_end:
                        self._sink.shutdown(socket.SHUT_RDWR)


class Connection:
    def __init__(self, caller: socket.socket, server: socket.socket,
                 renames: Mapping[bytes, bytes]) -> None:
        self._sockets = (caller, server)
        for each in self._sockets:
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.requests = Flow(caller, server, {})
        self.replies = Flow(server, caller, renames)
        self._threads = [threading.Thread(target=flow.run, daemon=True)
                         for flow in (self.requests, self.replies)]
        for thread in self._threads:
            thread.start()

    def silence(self, requests: bool = True, replies: bool = True) -> None:
        if requests:
            self.requests.hold()
        if replies:
            self.replies.hold()

    def release(self) -> None:
        """What was kept back arrives after all."""
        self.requests.release()
        self.replies.release()

    def close_if_over(self) -> None:
        if not any(thread.is_alive() for thread in self._threads):
            self.close()

    def close(self) -> None:
        for each in self._sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
        for thread in self._threads:
            thread.join()
        for each in self._sockets:
            each.close()


class Relay:
    """Forwards to a port of loopback. `renames` are made in the bytes that the server sends."""

    def __init__(self, target: str, renames: Mapping[bytes, bytes]) -> None:
        self.connections: list[Connection] = []
        self._target = ("127.0.0.1", int(target.rpartition(":")[2]))
        self._renames = renames
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._thread = threading.Thread(target=self._accept, daemon=True)
        self._thread.start()

    def open_connections(self) -> list[Connection]:
        return [each for each in self.connections
                if not each.requests.ended and not each.replies.ended]

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._thread.join()
        self._listener.close()
        for connection in self.connections:
            connection.close()

    def _accept(self) -> None:
        while True:
            try:
                caller = self._listener.accept()[0]
            except OSError:
                return
            for connection in self.connections:
                connection.close_if_over()
            server = socket.socket()
            server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if server.connect_ex(self._target) == 0:
                self.connections.append(Connection(caller, server, self._renames))
            else:
                server.close()
                caller.close()


class RelayedDaemons(Daemons):
    """Clients reach every daemon through a relay, as nodes do coordinators, and those etcd.

    A node announces the address on which it listens. So the clients' relays to the coordinators
    replace each such address, in the status, by that of the node's relay, which is as long.
    """

    def __init__(self, settings: Mapping[str, object], nodes: int = 3,
                 coordinators: int = 1) -> None:
        super().__init__(settings, nodes, coordinators)
        self.relays = {node: Relay(self._address_of(node), {}) for node in self.nodes}
        renames = {self._address_of(node).encode(): relay.address.encode()
                   for node, relay in self.relays.items()}
        assert all(len(old) == len(new) for old, new in renames.items())
        self.relays |= {name: Relay(self._address_of(name), renames) for name in self.coordinators}
        self.client_address = ",".join(self.relays[name].address for name in self.coordinators)

        self.links = [Relay(self._address_of(name), {}) for name in self.coordinators]
        text = (self.dir / "cluster.toml").read_text()
        for name, link in zip(self.coordinators, self.links):
            text = text.replace(self._address_of(name), link.address)
        (self.dir / "nodes.toml").write_text(text)

        self.to_etcd = [Relay(self._address_of(HUB), {})] if coordinators > 1 else []
        for relay in self.to_etcd:
            config = self.dir / "cluster.toml"
            config.write_text(config.read_text().replace(self._address_of(HUB), relay.address))

    def config_of(self, daemon: str) -> Path:
        return self.dir / "nodes.toml" if daemon in self.nodes else super().config_of(daemon)

    def close(self) -> None:
        super().close()
        for relay in [*self.relays.values(), *self.links, *self.to_etcd]:
            relay.close()


def silence(relays: Iterable[Relay], requests: bool = True,
            replies: bool = True) -> list[Connection]:
    """Silences the connections that are open, and returns them. New ones work."""
    connections = [each for relay in relays for each in relay.open_connections()]
    for connection in connections:
        connection.silence(requests, replies)
    return connections
