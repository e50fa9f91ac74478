"""The name server's metrics."""

from collections.abc import Iterator, Mapping, Sequence

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from maglev.api.status import SiteState
from maglev.protocol.sites import NameServerStatus, Offer

_PREFIX = "maglev_dns_"
_RESULTS = ("noerror", "nxdomain", "refused", "notimp", "badvers", "formerr", "dropped")
_REGISTRY = CollectorRegistry()

REFUSED_MESSAGES = Counter(
    _PREFIX + "refused_messages",
    "Requests for reports, and replies with them, that were forged, replayed or malformed.",
    ["kind"],
    registry=_REGISTRY,
)
MALFORMED_REQUESTS = Counter(
    _PREFIX + "malformed_requests", "HTTP requests that were invalid or cut short.", registry=_REGISTRY
)
CHANGE_SECONDS = Histogram(
    _PREFIX + "change_duration_seconds",
    "Time to bring changed answers into service.",
    buckets=(0.05, 0.1, 0.25, 0.5, 1, 2, 5),
    registry=_REGISTRY,
)


class _StatusCollector(Collector):
    def __init__(
        self, status: NameServerStatus, offers: Sequence[Offer], statistics: Mapping[str, int]
    ) -> None:
        self._status, self._offers, self._statistics = status, offers, statistics

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily(
            _PREFIX + "current", "1 while gdnsd answers by the latest reports.", self._status.fault is None
        )
        names = GaugeMetricFamily(_PREFIX + "names", "Names that any site serves.", labels=["zone"])
        states = GaugeMetricFamily(
            _PREFIX + "site_state", "1 for the state that a site is in.", labels=["zone", "site", "state"]
        )
        differs = GaugeMetricFamily(
            _PREFIX + "site_zone_differs",
            "1 while a site has another version of the zone.",
            labels=["zone", "site"],
        )
        for domain, zone in self._status.zones.items():
            names.add_metric([domain], len(zone.holders))
            for site in zone.sites:
                differs.add_metric([domain, site.name], not site.same_zone)
                for state in SiteState:
                    states.add_metric([domain, site.name, state.lower()], site.state is state)
        queries = CounterMetricFamily(_PREFIX + "queries", "Queries, by their result.", labels=["result"])
        for result in filter(self._statistics.__contains__, _RESULTS):
            queries.add_metric([result], self._statistics[result])
        service = ["service_namespace", "service_name"]
        used = GaugeMetricFamily(
            _PREFIX + "capacity_used_ratio", "A service's load over its capacity.", labels=service
        )
        given_up = GaugeMetricFamily(
            _PREFIX + "given_up_ratio",
            "The share of its answers that a service leaves to others.",
            labels=service,
        )
        for offer in self._offers:
            if offer.load.used is not None:
                used.add_metric([offer.namespace, offer.service], offer.load.used)
                given_up.add_metric([offer.namespace, offer.service], offer.load.given_up)
        yield from (names, states, differs, queries, used, given_up)


def page(status: NameServerStatus, offers: Sequence[Offer], statistics: Mapping[str, int]) -> bytes:
    """`offers` are this site's."""
    return generate_latest(_REGISTRY) + generate_latest(_StatusCollector(status, offers, statistics))
