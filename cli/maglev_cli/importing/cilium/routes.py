"""Which pools Cilium announces over a BGP session, and with what attributes."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from maglev.base.addresses import Family
from maglev.base.selector import LabelSelector
from maglev_cli.importing.coverage import SERVICE_NAME, SERVICE_NAMESPACE, covered_pools
from maglev_cli.importing.drafts import Draft, Spec, stated
from maglev_cli.importing.fields import Fields, one_of
from maglev_cli.importing.objects import Objects
from maglev_cli.importing.peers import families_carried
from maglev_cli.importing.selectors import read_selector, requirements

STAYS_WITH_CILIUM = "only Cilium can announce these, and most routers take one session from a node's address"

_MOST_PEERS_NAMED = 64
_WELL_KNOWN_COMMUNITIES = {
    "internet": "0:0",
    "planned-shut": "65535:0",
    "accept-own": "65535:1",
    "route-filter-translated-v4": "65535:2",
    "route-filter-v4": "65535:3",
    "route-filter-translated-v6": "65535:4",
    "route-filter-v6": "65535:5",
    "llgr-stale": "65535:6",
    "no-llgr": "65535:7",
    "blackhole": "65535:666",
    "no-export": "65535:65281",
    "no-advertise": "65535:65282",
    "no-export-subconfed": "65535:65283",
    "no-peer": "65535:65284",
}


@dataclass(frozen=True)
class Attributes:
    communities: tuple[str, ...] = ()
    local_pref: int | None = None

    def __or__(self, other: "Attributes") -> "Attributes":
        """A route that is asked for twice has the communities of both, and the higher preference."""
        preferences = (each for each in (self.local_pref, other.local_pref) if each is not None)
        return Attributes(
            tuple(sorted({*self.communities, *other.communities})), max(preferences, default=None)
        )


@dataclass(frozen=True)
class Routes:
    """For the addresses of one IP family in some pools."""

    pools: Sequence[str]
    family: Family
    attributes: Attributes = Attributes()
    aggregation_length: int | None = None


@dataclass
class Session:
    peer: Draft
    routes: list[Routes] = field(default_factory=list)


class RouteReader:
    def __init__(self, objects: Objects, pools: list[Draft]) -> None:
        self._pools = pools
        self._pool_labels = {each.name: each.labels for each in objects.of_kind("CiliumLoadBalancerIPPool")}
        self._services = [
            each
            for each in objects.of_kind("Service")
            if each.body.child("spec").raw("type") == "LoadBalancer"
        ]

    def pools_of_services(self, fields: Fields, key: str) -> list[str]:
        """The pools that are announced by the selector of Services under `key`."""
        if not self._pools:
            fields.warn(key, "there is no CiliumLoadBalancerIPPool to announce")
        tests = requirements(read_selector(fields.child(key)))
        for test in filter(self._stands_for_all, list(tests)):
            fields.note(key, f"the test of {test['key']} is taken to select every Service: none is left out")
            tests.remove(test)
        return [pool.name for pool in covered_pools(self._pools, [{"matchExpressions": tests}], fields, key)]

    def pools_labelled(self, selector: Spec, among: Iterable[str]) -> list[str]:
        matches = LabelSelector.parse(selector).matches
        return [name for name in among if matches(self._pool_labels[name])]

    def _stands_for_all(self, test: Spec) -> bool:
        """Cilium's manual selects every Service by NotIn, with a label that none has."""
        if test["operator"] != "NotIn" or test["key"] in (SERVICE_NAMESPACE, SERVICE_NAME):
            return False
        of_pools = (
            each for pool in self._pools for each in requirements(pool.spec.get("serviceSelector", {}))
        )
        keys_in_use = {each["key"] for each in of_pools}.union(*(each.labels for each in self._services))
        return test["key"] not in keys_in_use


def has_load_balancer_addresses(fields: Fields, key: str) -> bool:
    """`key` lists the kinds of a Service's addresses that Cilium is to announce."""
    kinds = fields.each(key, one_of("LoadBalancerIP", "ClusterIP", "ExternalIP")) or ["LoadBalancerIP"]
    if others := [each for each in kinds if each != "LoadBalancerIP"]:
        fields.warn(key, f"{' and '.join(others)} is not imported: {STAYS_WITH_CILIUM}")
    return "LoadBalancerIP" in kinds


def read_attributes(fields: Fields) -> Attributes:
    communities = fields.child("communities")
    listed = (
        *communities.each("standard", _standard_community),
        *communities.each("wellKnown", _well_known_community),
        *communities.each("large", str),
    )
    return Attributes(listed, fields.number("localPreference"))


def _standard_community(text: str) -> str:
    """It may be written as one number of 32 bits."""
    return "{}:{}".format(*divmod(int(text), 1 << 16)) if text.isdecimal() else text


def _well_known_community(name: str) -> str:
    if name not in _WELL_KNOWN_COMMUNITIES:
        raise ValueError(f"{name} is no well-known community, such as no-export")
    return _WELL_KNOWN_COMMUNITIES[name]


def announce_routes(sessions: Sequence[Session], pools: Sequence[Draft]) -> None:
    """Gives each pool its announcements. Peers that are sent the same share one."""
    by_name = {pool.name: pool for pool in pools}
    peers_sent: dict[tuple[str, tuple[tuple[str, object], ...]], list[str]] = defaultdict(list)
    for session in sessions:
        for name, routes in _routes_by_pool(session, by_name).items():
            if {each.family for each in routes} - families_carried(session.peer.spec):
                session.peer.spec["dualStack"] = True
            for announcement in _announcements(routes, by_name[name]):
                peers_sent[name, tuple(announcement.items())].append(session.peer.name)
    for (name, fields), peers in peers_sent.items():
        starts = range(0, len(peers), _MOST_PEERS_NAMED)
        lists = [[]] if len(peers) == len(sessions) else [peers[at : at + _MOST_PEERS_NAMED] for at in starts]
        by_name[name].announce([stated(type="BGP", peers=each, **dict(fields)) for each in lists])


def _routes_by_pool(session: Session, pools: dict[str, Draft]) -> dict[str, list[Routes]]:
    """With the attributes joined of those that ask for the same prefixes."""
    joined: dict[str, dict[tuple[Family, int | None], Routes]] = defaultdict(dict)
    for routes in session.routes:
        prefixes = routes.family, routes.aggregation_length
        for name in routes.pools:
            if routes.family in pools[name].families:
                earlier = joined[name].get(prefixes, routes)
                joined[name][prefixes] = replace(routes, attributes=earlier.attributes | routes.attributes)
    return {name: list(each.values()) for name, each in joined.items()}


def _announcements(routes: list[Routes], pool: Draft) -> Iterable[Spec]:
    families_of: dict[Attributes, list[Routes]] = defaultdict(list)
    for each in routes:
        families_of[each.attributes].append(each)
    for attributes, alike in families_of.items():
        is_whole_pool = sorted(each.family for each in alike) == sorted(pool.families)
        for together in [alike] if is_whole_pool else ([each] for each in alike):
            lengths = {each.family: each.aggregation_length for each in together}
            yield stated(
                ipFamily=None if is_whole_pool else together[0].family.value,
                communities=attributes.communities or None,
                localPref=attributes.local_pref,
                aggregationLength=lengths.get(Family.IPV4),
                aggregationLengthV6=lengths.get(Family.IPV6),
            )
