"""Which zones a site serves, and which of its services get the name that they ask for."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from maglev.api import limits
from maglev.api.backendset import BackendSet, BackendState
from maglev.api.naming import DnsSpec
from maglev.api.options import Protocol
from maglev.api.zone import NAME_SERVERS_LABEL, ZoneSpec
from maglev.base.problems import Problem, Refused
from maglev.protocol.sites import Load, Offer
from maglev.steering.answers import is_reserved, services_per_site

_FIELD = "spec.dns.name"


def check_zone(zone: ZoneSpec, others: Mapping[str, ZoneSpec]) -> None:
    """Raises Refused if it cannot be served beside `others`, which are by name."""
    for name, other in others.items():
        if zone.holds(other.domain) or other.holds(zone.domain):
            message = f"overlaps {other.domain}, the domain of the zone {name}"
            raise Refused(Problem("DomainInUse", message, "spec.domain"))
    if len(others) >= limits.MAX_ZONES:
        raise Refused(Problem("LimitExceeded", f"a cluster serves at most {limits.MAX_ZONES} zones"))
    count = sum(len(region.clients) for each in (zone, *others.values()) for region in each.regions)
    if count > limits.MAX_CLIENT_PREFIXES:
        message = f"all zones would have {count} client prefixes; the limit is {limits.MAX_CLIENT_PREFIXES}"
        raise Refused(Problem("LimitExceeded", message, "spec.regions"))


@dataclass(frozen=True, slots=True)
class Applicant:
    namespace: str
    service: str
    dns: DnsSpec
    backend_set: BackendSet
    namespace_labels: Mapping[str, str]
    # When its namespace took the name, or else now.
    since: float
    # False if it cannot serve although it has an active backend.
    is_reachable: bool = True
    load: Load = field(default_factory=Load)

    @property
    def key(self) -> str:
        return f"{self.namespace}/{self.service}"


@dataclass(slots=True)
class Admission:
    # By domain.
    offers: dict[str, list[Offer]]
    # By the service's key.
    refusals: dict[str, Problem] = field(default_factory=dict)


def admit(
    zones: Iterable[ZoneSpec], applicants: Iterable[Applicant], owners: Mapping[str, str] | None = None
) -> Admission:
    """Applicants are served in their order. `owners` has the namespace of each name that any site serves."""
    registry = _NameRegistry(list(zones), dict(owners or {}))
    admission = Admission({zone.domain: [] for zone in registry.zones})
    for each in applicants:
        try:
            admission.offers[registry.grant(each).domain].append(_offer_of(each))
        except Refused as refusal:
            admission.refusals[each.key] = refusal.problems[0]
    return admission


@dataclass(slots=True)
class _NameRegistry:
    zones: list[ZoneSpec]
    owners: dict[str, str]
    by_namespace: Counter[str] = field(default_factory=Counter)
    by_name: Counter[str] = field(default_factory=Counter)
    total: int = 0

    def grant(self, applicant: Applicant) -> ZoneSpec:
        name, namespace = applicant.dns.name, applicant.namespace
        zone = next((each for each in self.zones if each.holds(name)), None)
        if zone is None:
            domains = ", ".join(sorted(each.domain for each in self.zones))
            hint = f"use a name in {domains}" if domains else "this site serves none"
            raise Refused(Problem("NameOutsideZone", f"{name} is in no MaglevZone: {hint}", _FIELD))
        if is_reserved(zone, name):
            message = f"names in {NAME_SERVERS_LABEL}.{zone.domain} are kept for the name servers"
            raise Refused(Problem("NameReserved", message, _FIELD))
        if not zone.namespace_selector.matches(applicant.namespace_labels):
            message = f"the namespaceSelector of the zone {zone.domain} leaves out the namespace {namespace}"
            raise Refused(Problem("NameNotAllowed", message, _FIELD))
        if self.owners.get(name, namespace) != namespace:
            raise Refused(Problem("NameInUse", f"{name} belongs to another namespace", _FIELD))
        for count, limit, whose in (
            (self.by_name[name], services_per_site(zone), "with this name in one site"),
            (
                self.by_namespace[namespace],
                limits.MAX_NAMED_SERVICES_PER_NAMESPACE,
                "with a name in a namespace",
            ),
            (self.total, limits.MAX_NAMED_SERVICES, "with a name in one site"),
        ):
            if count >= limit:
                raise Refused(Problem("LimitExceeded", f"there may be {limit} services {whose}", _FIELD))
        self.owners[name] = namespace
        self.by_name[name] += 1
        self.by_namespace[namespace] += 1
        self.total += 1
        return zone


def _offer_of(applicant: Applicant) -> Offer:
    dns, published = applicant.dns, applicant.backend_set
    open_ports = (each.port for each in published.ports if each.protocol is Protocol.TCP)
    # Every field has been checked, and a site may have thousands of these to make for one change.
    return Offer.model_construct(
        name=dns.name,
        namespace=applicant.namespace,
        service=applicant.service,
        since=applicant.since,
        addresses=published.addresses,
        healthy=applicant.is_reachable and any(b.state is BackendState.ACTIVE for b in published.backends),
        policy=dns.policy,
        weight=dns.weight,
        probe_port=None if published.source_ranges else next(open_ports, None),
        max_connections=dns.capacity.connections if dns.capacity else None,
        max_bit_rate=dns.capacity.bit_rate if dns.capacity else None,
        load=applicant.load,
    )
