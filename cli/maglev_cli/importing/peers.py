"""What the BGP peers of all three balancers have in common."""

import re
from collections.abc import Sequence
from itertools import count

from maglev.api.bgp import PeerType
from maglev.base.addresses import Family, family_of
from maglev_cli.importing.drafts import Draft, Spec, stated
from maglev_cli.importing.fields import Fields
from maglev_cli.importing.selectors import without_overlap

BGP_PORT = 179


class PeerNames:
    """Gives out Kubernetes names, each of them once."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def take(self, wanted: str) -> str:
        plain = re.sub("[^a-z0-9]+", "-", wanted.lower())[:200].strip("-") or "peer"
        candidates = (plain if number == 1 else f"{plain}-{number}" for number in count(1))
        name = next(each for each in candidates if each not in self._taken)
        self._taken.add(name)
        return name


def families_carried(peer: Spec) -> set[Family]:
    if peer.get("dualStack") or peer.get("interface") or "address" not in peer:
        return set(Family)
    return {family_of(peer["address"])}


def timers(fields: Fields, keepalive_key: str, hold: int | None, keepalive: int | None) -> Spec:
    if keepalive and hold and 2 * keepalive > hold:
        fields.warn(keepalive_key, "is over half of the hold time, so a third of that is used")
        keepalive = None
    return stated(holdTimeSeconds=hold or None, keepaliveSeconds=keepalive or None)


def bfd(fields: Fields, intervals: tuple[tuple[str, int], tuple[str, int]], multiplier: int) -> Spec:
    """`intervals` has the key and the milliseconds of each direction."""
    (key, shorter), (_, longer) = sorted(intervals, key=lambda each: each[1])
    if shorter != longer:
        fields.warn(key, f"both directions have one interval: the longer, {longer} ms, is used")
    return {"intervalMilliseconds": longer, "multiplier": multiplier}


def router_as(fields: Fields, key: str, asn: int | None) -> Spec:
    """Cilium and kube-vip accept a router of any AS if its number is 0."""
    if asn:
        return {"asn": asn}
    fields.warn(key, "accepts any AS, and becomes `peerType: External`: for iBGP, set `asn` instead")
    return {"peerType": PeerType.EXTERNAL.value}


def note_internal(fields: Fields, key: str, peer: Spec) -> None:
    """The others let every iBGP session cross routers. Setting `multihop` would change the port of BFD."""
    is_internal = peer.get("peerType") == PeerType.INTERNAL or peer.get("asn", 0) == peer.get("localASN")
    if is_internal and not peer.get("multihop") and not peer.get("interface"):
        fields.note(key, "this is iBGP: if the router is on no link of the nodes, add `multihop: true`")


def peers_on_nodes(name: str, fields: Fields, key: str, peer: Spec, selectors: Sequence[Spec]) -> list[Draft]:
    """A peer has one selector. So a session from the nodes that match any of several takes several peers."""
    names = [name, *(f"{name}-{number}" for number in range(2, len(selectors) + 1))]
    if (apart := without_overlap(selectors)) is None:
        listed = ", ".join(names)
        fields.warn(
            key, f"a peer has one selector, so this becomes {listed}: no node should match two of them"
        )
    return [
        Draft(each, fields, peer | stated(nodeSelector=selector))
        for each, selector in zip(names, apart or selectors, strict=True)
    ]
