"""Works out what this node's speaker is to announce."""

from collections.abc import Mapping, Sequence
from collections.abc import Set as AbstractSet
from functools import lru_cache
from ipaddress import IPv4Address

import xxhash

from maglev.api.pool import AnnouncementType
from maglev.base.addresses import family_of, is_ipv6
from maglev.protocol.announcing import Announcers, Origins, prefix_for
from maglev.protocol.roster import BgpPeer, RosterNode, Rule
from maglev_agent.speaker.exchange import Attributes, Orders, SessionOrder

_NO_ATTRIBUTES = Attributes()


def orders_for(
    node: RosterNode, announcers: Announcers, served: Mapping[str, Origins], down: AbstractSet[str]
) -> Orders:
    """A node with nothing to announce keeps its sessions."""
    roster = announcers.roster
    peers = [peer for peer in roster.bgp_peers if peer.node_selector.matches(node.labels)]
    announced: dict[str, list[tuple[str, Rule]]] = {peer.name: [] for peer in peers}
    for address in sorted(served) if peers else ():
        for rule in announcers.rules_for(address):
            if rule.type is AnnouncementType.BGP and announcers.routes_from(
                node.name, rule, address, served[address], down
            ):
                for peer in announcers.peers_for(rule, address):
                    if peer.name in announced:
                        announced[peer.name].append((address, rule))
    sessions = tuple(
        # Validation would parse every prefix again, on each change.
        SessionOrder.model_construct(
            peer=_with_source(peer, node),
            prefixes=_prefixes(peer, announced[peer.name]),
            other_next_hop=_other_next_hop(peer, node),
            routes={},
        )
        for peer in peers
    )
    return Orders(router_id=_router_id(node), sessions=sessions)


def _prefixes(peer: BgpPeer, announced: Sequence[tuple[str, Rule]]) -> dict[str, Attributes]:
    """A route that several rules ask for has all their communities, and the highest preference."""
    prefixes: dict[str, Attributes] = {}
    for address, rule in announced:
        prefix = prefix_for(rule, address)
        known = prefixes.get(prefix, _NO_ATTRIBUTES)
        preferences = (each for each in (known.local_pref, rule.local_pref) if each is not None)
        prefixes[prefix] = _attributes(
            frozenset((*known.communities, *rule.communities, *peer.communities)),
            max(preferences, default=None),
        )
    return prefixes


@lru_cache(maxsize=1024)
def _attributes(communities: frozenset[str], local_pref: int | None) -> Attributes:
    """Cached, because thousands of routes share a few of these."""
    return Attributes(communities=tuple(sorted(communities)), local_pref=local_pref)


def _with_source(peer: BgpPeer, node: RosterNode) -> BgpPeer:
    """Multihop BFD needs to be told its own address."""
    if peer.source_address or not (peer.multihop and peer.bfd):
        return peer
    own = next((each for each in node.addresses if family_of(each) is peer.session_family), None)
    return peer.model_copy(update={"source_address": own, "bfd": own and peer.bfd})


def _other_next_hop(peer: BgpPeer, node: RosterNode) -> str | None:
    """A multihop session has no link on which BIRD could find an address of the other IP family."""
    if not (peer.multihop and peer.dual_stack):
        return None
    return next((each for each in node.addresses if family_of(each) is not peer.session_family), None)


def _router_id(node: RosterNode) -> int:
    ipv4 = next((address for address in node.addresses if not is_ipv6(address)), None)
    return int(IPv4Address(ipv4)) if ipv4 else xxhash.xxh32_intdigest(node.name.encode()) or 1
