"""Which nodes announce an address. Agents act on this, and the operator explains it in status."""

from collections.abc import Iterable, Mapping, Sequence
from collections.abc import Set as AbstractSet

import xxhash

from maglev.api.backendset import BackendSet, BackendState
from maglev.api.options import TrafficPolicy
from maglev.api.pool import AnnouncementType
from maglev.base.addresses import AddressRange, family_of, is_ipv6, parse_address, parse_network
from maglev.protocol.roster import BgpPeer, Roster, RosterNode, Rule, Withdrawal

# The nodes that an address may be announced from, by name. None stands for all.
Origins = frozenset[str] | None


def origins_of(backend_set: BackendSet) -> dict[str, Origins]:
    """The nodes that may announce each of a service's addresses.

    An address that no backend serves is left out, so that another site can take it over.
    """
    origins: dict[str, Origins] = {}
    for address in backend_set.addresses:
        nodes_by_state: dict[BackendState, set[str | None]] = {}
        for backend in backend_set.backends:
            if any(is_ipv6(each) == is_ipv6(address) for each in backend.addresses):
                nodes_by_state.setdefault(backend.state, set()).add(backend.node)
        # Backends that were active may still have connections, which need the route.
        former = {*nodes_by_state.get(BackendState.DRAINING, ()), *nodes_by_state.get(BackendState.DOWN, ())}
        if nodes := nodes_by_state.get(BackendState.ACTIVE) or former:
            is_local = backend_set.external_traffic_policy is TrafficPolicy.LOCAL and None not in nodes
            origins[address] = frozenset(filter(None, nodes)) if is_local else None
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

    def __init__(self, roster: Roster) -> None:
        self.roster = roster
        self._ranges = [
            ([AddressRange.parse(text) for text in entry.addresses], entry.rules)
            for entry in roster.announced
        ]
        self._rules: dict[str, tuple[Rule, ...]] = {}
        self._selected: dict[tuple[int, bool], dict[str, RosterNode]] = {}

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

    def routes_from(
        self, name: str, rule: Rule, address: str, origins: Origins, down: AbstractSet[str]
    ) -> bool:
        """Whether a node announces the address by a BGP rule."""
        node = self.selected(rule, address).get(name)
        if node is None or not _may_announce(node, origins):
            return False
        return node.withdrawal is None or not any(
            other.withdrawal is None and other.ready and not other.impaired
            for other in self._candidates(rule, address, origins, down)
        )

    def owner(self, address: str, origins: Origins, down: AbstractSet[str]) -> RosterNode | None:
        """The node that answers ARP and NDP. A node's coming or going moves only its own addresses."""
        candidates = self._layer2_candidates(address, origins, down)
        return min(candidates, key=lambda node: _rank(node, address), default=None)

    def owns(self, node: RosterNode, address: str, origins: Origins, down: AbstractSet[str]) -> bool:
        """Whether `owner` would return this node. Faster, since it stops at the first better candidate."""
        if not _may_announce(node, origins) or not self.layer2_rules(node, address):
            return False
        rank = _rank(node, address)
        return all(rank <= _rank(other, address) for other in self._layer2_candidates(address, origins, down))

    def layer2_rules(self, node: RosterNode, address: str) -> list[Rule]:
        return [
            rule
            for rule in self.rules_for(address)
            if rule.type is AnnouncementType.L2 and node.name in self.selected(rule, address)
        ]

    def _layer2_candidates(
        self, address: str, origins: Origins, down: AbstractSet[str]
    ) -> Iterable[RosterNode]:
        for rule in self.rules_for(address):
            if rule.type is AnnouncementType.L2:
                yield from self._candidates(rule, address, origins, down)

    def _candidates(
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


def answers_on(rules: Sequence[Rule], uplink: str, bridge: str | None) -> bool:
    """An uplink that is a bridge's port may be named by either."""
    return any(
        not rule.interfaces or uplink in rule.interfaces or bridge in rule.interfaces for rule in rules
    )


def _may_announce(node: RosterNode, origins: Origins) -> bool:
    return node.withdrawal in (None, Withdrawal.CORDONED) and (origins is None or node.name in origins)


def _rank(node: RosterNode, address: str) -> tuple[bool, bool, int, str]:
    """The lowest rank owns the address. Never change it: agents of different versions must agree."""
    score = xxhash.xxh3_64_intdigest(f"{address} {node.name}".encode())
    return node.impaired, node.withdrawal is not None, score, node.name
