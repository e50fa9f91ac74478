"""A second network with no router, on which the VIPs' ranges are the subnets."""

import json
from collections.abc import Iterable

from tests.lab.harness.client import Client
from tests.lab.harness.lab import Lab
from tests.lab.harness.namespace import Namespace
from tests.lab.harness.node import Node
from tests.lab.harness.router import VIP_RANGES, Port, Router


class Segment(Router):
    """Its switch. Each node gets an eth1 on it, and `client` has no other link."""

    def __init__(self, lab: Lab, nodes: Iterable[Node]) -> None:
        super().__init__(lab.router.mtu)
        lab.cleanup.callback(self.close)
        self.ip("address flush dev br0")
        lab.router.ip(*(f"route delete {prefix}" for prefix in VIP_RANGES))
        self._nodes = {}
        for node in nodes:
            self._join(node, "eth1", 200 + node.number)
            self._nodes[node.run("cat", "/sys/class/net/eth1/address").strip()] = node
        self.client = Client("neighbour", self)
        lab.cleanup.callback(self.client.close)
        # Only an announcement can then correct the client's cache.
        for family in ("ipv4", "ipv6"):
            self.client.sysctl({f"net.{family}.neigh.eth0.delay_first_probe_time": 600})

    def plug(self, host: Namespace, *, routed: bool, mtu: int | None = None) -> Port:
        return Port(f"to-{host.name}", self._join(host, "eth0", 254), ("", ""))

    def set_link(self, node: Node, *, up: bool) -> None:
        self.ip(f"link set to-{node.name} {'up' if up else 'down'}")

    def cached(self, vip: str) -> Node | None:
        """The node to which the client sends that address's packets."""
        entries = json.loads(self.client.run("ip", "--json", "neighbour", "show", vip))
        return self._nodes.get(entries[0].get("lladdr")) if entries else None

    def _join(self, host: Namespace, device: str, number: int) -> tuple[str, str]:
        addresses = (f"203.0.113.{number}", f"2001:db8:f::{number}")
        self.ip(f"link add to-{host.name} up master br0 type veth peer name {device} netns {host.pid}")
        host.ip(
            f"link set {device} up",
            f"address add {addresses[0]}/24 dev {device}",
            f"address add {addresses[1]}/64 dev {device} nodad",
        )
        return addresses
