"""Decides what this node announces, from the roster, what it has programmed, and its own probes."""

import asyncio
import logging
import time
from collections.abc import Callable

import numpy as np

from maglev.api.pool import AnnouncementType
from maglev.api.status import SessionState
from maglev.base.waiting import until_next_interval, wait_at_most
from maglev.protocol.announcing import Announcers, answers_on
from maglev.protocol.report import SessionReport
from maglev.protocol.roster import Roster, RosterNode, Rule
from maglev_agent.announce.conflicts import AddressChecks
from maglev_agent.announce.layer2 import Layer2
from maglev_agent.announce.routes import orders_for
from maglev_agent.announce.served import Served
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.desired.latest import Latest
from maglev_agent.desired.wanted import Uplink
from maglev_agent.health.liveness import Liveness
from maglev_agent.host.network import HostNetwork
from maglev_agent.services.registry import Services
from maglev_agent.settings import AgentSettings
from maglev_agent.speaker.exchange import Exchange, Orders

log = logging.getLogger(__name__)

TICK_SECONDS = 0.25
# So that a burst of changes makes one decision.
GATHER_SECONDS = 0.1
CHECK_SECONDS = 1.0
# A fault that is mended within this time, as a flushed firewall is, withdraws nothing.
FAULT_SECONDS = 3.0
NO_SPEAKER = "no speaker runs on the node; see the DaemonSet maglev-speaker"


