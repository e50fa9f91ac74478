"""The agent's Prometheus metrics. No label names a client, a pod or another node."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from operator import attrgetter

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from maglev.api.status import SessionState
from maglev.protocol.report import BackendReport, ReportRequest, ServiceReport
from maglev_agent.desired.source import Source
from maglev_agent.health.probe_plan import BackendKey
from maglev_agent.host.firewall import Firewall
from maglev_agent.report.node import VERSION, Reporter
from maglev_agent.report.statistics import DataPlaneFigures, PeerFigures, ServiceFigures, Statistics

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
PREFIX = "maglev_agent_"
# Not `namespace` and `service`, which Prometheus gives to the scraped pod's own.
SERVICE_LABELS = ("service_namespace", "service_name")

Samples = Mapping[tuple[str, ...], float]


class ServiceTotals:
    """Sums a count over each service's backends. The sum does not fall when one of them leaves."""

    def __init__(self, count: Callable[[BackendReport], int]) -> None:
        self._count = count
        self._last: dict[str, dict[int, int]] = {}
        self._totals: dict[str, int] = {}

    def advance(self, reports: Mapping[str, ServiceReport]) -> Samples:
        counts = {
            key: {backend.id: self._count(backend) for backend in report.backends}
            for key, report in reports.items()
        }
        self._totals = {key: self._totals.get(key, 0) + self._growth(key, counts[key]) for key in counts}
        self._last = counts
        return {tuple(key.split("/")): total for key, total in self._totals.items()}

    def _growth(self, key: str, counts: Mapping[int, int]) -> int:
        last = self._last.get(key, {})
        return sum(max(0, count - last.get(backend, 0)) for backend, count in counts.items())


class Metrics(Collector):
    def __init__(
        self,
        reporter: Callable[[], Reporter],
        source: Source,
        firewall: Firewall,
        health: Mapping[BackendKey, bool],
    ) -> None:
        self.refused_requests = 0
        self._malformed_requests = 0
        self._reporter = reporter
        self._health = health
        self._source = source
        self._firewall = firewall
        self._connections = ServiceTotals(attrgetter("connections"))
        self._bytes = ServiceTotals(attrgetter("bytes"))
        self._handshakes = {
            result: ServiceTotals(partial(_count_handshakes, result))
            for result in ("answered", "refused", "unanswered")
        }
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def count_malformed_request(self) -> None:
        self._malformed_requests += 1

    def collect(self) -> Iterator[Metric]:
        figures = self._reporter().statistics()
        yield from self._of_the_node(figures)
        yield from self._of_peers(figures.peers)
        yield from self._of_packets(figures.data_plane)
        yield from _of_tables(figures.data_plane)
        yield from self._of_services(figures)
        yield from self._of_announcements(figures)

    def _of_announcements(self, figures: Statistics) -> Iterator[Metric]:
        sessions = figures.sessions
        up: Samples = {(each.peer,): each.state is SessionState.ESTABLISHED for each in sessions}
        routes: Samples = {(each.peer,): each.routes for each in sessions}
        yield _gauge(
            "bgp_session_up", "1 while the session with a MaglevBGPPeer is established.", up, ["peer"]
        )
        yield _gauge("bgp_routes", "Routes that are announced to a MaglevBGPPeer.", routes, ["peer"])
        owned = figures.layer2_addresses
        yield _gauge("layer2_addresses", "Addresses for which this node answers ARP and NDP.", owned)

    def _of_the_node(self, figures: Statistics) -> Iterator[Metric]:
        yield _gauge("build_info", "The agent's version.", {(VERSION,): 1}, ["version"])
        yield _gauge("ready", "1 while the node forwards.", not self._reporter().problems())
        yield _gauge(
            "api_stale_seconds", "How long the API server has been out of reach.", self._source.stale_seconds
        )
        modes: Samples = {(each.interface, each.mode or "none"): 1 for each in figures.attachments}
        yield _gauge(
            "attachment_info", "Each uplink's mode: native, tc or generic.", modes, ["interface", "mode"]
        )
        yield _gauge("services", "Services that are programmed.", len(figures.services))
        yield _gauge("failed_services", "Services whose newest generation is not.", figures.failed_services)
        verdicts = Counter(self._health.values())
        checked: Samples = {("healthy",): verdicts[True], ("unhealthy",): verdicts[False]}
        yield _gauge("checked_backends", "Backends that this node checks.", checked, ["verdict"])

    def _of_peers(self, figures: PeerFigures) -> Iterator[Metric]:
        yield _gauge("peers", "Other nodes and outside hosts.", figures.count)
        yield _gauge("unreachable_peers", "Nodes that do not answer probes.", len(figures.unreachable))
        yield _gauge("claims_made", "This node's claims at other nodes.", figures.claims_made)
        age: Samples = {} if figures.claims_age_seconds is None else {(): figures.claims_age_seconds}
        yield _gauge("claims_age_seconds", "All flows held this long ago have been claimed.", age)
        refused = self.refused_requests + figures.refused_messages
        yield _counter("refused_messages", "Requests, claims and datagrams with a bad signature.", refused)
        yield _counter(
            "malformed_requests", "HTTP requests that were invalid or cut short.", self._malformed_requests
        )

    def _of_packets(self, figures: DataPlaneFigures) -> Iterator[Metric]:
        outcomes = {tuple(name.split("_", 1)): count for name, count in figures.outcomes.items()}
        packets = {name: count for name, count in outcomes.items() if name[0] != "event"}
        # Other traffic is not counted, so that it costs next to nothing.
        packets.pop(("pass", "not_ours"), None)
        packets["drop", "unserved_port"] = self._firewall.unserved_packets
        yield _counter("packets", "Packets, by what became of them.", packets, ["verdict", "reason"])
        events = {name[1:]: count for name, count in outcomes.items() if name[0] == "event"}
        yield _counter("events", "What the data plane did beside a packet's verdict.", events, ["event"])
        slow: Samples = {(name,): count for name, count in figures.slow_path.items()}
        yield _counter("slow_path_events", "What became of the packets that the agent got.", slow, ["event"])

    def _of_services(self, figures: Statistics) -> Iterator[Metric]:
        """Only for services with a backend here: a cluster's series then grow with its pods alone."""
        everything = self._reporter().report(ReportRequest()).services
        reports = {key: report for key, report in everything.items() if report and report.backends}
        connections, traffic = self._connections.advance(reports), self._bytes.advance(reports)
        yield _counter("connections", "Flows begun at this node's backends.", connections, SERVICE_LABELS)
        yield _counter("traffic_bytes", "Bytes to and from this node's backends.", traffic, SERVICE_LABELS)
        handshakes: Samples = {
            (*service, result): total
            for result, totals in self._handshakes.items()
            for service, total in totals.advance(reports).items()
        }
        meaning = "TCP handshakes at this node's backends, by how they ended."
        yield _counter("handshakes", meaning, handshakes, (*SERVICE_LABELS, "result"))
        yield from _of_slots(each for each in figures.services if f"{each.namespace}/{each.name}" in reports)


