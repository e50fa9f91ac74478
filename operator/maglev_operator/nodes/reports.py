"""Reads every agent's report, and tells each agent what is settled."""

import asyncio
import logging
import random
import time
from collections import Counter
from collections.abc import Callable, Mapping, Set
from contextlib import aclosing
from dataclasses import dataclass, field

from maglev.base.waiting import wait_at_most
from maglev.protocol.report import ReportRequest, ServiceReport
from maglev.protocol.roster import Roster, RosterNode
from maglev.protocol.settlement import Reading, Settler, merge_report
from maglev.protocol.turns import Turns
from maglev_operator.nodes.agent_client import AgentClient, ReportError
from maglev_operator.nodes.keys import KeyKeeper
from maglev_operator.runtime import metrics
from maglev_operator.settings import OperatorSettings

logger = logging.getLogger(__name__)

POLL_SECONDS = 1.0
# While a node has yet to report the newest backend sets, it is asked this often.
HURRIED_POLL_SECONDS = 0.15
# Larger clusters are polled less often, so that the operator's load stops growing with them.
MAX_REPORTS_PER_SECOND = 200
CONCURRENT_REPORTS = 32
# An agent that has been out of touch with the API server for this long is worth a mention.
STALE_SECONDS = 60
# Every request names them, and a frontend asks only a few.
MOST_LAGGARDS = 64


@dataclass(slots=True)
class NodeState:
    node: RosterNode
    # The last report that was read. The node forwards by it even while its agent is down.
    reading: Reading | None = None
    # Why the last attempt failed; None if it did not, or before the first.
    error: ReportError | None = None
    # Whether attempts have failed for longer than an agent takes to restart.
    silent: bool = False
    # Whether its reports have named problems for that long too.
    troubled: bool = False
    untroubled_at: float = field(default_factory=time.monotonic)
    answered_at: float = field(default_factory=time.monotonic)
    hurry: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def is_answering(self) -> bool:
        return self.reading is not None and self.error is None

    @property
    def is_live(self) -> bool:
        """A host that refuses the connection is up, and its lack of an agent matters."""
        if self.error is None or self.error.host_answered:
            return self.node.ready or self.is_answering
        return self.node.ready and not self.silent

    @property
    def is_stale(self) -> bool:
        return self.reading is not None and self.reading.report.stale_seconds > STALE_SECONDS

    def service(self, key: str) -> ServiceReport | None:
        return self.reading.report.services.get(key) if self.reading else None

    def summary(self) -> object:
        """All that the status of every service depends on."""
        report = self.reading.report if self.reading else None
        found = report and (
            report.problems,
            report.warnings,
            report.unreachable_nodes,
            report.attachments,
            report.path_mtu,
            report.features,
            report.key_ids,
            report.macs,
            report.subnets,
            report.links,
        )
        error = self.silent and str(self.error)
        sessions = report and [(each.peer, each.state, each.families) for each in report.sessions]
        return self.is_live, self.is_stale, self.silent, self.troubled, found, error, sessions