class Announcer:
    def __init__(
        self,
        settings: AgentSettings,
        latest: Latest,
        plane: DataPlane,
        services: Services,
        network: HostNetwork,
        liveness: Liveness,
    ) -> None:
        self.layer2 = Layer2(plane)
        # Of every layer 2 pool, whichever node answers for them.
        self.layer2_vips: set[str] = set()
        self._name = settings.node_name
        self._latest = latest
        self._services = services
        self._network = network
        self._liveness = liveness
        self._checks = AddressChecks(self._is_of_a_node, self._is_cut_off, self._note_check)
        self._served = Served(services)
        # The addresses whose check has come to another result.
        self._checked: set[str] = set()
        self._macs_on_roster: set[str] = set()
        # Whether the node forwards. None while it is too early to say.
        self._able: bool | None = None
        self._seen: object = None
        self._exchange = Exchange(settings.state_path)
        self._announcers = Announcers(Roster())
        self._node: RosterNode | None = None
        self._orders: Orders | None = None
        self._write_error: str | None = None
        self._absent: tuple[set[str], set[str]] = set(), set()
        # Until then, `down` holds an earlier agent's verdicts.
        self._has_judged = False
        # Whether every address needs another decision, and whether some may.
        self._outdated = self._has_news = True
        self._wake = asyncio.Event()

    def note_change(self, key: str | None) -> None:
        """Of a service, or with None of anything else."""
        if key is not None:
            self._served.note_change(key)
        self._has_news = True
        self._wake.set()

    def _note_check(self, address: str) -> None:
        self._checked.add(address)
        self.note_change(None)

    def withheld(self) -> dict[str, str | None]:
        """As of the newest backend sets, so that no report has a service before its address is checked."""
        if self._has_news and self._able is not None and self._announcers.roster.announced:
            self._catch_up(self._able)
        return dict(self._checks.withheld)

    def sessions(self) -> tuple[SessionReport, ...]:
        if self._orders is None or not self._orders.sessions:
            return ()
        heard = {report.peer: report for report in self._exchange.read_sessions()}
        error = self._write_error or NO_SPEAKER
        return tuple(
            heard.get(name) or SessionReport(peer=name, state=SessionState.FAILED, error=error)
            for name in (session.peer.name for session in self._orders.sessions)
        )

    async def run(self, forwards: Callable[[], bool | None]) -> None:
        """While `forwards` gives None the agent is starting, and what its predecessor announced stands."""
        while (able := forwards()) is None:
            await asyncio.sleep(GATHER_SECONDS)
        # A fault that is there from the start gets its time too, but nothing new is announced meanwhile.
        if not able:
            await asyncio.sleep(FAULT_SECONDS)
            able = bool(forwards())
        async with self._checks.running():
            await self._keep_deciding(forwards, able)

    async def _keep_deciding(self, forwards: Callable[[], bool | None], able: bool) -> None:
        checked_at = sound_at = time.monotonic()
        while True:
            if (now := time.monotonic()) > checked_at + CHECK_SECONDS:
                checked_at, is_sound = now, forwards()
                sound_at = now if is_sound else sound_at
                able = bool(is_sound) or (able and now < sound_at + FAULT_SECONDS)
                self._outdated |= self._write_error is not None
            self._catch_up(able)
            self.layer2.send_due()
            self._wake.clear()
            pause = TICK_SECONDS if self._announcers.roster.announced else CHECK_SECONDS / 2
            await wait_at_most(self._wake, until_next_interval(pause))
            if self._wake.is_set():
                await asyncio.sleep(GATHER_SECONDS)

    def _catch_up(self, able: bool) -> None:
        self._follow(self._latest.wanted.roster)
        silent = {peer.name for peer in self._liveness.unreachable}
        inputs = (able, self._network.uplinks, silent, self._verdicts(), self._services.nodes.peers)
        addresses, self._checked, self._has_news = self._checked, set(), False
        changed = self._served.catch_up()
        if self._outdated or inputs != self._seen:
            self._outdated, self._seen, self._able = False, inputs, able
            changed = {*self._served.origins, *self.layer2_vips, *self.layer2.addresses}
            self._decide(able, silent, addresses | changed, has_other_routes=True)
        elif changed or addresses:
            self._decide(able, silent, addresses | changed, has_other_routes=bool(changed))

    def _is_cut_off(self) -> bool:
        return 0 < len(self._liveness.unreachable) == len(self._services.nodes.peers)

    def _is_of_a_node(self, mac: bytes) -> bool:
        own = (uplink.mac for uplink in self._network.uplinks)
        return mac.hex(":") in self._macs_on_roster or mac in own or self._services.nodes.is_neighbour(mac)

    def _follow(self, roster: Roster) -> None:
        if roster is not self._announcers.roster:
            self._announcers, self._outdated = Announcers(roster), True
            self._node = next((node for node in roster.nodes if node.name == self._name), None)
            self._macs_on_roster = {mac for node in roster.nodes for mac in node.macs}

    def _verdicts(self) -> tuple[bytes, int]:
        """Changes whenever a node goes down, comes up, or answers for the first time."""
        nodes = self._services.nodes
        records = nodes.records[: max((peer.number for peer in nodes.peers.values()), default=0) + 1]
        return records["down"].tobytes(), int(np.count_nonzero(records["answered"]))

    def _decide(self, able: bool, silent: set[str], addresses: set[str], *, has_other_routes: bool) -> None:
        nodes, node = self._services.nodes, self._node
        served = self._served.origins if able and self._announcers.roster.announced else {}
        self.layer2_vips -= addresses
        self.layer2_vips |= {each for each in addresses if each in served and self._is_in_layer2_pool(each)}
        is_down, answered = nodes.records["down"], nodes.records["answered"]
        down = {name for name, peer in nodes.peers.items() if is_down[peer.number]}
        if len(down) == len(nodes.peers) and self._has_judged:
            # It is this node that was away, so the others need no time to rise.
            down = silent
        self._has_judged |= bool(silent)
        unheard = {name for name, peer in nodes.peers.items() if not answered[peer.number]}
        if node and node.isolated:
            # The others live, and it is this node that cannot hear them.
            down, unheard = {name for name, peer in nodes.peers.items() if not peer.ready}, set()
        answers: dict[str, frozenset[Uplink]] = {}
        for address in addresses:
            # Nothing is taken from a node that has yet to be probed, and nothing is left to one.
            absent = down | unheard if address in self.layer2.addresses else down
            owns = (
                node and address in served and self._announcers.owns(node, address, served[address], absent)
            )
            rules = self._announcers.layer2_rules(node, address) if node and owns else []
            answers[address] = self._links_to_answer_on(address, rules)
        self.layer2.answer_for(answers)
        if (down, silent) != self._absent:
            # A node that was cut off has taken every address for its own, and may have said so.
            self.layer2.announce_again()
            self._absent = down, silent
        if has_other_routes:
            self._order(orders_for(node, self._announcers, served, down) if node else Orders(router_id=0))

    def _is_in_layer2_pool(self, address: str) -> bool:
        return any(rule.type is AnnouncementType.L2 for rule in self._announcers.rules_for(address))

    def _links_to_answer_on(self, address: str, rules: list[Rule]) -> frozenset[Uplink]:
        """None while another host has the address, or may have."""
        uplinks = (each for each in self._network.uplinks if not each.incidental)
        links = frozenset(each for each in uplinks if answers_on(rules, each.name, each.bridge))
        is_checked = all(rule.check_addresses is not False for rule in rules)
        self._checks.follow(
            address, links if is_checked else frozenset(), is_answered=address in self.layer2.addresses
        )
        return frozenset() if address in self._checks.withheld else links

    def _order(self, orders: Orders) -> None:
        if orders == self._orders and self._write_error is None:
            return
        self._orders, error_before = orders, self._write_error
        try:
            self._exchange.write_orders(orders)
            self._write_error = None
        except OSError as error:
            self._write_error = f"the agent cannot pass its routes to the speaker: {error}"
            if error_before is None:
                log.error("%s", self._write_error)
