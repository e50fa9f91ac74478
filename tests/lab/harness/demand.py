"""Pods that have work to do and say how busy they are, and clients that bring them that work."""

import asyncio
import itertools
import socket
import struct
import time
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Self

from tests.lab.harness.client import http_request
from tests.lab.harness.lab import Lab
from tests.lab.harness.pod import Pod
from tests.lab.harness.servers import Answer, take_http_message

TICK_SECONDS = 0.02


def give_work(pod: Pod, seconds: float) -> None:
    """Each request takes it that long. It reports the seconds of work for each second since it last did."""
    server = pod.server
    server.delay_seconds = seconds
    last = [time.monotonic(), 0.0]

    def load() -> str:
        (then, worked), last[:] = last, (time.monotonic(), server.worked_seconds)
        return f"{(server.worked_seconds - worked) / (last[0] - then):.4f}"

    server.report_load = load


def over_mean(values: Iterable[float]) -> list[float]:
    listed = list(values)
    return [value * len(listed) / sum(listed) for value in listed]


class Demand:
    """Opens connections at a steady rate, each for one request."""

    def __init__(self, lab: Lab, vip: str, per_second: float) -> None:
        # By pod name.
        self.answered: Counter[str] = Counter()
        self.failures: list[OSError] = []
        self._lab, self._vip = lab, vip
        self._is_over = False
        self._work = asyncio.run_coroutine_threadsafe(self._keep_opening(per_second), lab.background.loop)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._is_over = True
        self._work.result()

    def during(self, wait: Callable[[], object]) -> Counter[str]:
        """The requests that each pod answered meanwhile."""
        before = self._lab.background.call(self.answered.copy)
        wait()
        return self._lab.background.call(self.answered.copy) - before

    async def _keep_opening(self, per_second: float) -> None:
        async with asyncio.TaskGroup() as tasks:
            began = time.monotonic()
            for number in itertools.takewhile(lambda _: not self._is_over, itertools.count()):
                if began + number / per_second > time.monotonic():
                    await asyncio.sleep(TICK_SECONDS)
                tasks.create_task(self._ask())

    async def _ask(self) -> None:
        loop, received = asyncio.get_running_loop(), bytearray()
        with self._lab.client.socket(socket.AF_INET) as dialled:
            dialled.setblocking(False)
            # With a reset, the client's ports are free at once.
            dialled.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            try:
                async with asyncio.timeout(30):
                    await loop.sock_connect(dialled, (self._vip, 80))
                    await loop.sock_sendall(dialled, http_request())
                    while not (message := take_http_message(received)):
                        if not (data := await loop.sock_recv(dialled, 4096)):
                            raise ConnectionAbortedError("closed with no answer")
                        received += data
            except OSError as error:
                self.failures.append(error)
            else:
                self.answered[Answer.decode(message[1]).pod] += 1
