"""Takes other nodes' claims into the map. They stay there, through restarts, until their holder ends them."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from maglev_agent.bpf import layout
from maglev_agent.bpf.clock import now_nanoseconds
from maglev_agent.bpf.layout import C, Records
from maglev_agent.dataplane.commands import commands_for
from maglev_agent.dataplane.nodes import Nodes
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.handoff.claim_quotas import ClaimQuotas
from maglev_agent.handoff.claims import FLOW, Message, Receipt, Step

# NTP changes a clock's pace by at most 500 parts in a million.
_CLOCKS_DIFFER_BY_ONE_IN = 1000


class NoSessionError(Exception):
    """The holder must open a session and send all of its claims again."""


@dataclass(slots=True)
class _Session:
    id: int
    sequence: int
    # Whether the holder had claims here before, which the commit must look through.
    has_leftovers: bool
    # The time of the last message on the holder's clock, and on ours.
    clocks: tuple[int, int] | None = None

    def own_time_of(self, holders_time: int) -> int:
        """A message that was held up must not make its flows look younger than those begun meanwhile.

        So it is dated by the quickest of the session's messages, as far as the two clocks keep step.
        """
        own_time = now_nanoseconds()
        if self.clocks and holders_time:
            passed = holders_time - self.clocks[0]
            own_time = min(own_time, self.clocks[1] + passed + passed // _CLOCKS_DIFFER_BY_ONE_IN)
        self.clocks = (holders_time, own_time)
        return own_time


class ClaimReceiver:
    def __init__(
        self, plane: DataPlane, nodes: Nodes, namespace_percent: int, on_epoch: Callable[[str, int], None]
    ) -> None:
        self._plane = plane
        self._nodes = nodes
        self._on_epoch = on_epoch
        self._sessions: dict[int, _Session] = {}
        # The numbers of the nodes that may have claims here.
        self._holders: set[int] = set()
        self._quotas = ClaimQuotas(plane, namespace_percent)
        # Takes note of the claims that the map has.
        self._purge(lambda claims: np.zeros(len(claims), bool))

    def count(self) -> int:
        return self._quotas.total

    def receive(self, message: Message) -> Receipt:
        peer = self._nodes.peers.get(message.holder)
        if peer is None:
            raise NoSessionError(f"{message.holder} is not on the roster")
        self._on_epoch(peer.name, message.epoch)
        if message.step is Step.OPEN:
            self._sessions[peer.number] = _Session(secrets.randbits(32), 0, peer.number in self._holders)
        session = self._sessions.get(peer.number)
        if session is None or (
            message.step is not Step.OPEN
            and (message.session, message.sequence) != (session.id, session.sequence)
        ):
            raise NoSessionError("the session is over, or the message is out of turn")
        session.sequence += 1

        self._release(message.releases, peer.number)
        commands = _commands(C.COMMAND_CLAIM, message.claims["flow"], peer.number)
        commands["kind"][~self._quotas.fitting(commands["flow"])] = C.COMMAND_REPLACE_CLAIM
        commands["claim"]["session"] = session.id
        aged_at = session.own_time_of(message.aged_at)
        commands["claim"]["born"] = (aged_at - message.claims["age_nanoseconds"]).view(np.uint64)
        results = self._plane.execute(commands)
        is_added = results == C.RESULT_ADDED
        self._quotas.count(message.claims["flow"][is_added], 1)
        results[is_added] = C.RESULT_DONE
        if len(commands):
            self._holders.add(peer.number)
        if message.step is Step.COMMIT and session.has_leftovers:
            # A restarted holder may end claims that still matter, so no earlier note may justify a reset.
            self._forget_unclaimed_flows()
            self._purge(lambda claims: (claims["node"] == peer.number) & (claims["session"] != session.id))
        return Receipt(session.id, int(self._plane.settings["epoch"]), results)

    def forget_departed_holders(self) -> None:
        present = {peer.number for peer in self._nodes.peers.values()}
        self._sessions = {number: session for number, session in self._sessions.items() if number in present}
        if departed := list(self._holders - present):
            self._purge(lambda claims: np.isin(claims["node"], departed))

    def _release(self, flows: Records, holders: Records | int) -> None:
        if len(flows):
            results = self._plane.execute(_commands(C.COMMAND_RELEASE, flows, holders))
            self._quotas.count(flows[results == C.RESULT_REMOVED], -1)

    def _forget_unclaimed_flows(self) -> None:
        notes = self._plane.maps["strangers"]
        for keys, _ in notes.batches(FLOW, layout.WORD):
            for key in keys.tolist():
                notes.discard(key)

    def _purge(self, is_over: Callable[[Records], Records]) -> None:
        self._holders = set()
        self._quotas.clear()
        for keys, claims in self._plane.maps["claims"].batches(FLOW, layout.CLAIM):
            self._quotas.count(keys, 1)
            over = is_over(claims)
            self._release(keys[over], claims["node"][over])
            self._holders.update(np.unique(claims["node"][~over]).tolist())


def _commands(kind: int, flows: Records, holders: Records | int) -> Records:
    commands = commands_for(kind, flows)
    commands["claim"]["node"] = holders
    return commands
