"""Has the replies of some VIPs leave by other nodes, and this node pass on theirs."""

import asyncio
import socket
from collections.abc import Callable, Mapping

from maglev.base.addresses import is_ipv6
from maglev.base.waiting import wait_at_most
from maglev_agent.attach.attachments import Attachments
from maglev_agent.dataplane.nodes import Peer
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.desired.latest import Latest
from maglev_agent.host import last_resort
from maglev_agent.host.network import HostNetwork

# A network manager may remove rules and routes that it did not make.
AGAIN_SECONDS = 5.0


class ExitRoutes:
    def __init__(
        self,
        plane: DataPlane,
        latest: Latest,
        network: HostNetwork,
        attachments: Attachments,
        rewrite_firewall: Callable[[], None],
    ) -> None:
        # The VIPs whose replies need an exit node, and have none.
        self.stranded: set[str] = set()
        self._plane = plane
        self._latest = latest
        self._network = network
        self._attachments = attachments
        self._rewrite_firewall = rewrite_firewall
        # None until the first choice. What the last agent has left stays until then.
        self._gateways: dict[socket.AddressFamily, str] | None = None
        self._changed = asyncio.Event()

    @property
    def is_exit(self) -> bool:
        return bool(self._plane.settings["is_exit_node"])

    def use(self, exits: Mapping[str, Peer | None], *, is_exit: bool) -> None:
        self._plane.settings["is_exit_node"] = is_exit
        if self._attachments.use_exits({vip: peer.number for vip, peer in exits.items() if peer}):
            self._rewrite_firewall()
        names = {peer.name for peer in exits.values() if peer}
        addresses = (
            it for node in self._latest.wanted.roster.nodes if node.name in names for it in node.addresses
        )
        gateways = {_family(address): address for address in addresses if self._network.is_on_link(address)}
        if gateways != self._gateways:
            self._gateways = gateways
            self._changed.set()
        has_dead_link = any(link.down for link in self._network.client_links)
        self.stranded = {
            vip for vip, peer in exits.items() if not peer or (has_dead_link and _family(vip) not in gateways)
        }

    async def run(self) -> None:
        while True:
            await wait_at_most(self._changed, AGAIN_SECONDS if self._gateways else None)
            self._changed.clear()
            await last_resort.route_by(self._gateways or {})


def _family(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if is_ipv6(address) else socket.AF_INET
