"""Puts together the node's report for the operator, and its figures for the metrics."""

from dataclasses import dataclass
from importlib.metadata import version

from maglev.protocol.features import FEATURES
from maglev.protocol.report import NodeReport, ReportRequest
from maglev_agent.announce.announcer import Announcer
from maglev_agent.host.firewall import Firewall
from maglev_agent.host.network import HostNetwork
from maglev_agent.report.canaries import Canaries
from maglev_agent.report.instructions import Instructions
from maglev_agent.report.peers import PeerStatus
from maglev_agent.report.readiness import BEING_PROGRAMMED, Readiness, node_faults
from maglev_agent.report.services import ServiceReports
from maglev_agent.report.statistics import Statistics
from maglev_agent.report.usage import DataPlaneUsage

VERSION = version("maglev-lb")


@dataclass
class UnloadedReporter:
    """For a node whose programs are not loaded."""

    name: str
    network: HostNetwork
    firewall: Firewall
    load_error: str | None = None

    def problems(self) -> list[str]:
        faults = node_faults([self.load_error] if self.load_error else [], self.network, self.firewall)
        return faults or [BEING_PROGRAMMED]

    def report(self, request: ReportRequest) -> NodeReport:
        return _problems_only(self.name, self.problems())

    def statistics(self) -> Statistics:
        return Statistics()


@dataclass(frozen=True, kw_only=True)
class LoadedReporter:
    name: str
    readiness: Readiness
    instructions: Instructions
    services: ServiceReports
    peers: PeerStatus
    usage: DataPlaneUsage
    announcer: Announcer
    canaries: Canaries

    @property
    def network(self) -> HostNetwork:
        return self.readiness.network

    def problems(self) -> list[str]:
        return self.readiness.problems()

    def interceptions(self) -> tuple[str, ...]:
        return tuple(self.canaries.interceptions())

    def host_warnings(self) -> tuple[str, ...]:
        return (
            *self.canaries.doubts(),
            *self.readiness.attachments.attacher.warnings(),
            *self.network.warnings(self.announcer.layer2.vips, has_strays=self.readiness.firewall.has_strays),
        )

    def report(self, request: ReportRequest) -> NodeReport:
        """Also acts on what the operator says in its request."""
        reconciler, attachments = self.readiness.reconciler, self.readiness.attachments
        if not reconciler.has_run:
            return _problems_only(self.name, self.problems())
        self.instructions.follow(request)
        services, complete, cursor = self.services.read(request.since)
        peers, keys = self.peers.read(), reconciler.programmer.settling.keys
        return NodeReport(
            node=self.name,
            version=VERSION,
            cursor=cursor,
            complete=complete,
            services=services,
            attachments=attachments.current,
            wants_turn=attachments.attacher.wants_turn,
            problems=tuple(self.problems()),
            warnings=(*self.interceptions(), *self.host_warnings(), *peers.path_warnings),
            path_mtu=peers.path_mtu,
            claims_age_seconds=peers.claims_age_seconds,
            is_behind=peers.is_behind,
            unreachable_nodes=peers.unreachable,
            features=tuple(sorted(FEATURES)),
            key_ids=tuple(each.id for each in keys.accepted) if keys else (),
            state_version=self.usage.state_version,
            macs=tuple(sorted({uplink.mac.hex(":") for uplink in self.network.uplinks})),
            subnets=self.network.subnets(),
            links=self.announcer.links.own(),
            withheld=self.announcer.withheld(),
            sessions=self.announcer.speaker.sessions(),
        )

    def statistics(self) -> Statistics:
        return Statistics(
            data_plane=self.usage.read(),
            peers=self.peers.read(),
            services=self.services.figures(),
            failed_services=self.services.failed,
            attachments=self.readiness.attachments.current,
            sessions=self.announcer.speaker.sessions(),
            layer2_addresses=len(self.announcer.layer2.responder.addresses),
        )


Reporter = UnloadedReporter | LoadedReporter


def _problems_only(name: str, problems: list[str]) -> NodeReport:
    return NodeReport(node=name, version=VERSION, cursor="", services={}, problems=tuple(problems))
