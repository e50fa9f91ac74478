"""The work that waits for the slow path. Namespaces take turns, so that a flood delays only its own."""

import asyncio
import logging
import time
from collections import Counter, deque
from collections.abc import Callable

log = logging.getLogger(__name__)

MAX_BYTES = 4 << 20
# What a waiting job takes beside its packet.
JOB_BYTES = 512
TURN_SECONDS = 0.005


class Backlog:
    def __init__(self, events: Counter[str]) -> None:
        self._events = events
        # By the number of the namespace's share, in the order of their turns.
        self._queues: dict[int, deque[tuple[int, Callable[[], None]]]] = {}
        self._sizes: dict[int, int] = {}
        self._size = 0
        self._has_work = asyncio.Event()

    def add(self, share: int, packet_bytes: int, job: Callable[[], None]) -> None:
        """When there is no room, the namespace that has the most waiting loses its oldest job."""
        size = packet_bytes + JOB_BYTES
        self._queues.setdefault(share, deque()).append((size, job))
        self._sizes[share] = self._sizes.get(share, 0) + size
        self._size += size
        while self._size > MAX_BYTES:
            self._take(max(self._sizes, key=self._sizes.__getitem__))
            self._events["overloaded"] += 1
        self._has_work.set()

    async def run(self) -> None:
        while await self._has_work.wait():
            share, until = next(iter(self._queues)), time.monotonic() + TURN_SECONDS
            self._queues[share] = self._queues.pop(share)
            self._do_next(share)
            while share in self._queues and time.monotonic() < until:
                self._do_next(share)
            if not self._queues:
                self._has_work.clear()
            # The agent's other work has a turn too, and so has the reading of more packets.
            await asyncio.sleep(0)

    def _do_next(self, share: int) -> None:
        try:
            self._take(share)()
        except Exception:
            # Anyone can send a packet, so none may end the agent.
            self._events["failed"] += 1
            log.exception("cannot handle a packet on the slow path")

    def _take(self, share: int) -> Callable[[], None]:
        size, job = self._queues[share].popleft()
        self._sizes[share] -= size
        self._size -= size
        if not self._queues[share]:
            del self._queues[share], self._sizes[share]
        return job
