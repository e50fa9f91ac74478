"""What the roster says about announcing: the pools' rules, the BGP peers, and each node's part in them."""

from collections.abc import Iterable, Iterator

from maglev.api.bgp import PeerSpec
from maglev.api.pool import PoolSpec
from maglev.base.addresses import AddressRange, Family, family_of, parse_address
from maglev.base.selector import LabelSelector
from maglev.protocol.announcing import Announcers
from maglev.protocol.roster import AnnouncedRanges, BgpPeer, Roster, RosterNode, Rule, Withdrawal
from maglev_operator.nodes.reports import NodeState
from maglev_operator.watch.cluster import WatchedCluster
from maglev_operator.watch.objects import WatchedNode

EXCLUDE_LABEL = "node.kubernetes.io/exclude-from-external-load-balancers"


def announced_ranges(
    cluster: WatchedCluster, held: Iterable[str], published: Roster
) -> tuple[AnnouncedRanges, ...]:
    """A service's address keeps its rules when its pool is deleted, narrowed or made invalid."""
    pools = [pool.spec for _, pool in sorted(cluster.pools.items.items()) if isinstance(pool.spec, PoolSpec)]
    entries = [entry for pool in pools for entry in _entries_of(pool)]
    if tuple(entries) == published.announced:
        return published.announced
    spans: list[AddressRange] = [span for pool in pools for span in pool.ranges]
    before = Announcers(published)
    kept: list[tuple[tuple[Rule, ...], list[str]]] = []
    for address in sorted(set(held)):
        parsed = parse_address(address)
        if (rules := before.rules_for(address)) and not any(parsed in span for span in spans):
            if not kept or kept[-1][0] != rules:
                kept.append((rules, []))
            kept[-1][1].append(address)
    return (*entries, *(AnnouncedRanges(addresses=tuple(listed), rules=rules) for rules, listed in kept))


def _entries_of(pool: PoolSpec) -> Iterator[AnnouncedRanges]:
    """If some announcement is for one IP family, each family's ranges are listed with their own rules."""
    is_split = any(each.ip_family for each in pool.announcements)
    for family in Family if is_split else (None,):
        addresses = tuple(text for text in pool.addresses if family in (None, family_of(text)))
        rules = tuple(Rule.of(each) for each in pool.announcements if each.ip_family in (None, family))
        if addresses and rules:
            yield AnnouncedRanges(addresses=addresses, rules=rules)


def bgp_peers(cluster: WatchedCluster, published: Roster) -> tuple[BgpPeer, ...]:
    """A refused edit leaves the last good spec in force."""
    before = published.peers_by_name
    return tuple(
        BgpPeer.of(name, peer.spec) if isinstance(peer.spec, PeerSpec) else before[name]
        for name, peer in sorted(cluster.bgp_peers.items.items())
        if isinstance(peer.spec, PeerSpec) or name in before
    )


def label_keys(announced: Iterable[AnnouncedRanges], peers: Iterable[BgpPeer]) -> set[str]:
    selectors: list[LabelSelector] = [rule.node_selector for entry in announced for rule in entry.rules]
    selectors += [peer.node_selector for peer in peers]
    return {
        key
        for selector in selectors
        for key in (*selector.match_labels, *(requirement.key for requirement in selector.match_expressions))
    }


def withdrawal_of(node: WatchedNode, *, ignore_exclude_label: bool) -> Withdrawal | None:
    if node.shutting_down:
        return Withdrawal.SHUTTING_DOWN
    if EXCLUDE_LABEL in node.labels and not ignore_exclude_label:
        return Withdrawal.EXCLUDED
    return Withdrawal.CORDONED if node.unschedulable else None


def is_impaired(state: NodeState | None, published: RosterNode | None) -> bool:
    """A node that the roster calls impaired stays so until it reports no problem, even to a new leader."""
    if state and state.is_answering and state.reading and not state.reading.report.problems:
        return False
    return bool(state and (state.silent or state.troubled)) or bool(published and published.impaired)
