"""Chooses an *exit node* for the replies of each layer 2 address whose clients this node has no link to.

A reply goes there as a bare frame, so it fits the link as it is, but the two nodes must share that link.
"""

from collections.abc import Iterable, Set

import xxhash

from maglev.api.pool import AnnouncementType
from maglev.protocol.announcing import Announcers
from maglev.protocol.roster import ClientLink, Rule
from maglev_agent.dataplane.nodes import Nodes, Peer
from maglev_agent.host.network import HostNetwork
from maglev_agent.reconcile.exits import ExitRoutes

# A rule, by its identity, and the subnets that hold an address.
_Way = tuple[int, frozenset[str]]


class ExitChoice:
    def __init__(self, nodes: Nodes, network: HostNetwork, routes: ExitRoutes) -> None:
        self._nodes = nodes
        self._network = network
        self._routes = routes
        # By address. None if other nodes have the link, but none that this one can send to.
        self._exits: dict[str, Peer | None] = {}

    def decide(
        self, addresses: Set[str], vips: Set[str], announcers: Announcers, down: Set[str], *, is_all: bool
    ) -> None:
        """`vips` are all the served ones of layer 2 pools. Unless `is_all`, only `addresses` have changed."""
        exits = {} if is_all else {vip: peer for vip, peer in self._exits.items() if vip not in addresses}
        is_exit = self._routes.is_exit and not is_all
        # Addresses of one subnet fare alike.
        choices: dict[_Way, list[Peer | None]] = {}
        for address in addresses & vips if announcers.follows_links else ():
            rule = next(it for it in announcers.rules_for(address) if it.type is AnnouncementType.L2)
            subnets = announcers.subnets_of(rule, address)
            if (way := (id(rule), subnets)) not in choices:
                is_exit |= any(_lacks(links, subnets) for links in announcers.links.values())
                is_needed = _lacks(self._network.client_links, subnets)
                choices[way] = self._choose(announcers, rule, address, down) if is_needed else []
            exits.update((address, peer) for peer in choices[way])
        self._exits = exits
        self._routes.use(exits, is_exit=is_exit)

    def _choose(self, announcers: Announcers, rule: Rule, address: str, down: Set[str]) -> list[Peer | None]:
        """Empty if no node has the link."""
        peers, subnets = self._nodes.peers, announcers.subnets_of(rule, address)
        able = [
            peers[name]
            for name, node in announcers.selected(rule, address).items()
            if name in peers and name not in down and not node.impaired
            if not _lacks(announcers.links.get(name, ()), subnets)
        ]
        beside = (peer for peer in able if self._network.is_on_link(peer.address))
        return [min(beside, key=self._score, default=None)] if able else []

    def _score(self, peer: Peer) -> int:
        """Spreads the nodes that need an exit over those that can be one."""
        return xxhash.xxh3_64_intdigest(f"{self._nodes.own_name} {peer.name}".encode())


def _lacks(links: Iterable[ClientLink], subnets: frozenset[str]) -> bool:
    """For an address outside all subnets, any link may be the one that leads to its clients."""
    if subnets:
        return all(link.down or subnets.isdisjoint(link.subnets) for link in links)
    return any(link.down for link in links)
