"""Speaks for the node: whether it forwards, its report to the operator, and its figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version

from maglev.protocol.features import FEATURES
from maglev.protocol.report import NodeReport, ReportRequest
from maglev_agent.announce.announcer import Announcer
from maglev_agent.attach.attachments import Attachments
from maglev_agent.dataplane.pinned.maps import STATE_VERSION
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.handoff.holder import Holder
from maglev_agent.handoff.receiver import ClaimReceiver
from maglev_agent.handoff.settling import apply_settlement
from maglev_agent.handoff.transport import ClaimTransport
from maglev_agent.health.datagrams import Datagrams
from maglev_agent.health.liveness import Liveness
from maglev_agent.health.survey import PathSurvey
from maglev_agent.host.firewall import Firewall
from maglev_agent.host.network import HostNetwork
from maglev_agent.reconcile.reconciler import Reconciler
from maglev_agent.report.services import ServiceReports
from maglev_agent.report.statistics import Fill, ServiceFigures, Statistics
from maglev_agent.services.registry import Services
from maglev_agent.settings import AgentSettings
from maglev_agent.slowpath.path import SlowPath

VERSION = version("maglev-lb")
_BEING_PROGRAMMED = "the data plane is being programmed"


@dataclass(kw_only=True)
class Reporter:
    """What can be said of a node whose programs are not loaded."""

    settings: AgentSettings
    network: HostNetwork
    firewall: Firewall
    load_error: str | None = None

    def problems(self) -> list[str]:
        """Why the node does not forward. Empty if it does."""
        return self._faults([self.load_error] if self.load_error else []) or [_BEING_PROGRAMMED]

    def report(self, request: ReportRequest) -> NodeReport:
        name, problems = self.settings.node_name, tuple(self.problems())
        return NodeReport(node=name, version=VERSION, cursor="", services={}, problems=problems)

    def statistics(self) -> Statistics:
        return Statistics()

    def _faults(self, of_programs: Sequence[str]) -> list[str]:
        return [*of_programs, *self.network.problems(), *self.firewall.problems()]


@dataclass(kw_only=True)
class LoadedReporter(Reporter):
    plane: DataPlane
    services: Services
    attachments: Attachments
    reconciler: Reconciler
    datagrams: Datagrams
    liveness: Liveness
    survey: PathSurvey
    slow_path: SlowPath
    receiver: ClaimReceiver
    transport: ClaimTransport
    holder: Holder
    announcer: Announcer
    service_reports: ServiceReports

    def problems(self) -> list[str]:
        faults = self._faults([each.reason or "" for each in self.attachments.current if not each.mode])
        return faults if faults or self.reconciler.forwards else [_BEING_PROGRAMMED]

    def forwards(self) -> bool | None:
        """None while it is too early to say."""
        problems = self.problems()
        return None if not self.reconciler.has_run or problems == [_BEING_PROGRAMMED] else not problems

    def report(self, request: ReportRequest) -> NodeReport:
        """Also acts on what the operator says in its request."""
        if not self.reconciler.has_run:
            return super().report(request)
        standing = self.reconciler.programmer.standing
        if request.settlement and self.settings.hand_off:
            apply_settlement(self.plane, self.services, standing, request.settlement)
        if request.laggards is not None and standing.use_laggards(frozenset(request.laggards)):
            self.reconciler.wake()
        if request.has_turn:
            self.attachments.take_turn()
        services, complete, cursor = self.service_reports.read(request.since)
        return NodeReport(
            node=self.settings.node_name,
            version=VERSION,
            cursor=cursor,
            complete=complete,
            services=services,
            attachments=self.attachments.current,
            wants_turn=self.attachments.attacher.wants_turn,
            problems=tuple(self.problems()),
            warnings=(
                *self.attachments.attacher.warnings(),
                *self.network.warnings(self.announcer.layer2_vips),
                *self.survey.warnings(),
            ),
            path_mtu=self.services.nodes.path_mtu,
            claims_age_seconds=self.holder.claims_age,
            is_behind=self.services.nodes.view.stays_behind(),
            features=tuple(sorted(FEATURES)),
            key_ids=tuple(each.id for each in standing.keys.accepted) if standing.keys else (),
            state_version=None if self.plane.migration.is_under_way else STATE_VERSION,
            macs=tuple(sorted({uplink.mac.hex(":") for uplink in self.network.uplinks})),
            subnets=self.network.subnets(),
            withheld=self.announcer.withheld(),
            sessions=self.announcer.sessions(),
            unreachable_nodes=tuple(sorted(peer.name for peer in self.liveness.unreachable)),
        )

    def statistics(self) -> Statistics:
        services = self.services
        return Statistics(
            outcomes=self.plane.counters(),
            tables=self._fills(),
            services=self._service_figures(),
            attachments=self.attachments.current,
            table_bytes=services.frontends.arena.size,
            failed_services=len(services.errors()),
            peers=len(services.nodes.peers),
            unreachable_peers=len(self.liveness.unreachable),
            claims_held_by_peers=self.holder.claims_held_by_peers,
            claims_age_seconds=self.holder.claims_age,
            slow_path=dict(self.slow_path.events),
            refused_messages=self.transport.refused + self.datagrams.refused,
            sessions=self.announcer.sessions(),
            layer2_addresses=len(self.announcer.layer2.addresses),
        )

    def _fills(self) -> dict[str, Fill]:
        maps, tracking = self.plane.maps, self.services.tracking
        fills = {
            table: Fill(entries, self.plane.flows.capacity(table))
            for table, entries in self.holder.findings.entries.items()
        }
        fills["tracking"] = Fill(tracking.live_entries, tracking.capacity)
        fills["quic_keys"] = Fill(self.holder.findings.quic_keys, maps["quic_keys"].capacity)
        fills["claims"] = Fill(self.receiver.count(), maps["claims"].capacity)
        return fills

    def _service_figures(self) -> tuple[ServiceFigures, ...]:
        reports = self.service_reports.current()
        return tuple(
            ServiceFigures(
                namespace=programmed.published.namespace,
                name=programmed.published.name,
                frontends=programmed.figures,
                open_connections=sum(backend.open_connections for backend in reports[service.key].backends),
            )
            for service, programmed in self.services.programmed()
        )