def _count_handshakes(result: str, backend: BackendReport) -> int:
    return sum(getattr(each, result) for each in backend.handshakes)


def _of_tables(figures: DataPlaneFigures) -> Iterator[Metric]:
    entries: Samples = {(name,): fill.entries for name, fill in figures.tables.items()}
    capacities: Samples = {(name,): fill.capacity for name, fill in figures.tables.items()}
    yield _gauge("flow_table_entries", "Entries in use.", entries, ["table"])
    yield _gauge("flow_table_capacity", "Entries that fit.", capacities, ["table"])
    yield _gauge("slot_memory_bytes", "Memory for the slots of all services.", figures.slot_bytes)


def _of_slots(services: Iterable[ServiceFigures]) -> Iterator[Metric]:
    by_name = {(each.namespace, each.name): each for each in services if each.frontends}
    open_flows: Samples = {name: each.open_connections for name, each in by_name.items()}
    yield _gauge("open_connections", "Flows that this node's backends hold.", open_flows, SERVICE_LABELS)
    for metric, field, extreme, meaning in (
        ("backend_slots_min", "fewest_slots", min, "The fewest slots of a backend that has any."),
        ("backend_slots_max", "most_slots", max, "The most slots of a backend."),
        ("ring_points_min", "fewest_ring_points", min, "With RingHash, the fewest points of a backend."),
        ("ring_points_max", "most_ring_points", max, "With RingHash, the most points of a backend."),
        ("tracked_slots_ratio", "tracked_share", max, "The share of slots whose flows are tracked."),
    ):
        values: Samples = {
            name: extreme(getattr(frontend, field) for frontend in each.frontends)
            for name, each in by_name.items()
            if all(getattr(frontend, field) is not None for frontend in each.frontends)
        }
        yield _gauge(metric, meaning, values, SERVICE_LABELS)


def _gauge(name: str, meaning: str, samples: float | Samples, labels: Sequence[str] = ()) -> Metric:
    return _filled(GaugeMetricFamily(PREFIX + name, meaning, labels=labels), samples)


def _counter(name: str, meaning: str, samples: float | Samples, labels: Sequence[str] = ()) -> Metric:
    return _filled(CounterMetricFamily(PREFIX + name, meaning, labels=labels), samples)


def _filled(family: GaugeMetricFamily | CounterMetricFamily, samples: float | Samples) -> Metric:
    for labels, value in samples.items() if isinstance(samples, Mapping) else [((), samples)]:
        family.add_metric(labels, value)
    return family
