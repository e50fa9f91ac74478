"""Many UDP sessions, and a steady trickle of new connections, beside a herd."""

import asyncio
import itertools
import socket
import time
from collections.abc import Coroutine, Iterable
from typing import Any, Self

from tests.lab.harness.client import dial
from tests.lab.harness.herd import Herd
from tests.lab.harness.lab import Lab
from tests.lab.harness.pod import names
from tests.lab.harness.servers import Answer

TICK_SECONDS = 0.1
# An idle session speaks once in so many ticks.
IDLE_TICKS = 40


class Session(asyncio.DatagramProtocol):
    padding = b""

    def __init__(self, source_port: int, vip: str) -> None:
        self.source_port = source_port
        self.vip = vip
        # Each pod that has answered, and when it first did.
        self.pods: dict[str, float] = {}
        self.answered_at = 0.0

    def __repr__(self) -> str:
        return f"<UDP :{self.source_port} to {self.vip}, answered by {' and '.join(self.pods) or 'nobody'}>"

    def connection_made(self, transport: Any) -> None:
        self.transport = transport
        self.say(b"first")

    def say(self, word: bytes) -> None:
        self.transport.sendto(word + self.padding)

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        self.answered_at = time.monotonic()
        self.pods.setdefault(Answer.decode(data).pod, self.answered_at)


class _InBackground:
    def __init__(self, lab: Lab, work: Coroutine[Any, Any, None]) -> None:
        self._lab = lab
        self._work = asyncio.run_coroutine_threadsafe(work, lab.background.loop)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if not self._work.cancel():
            self._work.result()


class Sessions(_InBackground):
    """Every second one speaks ten times a second, and the rest every few seconds."""

    def __init__(self, lab: Lab, vips: Iterable[str], count: int) -> None:
        self.open: list[Session] = []
        self._vips = itertools.cycle(list(vips))
        super().__init__(lab, self._keep_speaking())
        self.grow(count)
        lab.wait_until(lambda: all(session.pods for session in self.open), "every session is answered")

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        self.close(self.open)

    def new_session(self, source_port: int, vip: str) -> Session:
        return Session(source_port, vip)

    def grow(self, count: int) -> None:
        for vip in itertools.islice(self._vips, count):
            session = self.new_session(self._lab.client.unused_port(), vip)
            dialled = dial(self._lab.client, vip, 80, socket.SOCK_DGRAM, session.source_port)
            endpoint = self._lab.background.loop.create_datagram_endpoint(
                lambda made=session: made, sock=dialled
            )
            self._lab.background.run(endpoint)
            self.open.append(session)

    def close(self, chosen: list[Session]) -> None:
        self.open = [session for session in self.open if session not in chosen]
        self._lab.background.call(lambda: [session.transport.close() for session in chosen])

    def of_living_pods(self) -> list[Session]:
        living = names(pod for pod in self._lab.pods if not pod.gone)
        return [session for session in self.open if next(iter(session.pods), None) in living]

    def moved_so_far(self) -> list[Session]:
        return [session for session in self.of_living_pods() if len(session.pods) > 1]

    def moved(self) -> list[Session]:
        """Waits until every session whose pod lives has been answered once more."""
        now, chosen = time.monotonic(), self.of_living_pods()
        assert chosen

        def are_answered() -> bool:
            waiting = [session for session in chosen if session.answered_at < now]
            self._lab.background.call(lambda: [session.say(b"again") for session in waiting])
            time.sleep(TICK_SECONDS)
            return not waiting

        self._lab.wait_until(are_answered, "every session is answered")
        return self.moved_so_far()

    async def _keep_speaking(self) -> None:
        for tick in itertools.count():
            for session in self.open:
                # In pairs, so that each VIP gets both kinds.
                if session.source_port & 2 or (tick + session.source_port) % IDLE_TICKS == 0:
                    session.say(b"more")
            await asyncio.sleep(TICK_SECONDS)


class Newcomers(_InBackground):
    """Opens connections, and adds to the herd those that are answered within `seconds`."""

    def __init__(
        self, lab: Lab, herd: Herd, vips: Iterable[str], per_second: float, seconds: float = 20
    ) -> None:
        self.opened = self.failed = 0
        self._is_over = False
        super().__init__(lab, self._keep_opening(herd, itertools.cycle(list(vips)), 1 / per_second, seconds))

    def __exit__(self, *_: object) -> None:
        self._is_over = True
        self._work.result()

    async def _keep_opening(self, herd: Herd, vips: Iterable[str], interval: float, seconds: float) -> None:
        async def open_one(vip: str) -> None:
            is_held = await herd.open_one(vip, seconds)
            self.opened += is_held
            self.failed += not is_held

        async with asyncio.TaskGroup() as tasks:
            for vip in itertools.takewhile(lambda _: not self._is_over, vips):
                tasks.create_task(open_one(vip))
                await asyncio.sleep(interval)
