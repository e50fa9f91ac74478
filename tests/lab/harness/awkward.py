"""Clients that are hard on a holder's records: they reuse ports, share them, and close through an outage."""

import asyncio
import ctypes
import itertools
import os
import random
import socket
import struct
import threading
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from typing import Self, TypeVar

from tests.lab.harness.client import http_request
from tests.lab.harness.lab import Lab
from tests.lab.harness.namespace import family_of
from tests.lab.harness.pod import Pod
from tests.lab.harness.servers import Answer, take_http_message
from tests.lab.harness.service import Service

T = TypeVar("T")

TCP_REPAIR, SO_ATTACH_FILTER, SO_DETACH_FILTER, RETURN_CONSTANT = 19, 26, 27, 0x06
OUTAGE_SECONDS = 16
# When the pod next retransmits after that.
RECOVERY_SECONDS = 26
OPENING_SECONDS = 3
LONGEST_STALL_SECONDS = 60
# Below those of `Client.unused_port`.
REUSED_PORTS, SHARED_PORTS = range(2000, 2012), range(3000, 9000)


def forget(connection: socket.socket) -> None:
    """The connection will end with no FIN or RST when it is closed."""
    connection.setsockopt(socket.IPPROTO_TCP, TCP_REPAIR, 1)


def forget_at_pod(pod: Pod, client_port: int) -> None:
    """In the lab's background thread. `client_port` is as the pod sees it."""
    for transport in list(pod.server.connections):
        if transport.get_extra_info("peername")[1] == client_port and not transport.is_closing():
            forget(transport.get_extra_info("socket"))
            transport.abort()


@contextmanager
def hearing_nothing(connection: socket.socket) -> Iterator[None]:
    drop_all = ctypes.create_string_buffer(struct.pack("HBBI", RETURN_CONSTANT, 0, 0, 0))
    connection.setsockopt(
        socket.SOL_SOCKET, SO_ATTACH_FILTER, struct.pack("HP", 1, ctypes.addressof(drop_all))
    )
    try:
        yield
    finally:
        connection.setsockopt(socket.SOL_SOCKET, SO_DETACH_FILTER, 0)


async def _receive(connection: socket.socket) -> Answer:
    received = bytearray()
    while not (message := take_http_message(received)):
        if not (data := await asyncio.get_running_loop().sock_recv(connection, 4096)):
            raise ConnectionAbortedError("the pod closed the connection")
        received += data
    return Answer.decode(message[1])


async def _ask(connection: socket.socket) -> Answer:
    connection.send(http_request())
    return await _receive(connection)


