"""Claims the flows that this node holds: sweeps them, sends each node its claims, and notes delivery."""

import asyncio
import math
import time
from collections.abc import Callable

import numpy as np

from maglev.base.waiting import until_next_interval, wait_at_most
from maglev_agent.bpf.layout import C
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.handoff.claim_set import ClaimSet
from maglev_agent.handoff.sender import ClaimSender, Order
from maglev_agent.handoff.settling import HANDSHAKE_SECONDS
from maglev_agent.handoff.sweep import Findings, Sweeper
from maglev_agent.handoff.transport import ClaimTransport
from maglev_agent.health.liveness import Liveness
from maglev_agent.services.admissions import Admissions
from maglev_agent.services.registry import Services

TICK_SECONDS = 0.25
SWEEP_SECONDS = 2.0
# The pause before the next sweep, in multiples of what the last took: after a change, after a flow began away
# from its slot's node, and otherwise.
CHANGE_PAUSE, MISPLACED_PAUSE, ROUTINE_PAUSE = 0.5, 3, 20
# When a flow must be claimed at another node, the old claim stays until the service is settled. Nodes also
# disagree for a moment on who is dead. So it stays until nothing has changed for the first of these times,
# but no longer than the second.
LINGER_SECONDS, LONGEST_LINGER_SECONDS = 2.0, 60.0


class Claimer:
    def __init__(
        self,
        plane: DataPlane,
        services: Services,
        sweeper: Sweeper,
        transport: ClaimTransport,
        liveness: Liveness,
        admissions: Admissions,
    ) -> None:
        self._plane = plane
        self._services = services
        self._sweeper = sweeper
        self._transport = transport
        self._liveness = liveness
        self._admissions = admissions
        self._senders: dict[str, ClaimSender] = {}
        self._wake = asyncio.Event()
        self._changed_at = self._programmed_at = time.monotonic()
        self._released_at = time.monotonic()
        self._misplaced_seen = -1
        self._has_silent_peer = False
        self._answering: list[ClaimSender] = []
        self._last_delivered = False
        self.findings = Findings(started_at=0.0)
        # The start of the last sweep whose claims have all been acknowledged.
        self.delivered_sweep = 0.0
        # Every flow that was held at this time has been claimed.
        self.claimed_at: float | None = None

    @property
    def claims_age(self) -> float | None:
        """None while a new table needs claims at a silent node, which must keep its former tables."""
        if self.claimed_at is None or (self._has_silent_peer and self._programmed_at > self.claimed_at):
            return None
        return time.monotonic() - self.claimed_at

    @property
    def claims_held_by_peers(self) -> int:
        return sum(len(sender.delivered) for sender in self._senders.values())

    def note_change(self) -> None:
        """A table or a target has changed, or a node has died or come back."""
        self._changed_at = time.monotonic()
        self._wake.set()

    def note_programmed(self) -> None:
        self._programmed_at = time.monotonic()

    def note_epoch(self, name: str, epoch: int) -> None:
        if sender := self._senders.get(name):
            sender.note_epoch(epoch)

    async def run(self, may_sweep: Callable[[], bool]) -> None:
        ended_at = took = 0.0
        try:
            while True:
                due_in = ended_at + self._pause_after(took) - time.monotonic() if may_sweep() else math.inf
                # The programs only count misplaced flows, and wake nobody, so each tick reads the count.
                await wait_at_most(self._wake, min(due_in, until_next_interval(TICK_SECONDS)))
                self._wake.clear()
                if not may_sweep():
                    continue
                self.check_progress()
                if time.monotonic() >= ended_at + self._pause_after(took):
                    spent = time.process_time()
                    await self._sweep()
                    ended_at, took = time.monotonic(), time.process_time() - spent
        finally:
            for sender in self._senders.values():
                sender.pause()

    def _pause_after(self, took: float) -> float:
        if self._changed_at >= self.findings.started_at:
            return CHANGE_PAUSE * took
        if self._plane.settings["misplaced_flows"] != self._misplaced_seen:
            return max(TICK_SECONDS / 2, MISPLACED_PAUSE * took)
        return max(SWEEP_SECONDS, ROUTINE_PAUSE * took)

    def check_progress(self) -> None:
        now = time.monotonic()
        self._last_delivered = bool(self.findings.started_at) and all(
            each.is_done for each in self._answering
        )
        if not self._last_delivered:
            return
        self.delivered_sweep = self.findings.started_at
        # A node that we cannot reach may still serve. It lacks our claims, and must not reset those flows.
        if not self._has_silent_peer:
            is_current = self._changed_at < self.delivered_sweep
            is_current &= bool(self._plane.settings["misplaced_flows"] == self._misplaced_seen)
            self.claimed_at = now if is_current else max(self.claimed_at or 0.0, self.delivered_sweep)

    async def _sweep(self) -> None:
        self._follow_roster()
        answering = [sender for name, sender in self._senders.items() if self._liveness.answers(name)]
        is_up = np.zeros(C.NODES, bool)
        is_up[[C.THIS_NODE, *(sender.peer.number for sender in answering)]] = True
        misplaced = int(self._plane.settings["misplaced_flows"])
        findings = await self._sweeper.sweep(is_up)

        now = time.monotonic()
        is_quiet = self._changed_at < self.findings.started_at and now > self._changed_at + LINGER_SECONDS
        lingering = findings.alive
        if self._last_delivered and (is_quiet or now > self._released_at + LONGEST_LINGER_SECONDS):
            self._released_at, lingering = now, findings.unsettled
        alive = np.sort(np.concatenate(lingering)) if any(map(len, lingering)) else None
        for sender in answering:
            sender.order(Order(ClaimSet(findings.claims.pop(sender.peer.number, [])), alive))
        silent = [sender for sender in self._senders.values() if not is_up[sender.peer.number]]
        for sender in silent:
            sender.pause()

        findings.alive.clear()
        findings.unsettled.clear()
        self.findings, self._misplaced_seen, self._answering = findings, misplaced, answering
        self._has_silent_peer = any(sender.peer.ready for sender in silent)
        self._admissions.retire_drained(
            findings.open_flows + findings.opening_flows, findings.started_at - HANDSHAKE_SECONDS
        )
        self.check_progress()

    def _follow_roster(self) -> None:
        peers = self._services.nodes.peers
        for name, sender in list(self._senders.items()):
            if name not in peers or peers[name].number != sender.peer.number:
                self._senders.pop(name).pause()
        epoch = int(self._plane.settings["epoch"])
        for name, peer in peers.items():
            if name not in self._senders:
                self._senders[name] = ClaimSender(
                    peer, self._services.nodes.own_name, epoch, self._transport.post
                )
            self._senders[name].peer = peer
