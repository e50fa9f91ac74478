"""Which nodes announce an address. Agents act on this, and the operator explains it in status."""

from collections.abc import Iterable, Mapping
from collections.abc import Set as AbstractSet

import xxhash

from maglev.api.backendset import BackendSet, BackendState
from maglev.api.options import TrafficPolicy
from maglev.api.pool import AnnouncementType
from maglev.base.addresses import AddressRange, family_of, is_ipv6, parse_address, parse_network
from maglev.protocol.roster import BgpPeer, ClientLink, Roster, RosterNode, Rule, Withdrawal

# The nodes that an address may be announced from, by name. None stands for all.
Origins = frozenset[str] | None
# By the node's name.
Links = Mapping[str, tuple[ClientLink, ...]]
_Rank = tuple[bool, bool, bool, int, str]


def origins_of(backend_set: BackendSet) -> dict[str, Origins]:
    """The nodes that may announce each of a service's addresses.

    An address that no backend serves has none. BGP then withdraws it, so that another site can take it over.
    On layer 2 any node answers for it, so that its clients are refused at once.
    """
    origins: dict[str, Origins] = {}
    for address in backend_set.addresses:
        nodes_by_state: dict[BackendState, set[str | None]] = {}
        for backend in backend_set.backends:
            if any(is_ipv6(each) == is_ipv6(address) for each in backend.addresses):
                nodes_by_state.setdefault(backend.state, set()).add(backend.node)
        # Backends that were active may still have connections, which need the route.
        former = {*nodes_by_state.get(BackendState.DRAINING, ()), *nodes_by_state.get(BackendState.DOWN, ())}
        nodes = nodes_by_state.get(BackendState.ACTIVE) or former
        is_local = backend_set.external_traffic_policy is TrafficPolicy.LOCAL and None not in nodes
        origins[address] = frozenset(filter(None, nodes)) if is_local or not nodes else None
    return origins


def merge_origins(services: Iterable[Mapping[str, Origins]]) -> dict[str, Origins]:
    """A shared address is announced wherever one of its services would be: any node forwards for all."""
    merged: dict[str, Origins] = {}
    for origins in services:
        for address, nodes in origins.items():
            known = merged.get(address, nodes)
            merged[address] = None if known is None or nodes is None else known | nodes
    return merged


