"""What a pod runs: a small HTTP server and a UDP echo, each of which says who it is and whom it sees."""

import asyncio
import functools
import hashlib
import random
import socket
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, cast

from tests.lab.harness.namespace import Namespace, family_of
from tests.lab.harness.waiting import Background


class Answer(NamedTuple):
    pod: str
    # The port that the pod was reached on, and its peer as it sees it.
    port: int
    client: str
    client_port: int
    body: bytes = b""

    def encode(self) -> bytes:
        return f"{self.pod} {self.port} {self.client} {self.client_port}\n".encode() + self.body

    @classmethod
    def decode(cls, data: bytes) -> "Answer":
        line, _, body = data.partition(b"\n")
        pod, port, client, client_port = line.decode().split()
        return cls(pod, int(port), client, int(client_port), body)


@functools.cache
def noise(size: int) -> bytes:
    return random.Random(size).randbytes(size)


class Server:
    """Answers `/download/N` with `noise(N)`, a POST with its body's SHA-256, `/wait` at `speak()`."""

    def __init__(self, name: str, background: Background) -> None:
        self.name = name
        self.accepted = 0
        self.datagrams = 0
        # What /healthz answers, and how long any other answer takes.
        self.health_status = 200
        self.delay_seconds = 0.0
        self.worked_seconds = 0.0
        # Gives the X-Load header of /healthz.
        self.report_load: Callable[[], str | None] = lambda: None
        self.waiting: list[_Http] = []
        self.connections: set[asyncio.Transport] = set()
        self._background = background
        self._listeners: list[asyncio.Server | asyncio.BaseTransport] = []

    def listen(self, host: Namespace, addresses: Iterable[str], port: int) -> None:
        for address in addresses:
            stream = host.socket(family_of(address))
            stream.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            datagrams = host.socket(family_of(address), socket.SOCK_DGRAM)
            datagrams.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
            for unbound in (stream, datagrams):
                unbound.bind((address, port))
            self._background.run(self._serve(stream, datagrams))

    def speak(self) -> None:
        while self.waiting:
            self._background.call(self.waiting.pop().answer)

    def close(self) -> None:
        def close_all() -> None:
            for listener in self._listeners:
                listener.close()
            for connection in list(self.connections):
                connection.abort()

        self._background.call(close_all)

    async def _serve(self, stream: socket.socket, datagrams: socket.socket) -> None:
        loop = self._background.loop
        self._listeners.append(await loop.create_server(lambda: _Http(self), sock=stream, backlog=4096))
        transport, _ = await loop.create_datagram_endpoint(lambda: _Echo(self), sock=datagrams)
        self._listeners.append(transport)


class _Http(asyncio.Protocol):
    """Lean, because thousands of busy connections share this process with the test."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._received = bytearray()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._server.accepted += 1
        self._server.connections.add(self._transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._server.connections.discard(self._transport)

    def data_received(self, data: bytes) -> None:
        self._received += data
        if message := take_http_message(self._received):
            head, body = message
            self._handle(head.split()[1].decode(), body)

    def _handle(self, path: str, body: bytes) -> None:
        if path == "/healthz":
            load = self._server.report_load()
            self.answer(status=self._server.health_status, headers=f"X-Load: {load}\r\n" if load else "")
        elif path == "/wait":
            self._server.waiting.append(self)
        elif path.startswith("/download/"):
            self.answer(noise(int(path.removeprefix("/download/"))))
        elif body:
            self.answer(hashlib.sha256(body).digest())
        elif self._server.delay_seconds:
            self._server.worked_seconds += self._server.delay_seconds
            asyncio.get_running_loop().call_later(self._server.delay_seconds, self.answer)
        else:
            self.answer()

    def answer(self, body: bytes = b"", status: int = 200, headers: str = "") -> None:
        port, peer = self._transport.get_extra_info("sockname")[1], self._transport.get_extra_info("peername")
        content = Answer(self._server.name, port, peer[0], peer[1], body).encode()
        self._transport.write(
            b"HTTP/1.1 %d \r\n%bContent-Length: %d\r\n\r\n%b"
            % (status, headers.encode(), len(content), content)
        )


class _Echo(asyncio.DatagramProtocol):
    def __init__(self, server: Server) -> None:
        self._server = server

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.DatagramTransport, transport)

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        self._server.datagrams += 1
        port = self._transport.get_extra_info("sockname")[1]
        self._transport.sendto(Answer(self._server.name, port, addr[0], addr[1], data).encode(), addr)


def take_http_message(received: bytearray) -> tuple[bytes, bytes] | None:
    """Removes and returns the first message's head and body, if all of it is there."""
    end = received.find(b"\r\n\r\n")
    if end < 0:
        return None
    head, start = bytes(received[:end]), end + 4
    length = int(head.lower().partition(b"content-length:")[2].partition(b"\r")[0] or 0)
    if len(received) < start + length:
        return None
    body = bytes(received[start : start + length])
    del received[: start + length]
    return head, body
