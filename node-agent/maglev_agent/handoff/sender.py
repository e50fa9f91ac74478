"""Keeps one other node's copy of this node's claims equal to what the last sweep found."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

import numpy as np

from maglev_agent.bpf.clock import now_nanoseconds
from maglev_agent.bpf.layout import C, Records
from maglev_agent.dataplane.nodes import Peer
from maglev_agent.handoff.claim_set import ClaimSet, is_among
from maglev_agent.handoff.claims import BIRTH_BITS, CLAIM, FLOW, HELD, MAX_ENTRIES, Message, Receipt, Step

log = logging.getLogger(__name__)

FIRST_RETRY_SECONDS = 0.05
LAST_RETRY_SECONDS = 0.5
_NONE_HELD = np.empty(0, HELD)
_NO_FLOWS = np.empty(0, FLOW)


class DeliveryError(Exception):
    """The node did not acknowledge a message, and may or may not have acted on it."""


@dataclass(frozen=True, slots=True)
class Order:
    claims: ClaimSet
    # The sorted fingerprints of the open flows whose claims must stand although they are not wanted here
    # any more, since packets may still come this way. None if those can be released.
    alive: Records | None


class ClaimSender:
    def __init__(
        self, peer: Peer, own_name: str, own_epoch: int, post: Callable[[Peer, Message], Awaitable[Receipt]]
    ) -> None:
        self.peer = peer
        self._own_name = own_name
        self._own_epoch = own_epoch
        self._post = post
        self._session: int | None = None
        self._sequence = 0
        self._epoch: int | None = None
        self._restarts = 0
        # While its table is full, claims that are only kept in case make way.
        self._is_cramped = False
        self._order = Order(ClaimSet(), None)
        self._task: asyncio.Task[None] | None = None
        # The first session also ends whatever an earlier agent of this node had claimed.
        self.is_done = False
        self.delivered = ClaimSet()

    def order(self, order: Order) -> None:
        if len(order.claims) or len(self._order.claims) or len(self.delivered) or not self.is_done:
            self._order = order
            self._start()

    def note_epoch(self, epoch: int) -> None:
        """A new epoch means new maps, and so that the node has lost its claims."""
        if self._epoch not in (None, epoch):
            self._session = None
            self._restarts += 1
            self._start()
        self._epoch = epoch

    def pause(self) -> None:
        """For a node that is silent, until the next order. It keeps the claims that it has."""
        if self._task:
            self._task.cancel()
            self._task = self._session = None

    def _start(self) -> None:
        self.is_done = False
        if self._task is None:
            self._task = asyncio.create_task(self._deliver_until_done())

    async def _deliver_until_done(self) -> None:
        delay, complained = FIRST_RETRY_SECONDS, False
        while not self.is_done:
            order, restarts, began = self._order, self._restarts, time.monotonic()
            try:
                await self._deliver(order)
                self.is_done = order is self._order and restarts == self._restarts
            except Exception as error:
                # Nothing awaits this task, so whatever ended it would end this node's claims there for good.
                is_foreseen = isinstance(error, DeliveryError)
                if not is_foreseen:
                    self._session = None
                if (delay == LAST_RETRY_SECONDS or not is_foreseen) and not complained:
                    log.warning(
                        "cannot deliver claims to %s: %s", self.peer.name, error, exc_info=not is_foreseen
                    )
                    complained = True
                # Retrying a large set must not take all of the agent's time.
                await asyncio.sleep(max(delay, min(time.monotonic() - began, 5)))
                delay = min(2 * delay, LAST_RETRY_SECONDS)
        self._task = None

    async def _deliver(self, order: Order) -> None:
        is_new_session = self._session is None
        if is_new_session:
            await self._send(Step.OPEN)
        before, claims = self.delivered, order.claims
        unwanted = ~is_among(before.marks, claims.marks)
        ended = unwanted
        if order.alive is not None and not self._is_cramped:
            ended = unwanted & ~is_among(before.marks, order.alive)
        lingering = before.only(unwanted & ~ended)
        standing = claims | lingering
        if is_new_session:
            added = standing.batches(MAX_ENTRIES, np.ones(len(standing), bool))
        else:
            added = claims.batches(MAX_ENTRIES, ~is_among(claims.marks, before.marks))

        refused, is_cramped = [np.empty(0, np.uint64)], False
        for held in added:
            results = await self._send(Step.UPDATE, held=held)
            refused.append(held["fingerprint"][results != C.RESULT_DONE])
            is_cramped |= bool((results == C.RESULT_NO_ROOM).any())
        if is_new_session:
            await self._send(Step.COMMIT)
        elif ended.any():
            # A claim is overwritten by the next with its key, and a release would undo that.
            released = ended & ~is_among(before.marks >> BIRTH_BITS, standing.marks >> BIRTH_BITS)
            for held in before.batches(MAX_ENTRIES, released):
                await self._send(Step.UPDATE, releases=held["flow"])

        # A claim that another outranked is made again after the next sweep, when that one may be over.
        self.delivered = standing.only(~is_among(standing.marks, np.sort(np.concatenate(refused))))
        self._is_cramped = is_cramped
        if self._is_cramped:
            raise DeliveryError("a namespace's claims do not fit there: raise the agent's `claims` setting")

    async def _send(
        self, step: Step, *, held: Records = _NONE_HELD, releases: Records = _NO_FLOWS
    ) -> Records:
        if self._session is None and step is not Step.OPEN:
            raise DeliveryError("it has lost its maps")
        claims, now = np.empty(len(held), CLAIM), now_nanoseconds()
        claims["flow"], claims["age_nanoseconds"] = held["flow"], now - held["born"]
        message = Message(
            step=step,
            holder=self._own_name,
            epoch=self._own_epoch,
            session=self._session or 0,
            sequence=self._sequence,
            claims=claims,
            releases=releases,
            aged_at=now,
        )
        try:
            receipt = await self._post(self.peer, message)
        except DeliveryError:
            self._session = None
            raise
        if step is Step.OPEN:
            self._session, self._sequence, self._epoch = receipt.session, 0, receipt.epoch
        self._sequence += 1
        return receipt.results