class Announcers:
    """Works out from one roster which nodes announce an address.

    In each method, `down` names the nodes that the caller knows to be dead.
    """

    def __init__(self, roster: Roster, newer_links: Links | None = None) -> None:
        self.roster = roster
        listed = {node.name: node.links for node in roster.nodes if node.links is not None}
        # All agents must choose alike, so links count only once every working agent goes by them.
        self.follows_links = bool(listed) and all(it.name in listed or it.impaired for it in roster.nodes)
        self.links = {**listed, **(newer_links or {})}
        self._ranges = [
            ([AddressRange.parse(text) for text in entry.addresses], entry.rules)
            for entry in roster.announced
        ]
        self._rules: dict[str, tuple[Rule, ...]] = {}
        self._selected: dict[tuple[int, bool], dict[str, RosterNode]] = {}
        self._subnets: dict[int, dict[str, AddressRange]] = {}
        self._reaching: dict[tuple[int, frozenset[str]], Links] = {}

    def rules_for(self, address: str) -> tuple[Rule, ...]:
        if address not in self._rules:
            parsed = parse_address(address)
            self._rules[address] = tuple(
                rule
                for spans, rules in self._ranges
                if any(parsed in span for span in spans)
                for rule in rules
            )
        return self._rules[address]

    def peers_for(self, rule: Rule, address: str) -> list[BgpPeer]:
        return [
            peer
            for peer in self.roster.bgp_peers
            if (not rule.peers or peer.name in rule.peers) and family_of(address) in peer.families
        ]

    def selected(self, rule: Rule, address: str) -> Mapping[str, RosterNode]:
        """The nodes that a rule of this roster selects. For BGP, one of its peers must select them too."""
        key = (id(rule), is_ipv6(address))
        if key not in self._selected:
            peers = self.peers_for(rule, address)
            self._selected[key] = {
                node.name: node
                for node in self.roster.nodes
                if rule.node_selector.matches(node.labels)
                and (
                    rule.type is AnnouncementType.L2
                    or any(peer.node_selector.matches(node.labels) for peer in peers)
                )
            }
        return self._selected[key]

    def subnets_of(self, rule: Rule, address: str) -> frozenset[str]:
        """Those that hold the address, of the links on which a layer 2 rule lets it be announced."""
        if id(rule) not in self._subnets:
            links = (link for each in self._allowed(rule, address).values() for link in each)
            texts = {subnet for link in links for subnet in link.subnets}
            self._subnets[id(rule)] = {text: AddressRange.parse(text) for text in texts}
        parsed = parse_address(address)
        return frozenset(text for text, span in self._subnets[id(rule)].items() if parsed in span)

    def links_to_clients(self, rule: Rule, address: str) -> Links:
        """The links in the address's subnet, up or down. If no node has one, it may be on any link."""
        subnets = self.subnets_of(rule, address)
        if (id(rule), subnets) not in self._reaching:
            self._reaching[id(rule), subnets] = {
                name: tuple(link for link in links if not subnets or not subnets.isdisjoint(link.subnets))
                for name, links in self._allowed(rule, address).items()
            }
        return self._reaching[id(rule), subnets]

    def _allowed(self, rule: Rule, address: str) -> Links:
        return {
            name: tuple(link for link in self.links.get(name, ()) if allows(rule, link.name, link.port))
            for name in self.selected(rule, address)
        }

    def routes_from(
        self, name: str, rule: Rule, address: str, origins: Origins, down: AbstractSet[str]
    ) -> bool:
        """Whether a node announces the address by a BGP rule."""
        node = self.selected(rule, address).get(name)
        if node is None or not _may_announce(node, origins):
            return False
        return node.withdrawal is None or not any(
            other.withdrawal is None and other.ready and not other.impaired
            for other in self.candidates(rule, address, origins, down)
        )

    def owner(self, address: str, origins: Origins, down: AbstractSet[str]) -> RosterNode | None:
        """The node that answers ARP and NDP. A node's coming or going moves only its own addresses."""
        best = min(self._ranked(address, origins or None, down), key=lambda each: each[0], default=None)
        return best and best[1]

    def owns(self, node: RosterNode, address: str, origins: Origins, down: AbstractSet[str]) -> bool:
        """Whether `owner` would return this node. Faster, since it stops at the first better candidate."""
        alone, origins = frozenset([node.name]), origins or None
        own = [
            rank for rank, _ in self._ranked(address, alone if origins is None else alone & origins, set())
        ]
        return bool(own) and all(min(own) <= rank for rank, _ in self._ranked(address, origins, down))

    def layer2_rules(self, node: RosterNode, address: str) -> list[Rule]:
        return [
            rule
            for rule in self.rules_for(address)
            if rule.type is AnnouncementType.L2 and node.name in self.selected(rule, address)
        ]

    def _ranked(
        self, address: str, origins: Origins, down: AbstractSet[str]
    ) -> Iterable[tuple[_Rank, RosterNode]]:
        for rule in self.rules_for(address):
            if rule.type is AnnouncementType.L2:
                links = self.links_to_clients(rule, address) if self.follows_links else None
                for node in self.candidates(rule, address, origins, down):
                    are_down = [False] if links is None else [link.down for link in links[node.name]]
                    if not all(are_down):
                        yield _rank(node, address, lacks_a_link=any(are_down)), node

    def candidates(
        self, rule: Rule, address: str, origins: Origins, down: AbstractSet[str]
    ) -> Iterable[RosterNode]:
        selected = self.selected(rule, address)
        for name in selected if origins is None else origins:
            if name in selected and name not in down and _may_announce(selected[name], origins):
                yield selected[name]


def prefix_for(rule: Rule, address: str) -> str:
    """What a BGP rule announces for an address."""
    length = rule.aggregation_length_v6 if is_ipv6(address) else rule.aggregation_length
    return str(parse_network(f"{address}/{length}")) if length else host_prefix(address)


def host_prefix(address: str) -> str:
    return f"{address}/{128 if is_ipv6(address) else 32}"


def allows(rule: Rule, *names: str | None) -> bool:
    """Whether a layer 2 rule lets a link answer. A bridge and its way out may be named by either."""
    return not rule.interfaces or any(name in rule.interfaces for name in names)


def _may_announce(node: RosterNode, origins: Origins) -> bool:
    return node.withdrawal in (None, Withdrawal.CORDONED) and (origins is None or node.name in origins)


def _rank(node: RosterNode, address: str, *, lacks_a_link: bool) -> _Rank:
    """The lowest rank owns the address. Never change it: agents of different versions must agree."""
    score = xxhash.xxh3_64_intdigest(f"{address} {node.name}".encode())
    return node.impaired, lacks_a_link, node.withdrawal is not None, score, node.name
