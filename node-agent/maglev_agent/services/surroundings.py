"""Which pods are near this node. That decides only where new flows start, so nodes need not agree."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

from maglev.api.backendset import BackendSet
from maglev.api.options import Forwarding, Locality, TrafficPolicy
from maglev.api.pool import AnnouncementType
from maglev.protocol.announcing import Announcers
from maglev.protocol.roster import AnnouncedRanges, Roster
from maglev.tables.frontend import Frontend


@dataclass(frozen=True)
class Surroundings:
    own_name: str = ""
    # The nodes of this node's zone. Empty if it has none.
    zone: frozenset[str] = frozenset()
    announced: tuple[AnnouncedRanges, ...] = ()

    @classmethod
    def of(cls, roster: Roster, own_name: str) -> Self:
        zone = next((node.zone for node in roster.nodes if node.name == own_name), None)
        in_zone = frozenset(node.name for node in roster.nodes if zone and node.zone == zone)
        return cls(own_name, in_zone, roster.announced)

    def preferred_nodes(self, spec: BackendSet, frontend: Frontend) -> frozenset[str]:
        """The nearest that have an active backend. Empty if this node is to prefer none."""
        if not may_prefer_near(spec):
            return frozenset()
        # An outside host makes no claims, so every ingress node must choose alike for its flows.
        if spec.forwarding is not Forwarding.NAT and spec.has_outside_host:
            return frozenset()
        active = {target.backend.node for target in frontend.targets if target.share}
        circles = {Locality.NODE: (frozenset([self.own_name]), self.zone), Locality.ZONE: (self.zone,)}
        locality = spec.locality or self._locality_for_local_policy(frontend.address)
        nearest = next((each for each in circles.get(locality, ()) if each & active), frozenset())
        return frozenset() if active <= nearest else nearest

    def _locality_for_local_policy(self, address: str) -> Locality:
        """Only BGP brings traffic to every node that has a pod. Otherwise some pods would idle."""
        ways = {rule.type for rule in self._announcers.rules_for(address)}
        return Locality.NODE if ways == {AnnouncementType.BGP} else Locality.ANY

    @cached_property
    def _announcers(self) -> Announcers:
        return Announcers(Roster(announced=self.announced))


def may_prefer_near(spec: BackendSet) -> bool:
    return spec.locality is not None or spec.external_traffic_policy is TrafficPolicy.LOCAL