class Reports:
    def __init__(self, settings: OperatorSettings, keys: KeyKeeper) -> None:
        self.nodes: dict[str, NodeState] = {}
        # Called with a service's key, and whether more than its counters changed.
        self.on_service: list[Callable[[str, bool], None]] = []
        # Called with the layer 2 addresses of which a node's check says something new.
        self.on_addresses: list[Callable[[Set[str]], None]] = []
        # Called when a node comes, goes, or changes in a way that bears on every service.
        self.on_nodes: list[Callable[[], None]] = []
        # Called when the roster has changed, and when a node begins or ceases to answer.
        self.on_roster: list[Callable[[], None]] = []
        self.on_contact: list[Callable[[], None]] = []
        # Set once every node has been asked for the first time.
        self.asked_all = asyncio.Event()
        self._settings = settings
        self._keys = keys
        self._roster = Roster()
        self._roster_changed = asyncio.Event()
        self._slots = asyncio.Semaphore(CONCURRENT_REPORTS)
        self._turns = Turns()
        self._settler = Settler()
        self._hurried_at = 0.0

    @property
    def roster(self) -> Roster:
        return self._roster

    @property
    def round_seconds(self) -> float:
        """The least time in which all nodes are asked."""
        return len(self.nodes) / MAX_REPORTS_PER_SECOND

    @property
    def gathering_seconds(self) -> float:
        """How long to let reports add up. Going over all nodes after each one's would cost their square."""
        return self.round_seconds / 2

    def set_roster(self, roster: Roster) -> None:
        if not roster.nodes:
            self.asked_all.set()
        if roster == self._roster:
            return
        self._roster = roster
        self.nodes = {node.name: self.nodes.get(node.name) or NodeState(node) for node in roster.nodes}
        for node in roster.nodes:
            self.nodes[node.name].node = node
        self._settler.note_roster(roster)
        self._roster_changed.set()
        _call(self.on_roster + self.on_nodes)

    def answering_probes(self) -> set[str] | None:
        """The nodes whose data plane some other node hears. None while no node reports."""
        reports = [
            state.reading.report for state in self.nodes.values() if state.reading and state.is_answering
        ]
        # A node whose programs are on no link sends no probes.
        probing = [report for report in reports if any(each.mode for each in report.attachments)]
        missed = Counter(name for report in probing for name in {report.node, *report.unreachable_nodes})
        return {name for name in self.nodes if missed[name] < len(probing)} if reports else None

    def lacking(self, features: Set[str]) -> dict[str, list[str]]:
        """For each of these features that some node lacks, by its last report, the names of those nodes."""
        lacks = {
            feature: [
                name
                for name, state in self.nodes.items()
                if state.reading and feature not in state.reading.report.features
            ]
            for feature in features
        }
        return {feature: names for feature, names in lacks.items() if names}

    def note_published(self, key: str, version: tuple[str, int] | None) -> None:
        """`version` is the backend set's UID and generation, or None once it is deleted."""
        if self._settler.note_published(key, version):
            self.hurry()

    def hurry(self) -> None:
        """Has the nodes asked more often, for a moment."""
        if time.monotonic() - self._hurried_at > POLL_SECONDS:
            for state in self.nodes.values():
                state.hurry.set()
        self._hurried_at = time.monotonic()

    async def run(self) -> None:
        pollers: dict[int, asyncio.Task[None]] = {}
        client = AgentClient(self._keys, self._settings.agent_port)
        async with aclosing(client), asyncio.TaskGroup() as tasks:
            while True:
                await self._roster_changed.wait()
                self._roster_changed.clear()
                states = {id(state): state for state in self.nodes.values()}
                for gone in pollers.keys() - states.keys():
                    pollers.pop(gone).cancel()
                for new in states.keys() - pollers.keys():
                    pollers[new] = tasks.create_task(self._poll(client, states[new]))

    async def _poll(self, client: AgentClient, state: NodeState) -> None:
        while True:
            before, was_answering = state.summary(), state.is_answering
            async with self._slots:
                asked_at = time.monotonic()
                since = state.reading.report.cursor if state.reading else None
                has_turn = self._turns.holder == state.node.name
                settlement = self._settler.settlement(asked_at, reuse_seconds=self.round_seconds / 10)
                laggards = self._settler.laggards[:MOST_LAGGARDS] if self.asked_all.is_set() else None
                request = ReportRequest(
                    since=since, settlement=settlement, has_turn=has_turn, laggards=laggards
                )
                try:
                    self._accept(state, Reading(await client.ask(state.node, request), asked_at))
                except ReportError as error:
                    self._fail(state, error)
            if state.summary() != before:
                _call(self.on_nodes + self.on_contact)
            elif state.is_answering != was_answering:
                _call(self.on_contact)
            if not self.asked_all.is_set() and all(
                each.reading or each.error for each in self.nodes.values()
            ):
                self.asked_all.set()
            pause = max(HURRIED_POLL_SECONDS, self.round_seconds)
            await asyncio.sleep(pause * random.uniform(0.8, 1.2))
            state.hurry.clear()
            if time.monotonic() - self._hurried_at > POLL_SECONDS and pause < POLL_SECONDS:
                await wait_at_most(state.hurry, POLL_SECONDS - pause)

    def _accept(self, state: NodeState, update: Reading) -> None:
        known = state.reading.report if state.reading else None
        before: Mapping[str, ServiceReport | None] = known.services if known else {}
        listed, report = update.report.services, merge_report(known, update.report)
        if state.silent:
            logger.info("Node %s reports again", state.node.name)
        if not report.problems or (state.error and not state.troubled):
            state.untroubled_at = update.asked_at
        state.reading = Reading(report, update.asked_at)
        state.error, state.silent, state.answered_at = None, False, update.asked_at
        state.troubled = update.asked_at - state.untroubled_at > self._settings.unreachable_after_seconds
        self._turns.note(state.node.name, report.wants_turn, time.monotonic())
        # For each service that changed, whether more than its counters did.
        changes = {}
        for key in listed.keys() | before.keys() if update.report.complete else listed:
            old, new = before.get(key), report.services.get(key)
            if old is not new and (old is None or old != new):
                changes[key] = old is None or new is None or _without_counters(old) != _without_counters(new)
        self._settler.note_reading(state.node.name, state.reading, filter(changes.get, changes))
        if checked := {
            address for address, _ in report.withheld.items() ^ (known.withheld if known else {}).items()
        }:
            for note in self.on_addresses:
                note(checked)
        for key, urgent in changes.items():
            for listener in self.on_service:
                listener(key, urgent)

    def _fail(self, state: NodeState, error: ReportError) -> None:
        metrics.REPORT_ERRORS.inc()
        if state.reading is None and not error.host_answered:
            # A node that has never answered is more likely shut off than dead.
            ports = " ".join(f"--add-port={self._settings.agent_port}/{each}" for each in ("tcp", "udp"))
            cure = f"For firewalld, run `firewall-cmd --permanent {ports} && firewall-cmd --reload`"
            error = ReportError(f"{error}. {cure}", host_answered=False)
        state.error = error
        self._settler.note_failure(state.node.name)
        if (
            not state.silent
            and time.monotonic() - state.answered_at > self._settings.unreachable_after_seconds
        ):
            state.silent = True
            logger.warning("Node %s does not report: %s", state.node.name, error)


def _call(listeners: list[Callable[[], None]]) -> None:
    for listener in listeners:
        listener()


def _without_counters(service: ServiceReport) -> object:
    verdicts = {
        (
            b.id,
            b.healthy,
            b.refused,
            b.not_direct,
            *((each.address, each.port, each.fault) for each in b.handshakes if each.fault),
        )
        for b in service.backends
    }
    faults = service.error, service.obstacles
    return service.uid, service.generation, service.digest, service.settled, faults, verdicts
