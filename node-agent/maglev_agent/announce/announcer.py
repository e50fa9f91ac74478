"""Decides what this node announces, from the roster, what it has programmed, and its own probes."""

import asyncio
import time
from collections.abc import Callable, Collection
from typing import NamedTuple

from maglev.base.waiting import until_next_interval, wait_at_most
from maglev.protocol.announcing import Announcers, Links
from maglev.protocol.roster import Roster
from maglev_agent.announce.exits import ExitChoice
from maglev_agent.announce.layer2 import Layer2Responder
from maglev_agent.announce.links import LinkNews
from maglev_agent.announce.ownership import Layer2Ownership
from maglev_agent.announce.reachability import Reachability
from maglev_agent.announce.routes import orders_for
from maglev_agent.announce.served import Served
from maglev_agent.announce.speaker_link import SpeakerLink
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.desired.latest import Latest
from maglev_agent.desired.wanted import Uplink
from maglev_agent.health.datagrams import Datagrams, Topic
from maglev_agent.health.liveness import Liveness
from maglev_agent.host.network import HostNetwork
from maglev_agent.reconcile.exits import ExitRoutes
from maglev_agent.services.registry import Services
from maglev_agent.settings import AgentSettings
from maglev_agent.speaker.exchange import Exchange, Orders

TICK_SECONDS = 0.25
# So that a burst of changes makes one decision.
GATHER_SECONDS = 0.1
CHECK_SECONDS = 1.0
# A fault that is mended within this time, as a flushed firewall is, withdraws nothing.
FAULT_SECONDS = 3.0


class _Basis(NamedTuple):
    """What every address's decision rests on. When any of it changes, all addresses are decided again."""

    may_announce: bool
    announcers: Announcers
    uplinks: Collection[Uplink]
    own_links: object
    other_nodes: object


class Announcer:
    def __init__(
        self,
        settings: AgentSettings,
        latest: Latest,
        plane: DataPlane,
        services: Services,
        network: HostNetwork,
        liveness: Liveness,
        datagrams: Datagrams,
        exits: ExitRoutes,
    ) -> None:
        def tell_all(body: bytes) -> None:
            for peer in services.nodes.peers.values():
                datagrams.send(peer, Topic.LINKS, body)

        self.links = LinkNews(settings.node_name, network, tell_all)
        self._reachability = Reachability(services.nodes, liveness)
        self.layer2 = Layer2Ownership(
            Layer2Responder(plane), network, services.nodes, self._reachability.is_cut_off, self._note_check
        )
        self.speaker = SpeakerLink(Exchange(settings.state_path))
        self._exits = ExitChoice(services.nodes, network, exits)
        self._name = settings.node_name
        self._latest = latest
        self._network = network
        self._served = Served(services)
        self._announcers = Announcers(Roster())
        self._newer_links: Links = {}
        # None until the first decision.
        self._basis: _Basis | None = None
        # The addresses whose conflict check has a new result.
        self._rechecked: set[str] = set()
        # Set by any change, and cleared when it has been taken into account.
        self._changed = asyncio.Event()

    def note_change(self, key: str | None) -> None:
        """`key` names the service that changed. It is None for any other change."""
        if key is not None:
            self._served.note_change(key)
        self._changed.set()

    def hear_links(self, body: bytes) -> None:
        self.links.hear(body)
        self._changed.set()

    def _note_check(self, address: str) -> None:
        self._rechecked.add(address)
        self._changed.set()

    def withheld(self) -> dict[str, str | None]:
        """As of the newest backend sets, so that no report has a service before its address is checked."""
        if self._changed.is_set() and self._basis and self._announcers.roster.announced:
            self._catch_up(self._basis.may_announce)
        return dict(self.layer2.checks.withheld)

    async def run(self, forwards: Callable[[], bool | None]) -> None:
        """While `forwards` gives None the agent is starting, and what its predecessor announced stands."""
        while (may_announce := forwards()) is None:
            await asyncio.sleep(GATHER_SECONDS)
        # A fault that is there from the start gets its time too, but nothing new is announced meanwhile.
        if not may_announce:
            await asyncio.sleep(FAULT_SECONDS)
            may_announce = bool(forwards())
        async with self.layer2.checks.running():
            await self._keep_deciding(forwards, may_announce)

    async def _keep_deciding(self, forwards: Callable[[], bool | None], may_announce: bool) -> None:
        checked_at = last_forwarded = time.monotonic()
        while True:
            if (now := time.monotonic()) > checked_at + CHECK_SECONDS:
                checked_at = now
                if forwards():
                    may_announce, last_forwarded = True, now
                elif now >= last_forwarded + FAULT_SECONDS:
                    may_announce = False
                self.speaker.retry_failed_write()
            self._catch_up(may_announce)
            self.layer2.responder.send_due()
            pause = TICK_SECONDS if self._announcers.roster.announced else CHECK_SECONDS / 2
            await wait_at_most(self._changed, until_next_interval(pause))
            if self._changed.is_set():
                await asyncio.sleep(GATHER_SECONDS)

    def _catch_up(self, may_announce: bool) -> None:
        """Decides again for the addresses that a change touches."""
        self._changed.clear()
        roster = self._latest.wanted.roster
        self.links.tell(roster)
        newer_links = self.links.newer_than(roster)
        if roster is not self._announcers.roster or newer_links != self._newer_links:
            self._announcers, self._newer_links = Announcers(roster, newer_links), newer_links
            self.layer2.follow(roster)
        basis = _Basis(
            may_announce,
            self._announcers,
            self._network.uplinks,
            self._network.client_links,
            self._reachability.fingerprint(),
        )
        is_new_basis, self._basis = basis != self._basis, basis
        rechecked, self._rechecked = self._rechecked, set()
        changed = self._served.catch_up()
        if is_new_basis:
            changed = {*self._served.origins, *self.layer2.vips, *self.layer2.responder.addresses}
        elif not changed and not rechecked:
            return

        node = next((each for each in roster.nodes if each.name == self._name), None)
        served = self._served.origins if may_announce and roster.announced else {}
        missing = self._reachability.missing(is_isolated=bool(node and node.isolated))
        self.layer2.decide(changed | rechecked, node, self._announcers, served, missing)
        if changed or is_new_basis:
            self._exits.decide(changed, self.layer2.vips, self._announcers, missing.down, is_all=is_new_basis)
            self.speaker.send(
                orders_for(node, self._announcers, served, missing.down) if node else Orders(router_id=0)
            )