class AwkwardClients:
    """`faults` lists what went wrong while the pod lived. A connection that does not open is no fault.

    No outage begins that would last beyond `seconds`. The service's pods get a second pair of VIPs meanwhile.
    """

    def __init__(self, lab: Lab, service: Service, seed: int, seconds: float) -> None:
        self.faults: list[str] = []
        self.done: Counter[str] = Counter()
        self._lab = lab
        self._vips = service.vips
        self._twin = lab.add_service(service.pods)
        self._twin.selected[self._twin.name] = service.pods
        self._chance = random.Random(seed)
        self._began = time.monotonic()
        self._last_outage_at = self._began + max(seconds - RECOVERY_SECONDS, 1)
        self._is_over = False
        self._work = asyncio.run_coroutine_threadsafe(self._run(), lab.background.loop)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        self._is_over = True
        if failure:
            self._work.cancel()
        else:
            self._work.result()
        self._lab.remove_service(self._twin)

    async def _run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for port in REUSED_PORTS:
                tasks.create_task(self._keep_reusing(self._vips[port % 2], port))
            tasks.create_task(self._keep_sharing_ports())
            for vip in itertools.cycle(self._vips):
                if self._is_over or time.monotonic() > self._last_outage_at:
                    break
                tasks.create_task(self._close_through_an_outage(vip))
                await asyncio.sleep(0.5)

    def _note_fault(self, text: str) -> None:
        self.faults.append(f"{text} at {time.monotonic() - self._began:.2f} s")

    @asynccontextmanager
    async def _connected(self, vip: str, port: int = 0) -> AsyncIterator[tuple[socket.socket, Answer | None]]:
        """With the pod's first answer, if that came in time."""
        with self._lab.client.socket(family_of(vip)) as connection:
            connection.setblocking(False)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            connection.bind(("", port))
            first = None
            with suppress(OSError):
                async with asyncio.timeout(OPENING_SECONDS):
                    await asyncio.get_running_loop().sock_connect(connection, (vip, 80))
                    first = await _ask(connection)
            self.done["not opened"] += first is None
            yield connection, first

    def _pod_of(self, answer: Answer) -> Pod:
        return next(pod for pod in self._lab.pods if pod.name == answer.pod)

    async def _while_pod_lives(self, pod: Pod, what: str, work: Awaitable[T]) -> T | None:
        task, deadline = asyncio.ensure_future(work), time.monotonic() + LONGEST_STALL_SECONDS
        try:
            while not (task.done() or pod.gone or time.monotonic() > deadline):
                await asyncio.wait([task], timeout=0.5)
            error = task.exception() if task.done() else TimeoutError("no answer")
        finally:
            task.cancel()
            await asyncio.wait([task])
        if error and not pod.gone:
            self._note_fault(f"{what} to {pod}: {error!r}")
        return None if error else task.result()

    async def _keep_reusing(self, vip: str, port: int) -> None:
        """Each connection is used for a while. Then the client forgets it, and most often the pod too."""
        while not self._is_over:
            async with self._connected(vip, port) as (connection, first):
                if first and await self._use(connection, first, f"the reused port {port}"):
                    self.done["reused ports"] += 1
                    forget(connection)
                    if self._chance.random() < 0.75:
                        forget_at_pod(self._pod_of(first), first.client_port)
            await asyncio.sleep(self._chance.uniform(0.05, 0.5))

    async def _use(self, connection: socket.socket, first: Answer, what: str) -> bool:
        for _ in range(self._chance.randint(1, 10)):
            await asyncio.sleep(0.3)
            if not await self._while_pod_lives(self._pod_of(first), what, _ask(connection)):
                return False
        return True

    async def _close_through_an_outage(self, vip: str) -> None:
        async with self._connected(vip) as (connection, first):
            if not first:
                return
            with hearing_nothing(connection):
                # A slow pod would close before it answered, but it never puts off its answer to a body.
                connection.send(http_request(body=b"last"))
                connection.shutdown(socket.SHUT_WR)
                await asyncio.sleep(OUTAGE_SECONDS)
            what = f"the last data of :{connection.getsockname()[1]}"
            if await self._while_pod_lives(self._pod_of(first), what, _receive(connection)):
                self.done["closed through an outage"] += 1

    async def _keep_sharing_ports(self) -> None:
        ports = itertools.cycle(SHARED_PORTS)
        for family in itertools.takewhile(lambda _: not self._is_over, itertools.cycle((0, 1))):
            vips, chosen = (self._vips[family], self._twin.vips[family]), list(itertools.islice(ports, 3))
            for source, answer in await asyncio.to_thread(ask_at_once, self._lab, vips, chosen, 1):
                self.done["answers to shared ports"] += 1
                if answer.body.decode() != source and not self._pod_of(answer).gone:
                    self._note_fault(f"{answer} came from {source}")
            await asyncio.sleep(0.5)


def ask_at_once(
    lab: Lab, vips: Sequence[str], ports: Sequence[int], seconds: float
) -> list[tuple[str, Answer]]:
    """Sends each VIP its own address from each port, on a CPU of its own. Returns sources and answers."""
    cpus, barrier = sorted(os.sched_getaffinity(0)), threading.Barrier(len(vips))
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(lab.client.socket(family_of(vips[0]), socket.SOCK_DGRAM)) for _ in ports
        ]
        for each, port in zip(sockets, ports, strict=True):
            each.bind(("", port))

        def send(number: int) -> None:
            os.sched_setaffinity(0, {cpus[number % len(cpus)]})
            for each in sockets:
                barrier.wait(LONGEST_STALL_SECONDS)
                each.sendto(vips[number].encode(), (vips[number], 80))

        with ThreadPoolExecutor(len(vips)) as threads:
            list(threads.map(send, range(len(vips))))
        answers, deadline = [], time.monotonic() + seconds
        for each in sockets * len(vips):
            each.settimeout(max(deadline - time.monotonic(), 0.001))
            with suppress(TimeoutError):
                data, source = each.recvfrom(4096)
                answers.append((source[0], Answer.decode(data)))
        return answers
