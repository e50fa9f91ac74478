"""The lab's hosts and nodes, as namespaces in a guest that are cabled by its network cards."""

import functools
import itertools
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from tests.guests.harness.forked_agent import ForkedAgent
from tests.guests.harness.guest import Guest
from tests.guests.harness.nics import hand_over
from tests.lab.harness.namespace import Namespace
from tests.lab.harness.node import Node
from tests.lab.harness.router import Router
from tests.lab.harness.servers import Server
from tests.lab.harness.waiting import Background

SECONDS_BETWEEN_POLLS = 1.0


class GuestHost(Namespace):
    """The test has no sockets and no paths in it. `guest.call(function, host.inside)` has."""

    def __init__(self, name: str, *, guest: Guest, driver: str = "virtio_net") -> None:
        self.name = name
        self.guest = guest
        self.driver = driver
        self.inside = guest.create(Namespace, name)
        # As the guest numbers it.
        self.pid = guest.call(getattr, self.inside, "pid")
        self._table_numbers = itertools.count()
        self._cables = ExitStack()

    def run(self, *command: object, stdin: str = "", check: bool = True) -> str:
        return self.inside.run(*command, stdin=stdin, check=check)

    def spawn(self, *command: object, **options: Any) -> Any:
        """The options must be picklable. What the program prints goes to the guest's console."""
        return self.guest.create(Namespace.spawn, self.inside, *command, **options)

    def sysctl(self, values: dict[str, object]) -> None:
        self.inside.sysctl(values)

    def new_host(self, name: str) -> "GuestHost":
        return GuestHost(name, guest=self.guest)

    def connect_to(self, router: Namespace, port: str, mtu: int, device: str = "eth0") -> None:
        """Takes a free card as `device`. Its tap becomes `port` of a host outside the guest."""
        nic, chassis = self.guest.take_nic(self.driver), self.guest.chassis
        self._cables.callback(self.guest.free_nics.insert, 0, nic)
        self.guest.call(hand_over, nic, self.inside, device, mtu)
        chassis.ip(f"link set {nic.tap} netns {router.pid} name {port} mtu {mtu} up")
        # A tap would end with the router.
        self._cables.callback(router.ip, f"link set {port} netns {chassis.pid} name {nic.tap}")

    def enter(self) -> None:
        raise TypeError(f"{self} is in a guest, which this process cannot enter")

    def close(self) -> None:
        with self._cables:
            self.inside.close()


class GuestServer:
    def __init__(self, name: str, guest: Guest) -> None:
        self._inside = guest.create(Server, name, guest.background)

    def listen(self, host: GuestHost, addresses: tuple[str, ...], port: int) -> None:
        self._inside.listen(host.inside, addresses, port)

    def close(self) -> None:
        self._inside.close()


class GuestNode(Node, GuestHost):
    def __init__(
        self, name: str, number: int, router: Router, _directory: Path, *, guest: Guest, **options: Any
    ) -> None:
        directory = Path(tempfile.mkdtemp(dir=guest.shared))
        super().__init__(name, number, router, directory, guest=guest, **options)
        own = Path("/run", directory.name)
        self.run("mkdir", own)
        self.settings |= {"inspection_socket": own / "agent.sock", "state_path": own / "bgp"}
        self._polled_at = 0.0

    def new_server(self, name: str, background: Background) -> Any:
        return GuestServer(name, self.guest)

    def start_agent(self, **settings: object) -> None:
        assert self.agent is None
        variables = {name: value for name, value in self.environment(settings).items() if "MAGLEV_" in name}
        self.log_file.touch()
        self.agent = self.guest.create(ForkedAgent, self.inside, self.view_file, self.log_file, variables)

    def assert_agent_lives(self) -> None:
        """Asking as often as the lab does would leave the guest no time for anything else."""
        if time.monotonic() - self._polled_at > SECONDS_BETWEEN_POLLS:
            super().assert_agent_lives()
            self._polled_at = time.monotonic()

    def agent_listens(self) -> bool:
        return self.guest.call(Node.agent_listens, self.inside)

    def avoids_a_node(self) -> bool:
        return self.guest.call(Node.avoids_a_node, self.inside)

    def http(self, *request: Any, **options: Any) -> tuple[int, str]:
        return self.guest.call(Node.http, self.inside, *request, **options)

    def close(self) -> None:
        with ExitStack() as stack:
            stack.callback(super().close)
            if self.agent:
                self.stop_agent()


def node_in(guest: Guest, driver: str = "virtio_net") -> Callable[..., GuestNode]:
    """An entry for a lab's `nodes`. Its eth0 is a card of that driver."""
    return functools.partial(GuestNode, guest=guest, driver=driver)
