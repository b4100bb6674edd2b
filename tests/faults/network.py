"""Where daemons run: on loopback, or each in a network namespace of its own."""

from collections.abc import Sequence

from tests.faults.processes import Namespace

HUB = "hub"  # Clients and etcd run here, and are never cut off.


class Loopback:
    def address(self, host: str) -> str:
        return "127.0.0.1"

    def enter(self, host: str) -> list[str]:
        """What to put before a command to run it on the host."""
        return []

    def close(self) -> None:
        pass


class Namespaces(Loopback):
    """Hosts joined by veth pairs to a bridge in the hub. None reaches the machine's network."""

    def __init__(self, hosts: Sequence[str]) -> None:
        self._numbers = {host: number for number, host in enumerate([HUB, *hosts], start=1)}
        self._spaces: dict[str, Namespace] = {}
        self._cuts: list[tuple[str, str]] = []
        try:
            for host in self._numbers:
                self._add(host)
        except BaseException:
            self.close()
            raise

    @staticmethod
    def obstacle() -> str:
        """Why they cannot be made here, or nothing."""
        try:
            Namespaces(["probe"]).close()
        except OSError as error:
            return f"cannot make network namespaces: {error}"
        return ""

    def address(self, host: str) -> str:
        return f"198.51.100.{self._numbers[host]}"

    def enter(self, host: str) -> list[str]:
        return self._spaces[host].enter

    def cut(self, sender: str, receiver: str) -> None:
        """Packets in this direction go to a hardware address that nobody has: no error returns."""
        self._ip(sender, f"neigh replace {self.address(receiver)} lladdr 02:00:00:00:00:01 "
                         "dev eth0 nud permanent")
        self._cuts.append((sender, receiver))

    def heal(self) -> None:
        while self._cuts:
            sender, receiver = self._cuts.pop()
            self._ip(sender, f"neigh delete {self.address(receiver)} dev eth0")

    def close(self) -> None:
        for space in self._spaces.values():
            space.close()

    def _add(self, host: str) -> None:
        space = self._spaces[host] = Namespace("net")
        if host == HUB:
            self._ip(HUB, "link add name eth0 type bridge")
        else:
            port = f"port{self._numbers[host]}"
            self._ip(HUB, f"link add name {port} type veth peer name eth0 netns {space.pid}",
                     f"link set dev {port} master eth0 up")
        self._ip(host, f"address add {self.address(host)}/24 dev eth0", "link set dev eth0 up",
                 "link set dev lo up")

    def _ip(self, host: str, *commands: str) -> None:
        self._spaces[host].run("ip", "-batch", "-", text="\n".join(commands) + "\n")
