"""Makes this site's reports from the services that ask for a name."""

import time
from collections.abc import Mapping

from maglev.api.backendset import BackendState
from maglev.api.naming import DnsSpec, Policy
from maglev.api.service import ServiceSpec
from maglev.api.status import ConditionType, NameState, NameStatus
from maglev.api.zone import ZoneSpec
from maglev.protocol.sites import Load, Offer, OwnReports, SiteReport
from maglev.steering.admission import Applicant, admit
from maglev_kube.store import Store
from maglev_operator.nodes.lifecycle import tally
from maglev_operator.nodes.reports import Reports
from maglev_operator.status import conditions
from maglev_operator.status.writer import NameOutcome
from maglev_operator.watch.cluster import WatchedCluster
from maglev_operator.watch.objects import PublishedSet, WatchedService, parse_spec
from maglev_operator.zones.loads import LoadMeter

_NO_LOAD = Load()


class Names:
    def __init__(
        self, cluster: WatchedCluster, sets: Store[PublishedSet], reports: Reports, site: str | None
    ) -> None:
        # By the service's key, from the spec that is in force.
        self.asked: dict[str, DnsSpec] = {}
        self._cluster = cluster
        self._sets = sets
        self._reports = reports
        self._site = site
        self._meters: dict[str, LoadMeter] = {}

    def note_set(self, key: str, before: PublishedSet | None, published: PublishedSet | None) -> bool:
        """Returns whether it bears on a name."""
        text = (published and published.accepted_spec) or ""
        spec = parse_spec(text) if '"dns"' in text else None
        if isinstance(spec, ServiceSpec) and spec.dns:
            asked, self.asked[key] = self.asked.get(key), spec.dns
            return asked != spec.dns or self.is_checked(key) or _gist(before) != _gist(published)
        self._meters.pop(key, None)
        return self.asked.pop(key, None) is not None

    def is_checked(self, key: str) -> bool:
        spec = self._sets.items[key].spec if key in self.asked else None
        return spec is not None and spec.health_check is not None

    def measure(self, zones: Mapping[str, ZoneSpec]) -> bool:
        """Returns whether any load has changed."""
        changed = False
        for key, meter in self._meters.items():
            dns, before = self.asked[key], meter.load
            ttl = next((zone.ttl_seconds for zone in zones.values() if zone.holds(dns.name)), None)
            if ttl and meter.is_due(ttl):
                nodes = self._reports.nodes
                meter.step(dns.capacity, ttl, tally(key, self._sets.items[key], nodes), nodes)
                changed |= meter.load != before
        return changed

    def draft(
        self, zones: Mapping[str, ZoneSpec], before: OwnReports, owners: Mapping[str, str]
    ) -> tuple[OwnReports, dict[str, NameOutcome]]:
        """The reports, and what became of each service. `owners` is as for `admit`."""
        offered = {_key(each): each for report in before.reports.values() for each in report.offers}
        admission = admit(zones.values(), self._applicants(offered), owners)
        outcomes = {
            key: NameOutcome(NameStatus(name=self.asked[key].name, state=NameState.REFUSED), (problem,))
            for key, problem in admission.refusals.items()
        }
        reports = {}
        for zone in zones.values():
            site, old = zone.site(self._site), before.reports.get(zone.domain)
            offers = tuple(sorted(admission.offers[zone.domain], key=_key))
            report = SiteReport(
                serial=old.serial if old else 0,
                zone_digest=zone.digest,
                drained=bool(site and site.drain),
                offers=offers,
            )
            # By the clock, so that it also grows when the ConfigMap was lost.
            serial = max(report.serial + 1, time.time_ns() // 1_000_000)
            reports[zone.domain] = (
                old if old and old == report else report.model_copy(update={"serial": serial})
            )
            outcomes |= {_key(each): NameOutcome(_status_of(each, report.drained)) for each in offers}
        return OwnReports(reports=reports), outcomes

    def _applicants(self, offered: Mapping[str, Offer]) -> list[Applicant]:
        """Those that have their name come first, then the older."""
        held = {(each.namespace, each.name): each.since for each in offered.values()}
        now, found = round(time.time(), 3), []
        for key, dns in self.asked.items():
            service, published = self._cluster.maglev_services.items.get(key), self._sets.items[key]
            if service is None or published.spec is None:
                continue
            old = offered.get(key)
            if dns.capacity is None and dns.policy is Policy.NEAREST:
                self._meters.pop(key, None)
            elif key not in self._meters:
                self._meters[key] = LoadMeter(old.load if old else _NO_LOAD)
            applicant = Applicant(
                namespace=service.namespace,
                service=service.name,
                dns=dns,
                backend_set=published.spec,
                namespace_labels=self._cluster.namespaces.items.get(service.namespace, {}),
                since=held.get((service.namespace, dns.name), now),
                is_reachable=is_worth_giving(service) and self._passes_checks(key, published),
                load=self._meters[key].load if key in self._meters else _NO_LOAD,
            )
            found.append(((not (old and old.name == dns.name), service.created, key), applicant))
        return [applicant for _, applicant in sorted(found, key=lambda each: each[0])]

    def _passes_checks(self, key: str, published: PublishedSet) -> bool:
        """When all backends fail their check, a site still tries them. Another site is better."""
        if published.spec is None or published.spec.health_check is None:
            return True
        said = tally(key, published, self._reports.nodes)
        active = (said.get(each.id) for each in published.spec.backends if each.state is BackendState.ACTIVE)
        return any(
            not by_node or any(it.healthy is not False for it in by_node.values()) for by_node in active
        )


def _gist(published: PublishedSet | None) -> object:
    """What an offer takes from a backend set. Most changes of pods leave it as it is."""
    if published is None or (spec := published.spec) is None:
        return None
    has_active = any(each.state is BackendState.ACTIVE for each in spec.backends)
    return spec.addresses, spec.ports, spec.source_ranges, spec.health_check, has_active


def is_worth_giving(service: WatchedService) -> bool:
    """Whether it is announced, and has pods that will outlast an answer's TTL."""
    backends = conditions.find(service.status.conditions, ConditionType.BACKENDS_AVAILABLE)
    if backends and backends.reason == conditions.ALL_TERMINATING:
        return False
    # A status tells of its first backend a second later than its backend set does.
    found = conditions.find(service.status.conditions, ConditionType.ANNOUNCED)
    return found is not None and (found.status == "True" or found.reason == "NoBackends")


def _key(offer: Offer) -> str:
    return f"{offer.namespace}/{offer.service}"


def _status_of(offer: Offer, site_is_drained: bool) -> NameStatus:
    state = NameState.DRAINED if site_is_drained or not offer.weight else NameState.SERVING
    return NameStatus(
        name=offer.name,
        state=state if offer.healthy else NameState.DOWN,
        given_up=round(offer.load.given_up, 1),
    )
