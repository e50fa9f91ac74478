"""The agent of a node whose programs are loaded: its parts, in the order that data takes through them."""

import asyncio
import contextlib
import logging
from collections.abc import Mapping

from maglev.api.options import Forwarding
from maglev_agent.announce.announcer import Announcer
from maglev_agent.attach.attachments import Attachments
from maglev_agent.dataplane.flows.quotas import FlowQuotas
from maglev_agent.dataplane.nodes import Peer
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.desired.latest import Latest
from maglev_agent.ending.drains import Drains
from maglev_agent.ending.ender import Ender
from maglev_agent.ending.shut_out import ShutOutClients
from maglev_agent.handoff.claimer import Claimer
from maglev_agent.handoff.receiver import ClaimReceiver
from maglev_agent.handoff.sweep import Sweeper
from maglev_agent.handoff.transport import ClaimTransport
from maglev_agent.health.datagrams import Datagrams, Topic
from maglev_agent.health.handshakes import HandshakeWatch
from maglev_agent.health.liveness import Liveness
from maglev_agent.health.loads import Loads
from maglev_agent.health.paths import PathProber
from maglev_agent.health.probe_plan import BackendKey
from maglev_agent.health.probe_sender import ProbeSender
from maglev_agent.health.survey import PathSurvey
from maglev_agent.host.firewall import Firewall
from maglev_agent.host.network import HostNetwork
from maglev_agent.inspection.inspected import Inspected
from maglev_agent.reconcile.direct import DirectDelivery
from maglev_agent.reconcile.exits import ExitRoutes
from maglev_agent.reconcile.inherited import InheritedConnections
from maglev_agent.reconcile.reconciler import Reconciler
from maglev_agent.report.canaries import Canaries
from maglev_agent.report.firewalld import FirewalldTrials
from maglev_agent.report.instructions import Instructions
from maglev_agent.report.node import LoadedReporter
from maglev_agent.report.obstacles import Obstacles
from maglev_agent.report.peers import PeerStatus
from maglev_agent.report.readiness import Readiness
from maglev_agent.report.services import ServiceReports
from maglev_agent.report.usage import DataPlaneUsage
from maglev_agent.services.registry import Services
from maglev_agent.settings import AgentSettings
from maglev_agent.slowpath.path import SlowPath

log = logging.getLogger(__name__)


class Agent:
    """Each part is given the earlier parts that it needs. It tells a later one through a method here."""

    def __init__(
        self,
        settings: AgentSettings,
        latest: Latest,
        plane: DataPlane,
        network: HostNetwork,
        firewall: Firewall,
        health: Mapping[BackendKey, bool],
        loads: Loads,
    ) -> None:
        name = settings.node_name
        self._latest = latest
        self._network = network
        self._plane = plane
        services = self._services = Services(plane, name, settings.tunnel_mtu)
        nodes = services.nodes
        self._attachments = Attachments(settings, plane, network, nodes)
        self.reconciler = Reconciler(
            plane, services, network, firewall, self._attachments, self._note_change, self._note_view
        )
        self._direct = DirectDelivery(
            plane, services, network, firewall, self._attachments, self._note_targets
        )

        handlers = {
            Topic.SUSPECT: self._hear_suspicion,
            Topic.FRAGMENT: self._take_fragment,
            Topic.CANARIES: self._send_canaries,
            Topic.LINKS: self._hear_links,
        }
        datagrams = Datagrams(settings.agent_port, latest, handlers)
        self._probe_sender = ProbeSender(plane)
        self._liveness = Liveness(
            settings, nodes, self._probe, datagrams, self._note_liveness, self._note_epoch
        )
        prober = PathProber(self._probe_sender, nodes, settings.agent_port)
        self._survey = PathSurvey(nodes, prober, lambda: set(services.forwarding_modes))
        self._handshakes = HandshakeWatch(plane, services.targets, services.frontends, self._note_targets)
        self._slow_path = SlowPath(name, plane, nodes, datagrams, lambda: network.uplinks)

        self._receiver = ClaimReceiver(plane, nodes, settings.namespace_percent, self._note_epoch)
        self.transport = ClaimTransport(settings.agent_port, latest, self._receiver)
        quotas = FlowQuotas(plane.maps, settings.namespace_percent)
        sweeper = Sweeper(plane, services, quotas, self._slow_path.outbox.reset)
        admissions = self.reconciler.programmer.admissions
        self._claimer = Claimer(plane, services, sweeper, self.transport, self._liveness, admissions)

        ender = Ender(plane, services.targets, self._slow_path.outbox, lambda: network.uplinks)
        self._drains = Drains(services, self._claimer, ender)
        self._shut_out = ShutOutClients(services, ender)

        self._inherited = InheritedConnections(plane, services, lambda: latest.wanted.pods.values())
        self._exits = ExitRoutes(plane, latest, network, self._attachments, self.reconciler.wake)
        self._announcer = Announcer(
            settings, latest, plane, services, network, self._liveness, datagrams, self._exits
        )
        self._canaries = Canaries(plane, services, network, self._attachments, datagrams, self._note_error)
        firewalld = FirewalldTrials(plane, services, network, firewall, self.reconciler.wake)
        self._obstacles = Obstacles(services, network, self._claimer, firewalld, self._exits)
        self._service_reports = ServiceReports(
            services,
            self._claimer,
            health,
            self._handshakes,
            loads,
            self._direct,
            self._obstacles,
            self._canaries,
        )
        self.inspected = Inspected(plane, services, prober, self._claimer, self._slow_path.outbox, ender)
        self._readiness = Readiness(network, firewall, self._attachments, self.reconciler)
        self.reporter = LoadedReporter(
            name=name,
            readiness=self._readiness,
            instructions=Instructions(self._attachments, self.reconciler, settings.hand_off),
            services=self._service_reports,
            peers=PeerStatus(
                nodes,
                self.reconciler.freshness,
                self._liveness,
                self._survey,
                self._claimer,
                self.transport,
                datagrams,
            ),
            usage=DataPlaneUsage(plane, services, self._claimer, self._receiver, self._slow_path),
            announcer=self._announcer,
            canaries=self._canaries,
        )

    @property
    def takes_claims(self) -> bool:
        return not self._plane.migration.is_under_way

    async def run(self) -> None:
        async with contextlib.aclosing(self.transport), asyncio.TaskGroup() as tasks:
            for work in (
                self._network.run(self.reconciler.wake),
                self.reconciler.run(self._latest),
                self.reconciler.former_ports.run(self.reconciler.wake),
                self._services.tracking.keep_up(lambda: self.reconciler.has_run),
                self._attachments.guard(),
                self._direct.run(),
                self._exits.run(),
                self._finish_migration(),
                self._liveness.run(lambda: self._attachments.has_any),
                self._survey.run(lambda: self._attachments.has_any),
                self._handshakes.run(),
                self._canaries.run(),
                self._slow_path.run(),
                self._inherited.run(),
                self._drains.run(),
                self._shut_out.run(),
                self._obstacles.run(self._service_reports.note_change),
                self._claimer.run(lambda: self.reconciler.has_run and self.takes_claims),
                self._announcer.run(self._readiness.forwards),
            ):
                tasks.create_task(work)

    async def _finish_migration(self) -> None:
        await self._attachments.has_swapped.wait()
        had_work = self._plane.migration.is_under_way
        await asyncio.to_thread(self._plane.migration.finish)
        if had_work:
            self._claimer.note_change()
            log.info("the migration of flows is over")

    def _note_view(self) -> None:
        self._liveness.probe_neighbours()

    def _note_change(self, key: str | None) -> None:
        self._claimer.note_change()
        self._announcer.note_change(key)
        self._direct.note_change(key)
        if key is None:
            self._receiver.forget_departed_holders()
        else:
            self._claimer.note_programmed()
            self._inherited.note_change()
            self._drains.note_change(key)
            self._shut_out.note_change(key)
            self._service_reports.note_change(key)

    def _note_targets(self, targets: list[int]) -> None:
        self._service_reports.note_targets(targets)

    def _note_error(self, key: str) -> None:
        self._service_reports.note_change(key)

    def _note_liveness(self) -> None:
        self._claimer.note_change()

    def _note_epoch(self, node: str, epoch: int) -> None:
        self._claimer.note_epoch(node, epoch)

    def _send_canaries(self, body: bytes) -> None:
        self._canaries.send(body)

    def _hear_suspicion(self, body: bytes) -> None:
        self._liveness.hear_suspicion(body)

    def _hear_links(self, body: bytes) -> None:
        self._announcer.hear_links(body)

    def _take_fragment(self, body: bytes) -> None:
        self._slow_path.take_relayed(body)

    def _probe(self, peer: Peer, stamp: int) -> None:
        """Probes take each kind of tunnel that is in use, since a network may carry only one."""
        modes = self._services.forwarding_modes
        transports = {self._services.nodes.runs_in_udp(peer, mode) for mode in modes}
        if not modes or Forwarding.NAT in modes:
            transports = {False, True}
        for in_udp in transports:
            self._probe_sender.send(peer.address, peer.number, stamp, in_udp=in_udp)
