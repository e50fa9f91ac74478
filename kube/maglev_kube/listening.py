"""An agent's or a name server's HTTP port. Anyone may connect, so strangers share a fixed budget.

When it is spent, the oldest connection goes, and not the newest: a real request takes milliseconds, and so
gets through a crowd that only waits.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from typing import cast

from aiohttp import hdrs, web

MAX_REQUEST_BYTES = 8 * 2**20
# For all connections together on which no signed request has come yet.
MOST_STRANGERS = 256
MOST_UNCHECKED_BYTES = 2 * MAX_REQUEST_BYTES
# For such a connection, from its start or its last answer.
STRANGER_SECONDS = 10.0
IDLE_SECONDS = 120.0


class _Strangers:
    def __init__(self) -> None:
        # What each has sent since its last answer, oldest first.
        self._unchecked: dict[_Connection, int] = {}
        self._bytes = 0

    def admit(self, connection: "_Connection") -> None:
        self.forget(connection)
        if len(self._unchecked) >= MOST_STRANGERS:
            next(iter(self._unchecked)).abort()
        self._unchecked[connection] = 0

    def count(self, connection: "_Connection", size: int) -> None:
        if connection in self._unchecked:
            self._unchecked[connection] += size
            self._bytes += size
        while self._bytes > MOST_UNCHECKED_BYTES:
            next(each for each, sent in self._unchecked.items() if sent).abort()

    def forget(self, connection: "_Connection") -> None:
        self._bytes -= self._unchecked.pop(connection, 0)


class _Connection(asyncio.Protocol):
    """Stands between a socket and aiohttp's handler for it."""

    def __init__(self, handler: asyncio.Protocol, strangers: _Strangers) -> None:
        self._handler = handler
        self._strangers = strangers
        self._deadline: asyncio.TimerHandle | None = None
        self._is_known = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._handler.connection_made(transport)
        self.start_afresh()

    def data_received(self, data: bytes) -> None:
        self._strangers.count(self, len(data))
        if not self._transport.is_closing():
            self._handler.data_received(data)

    def eof_received(self) -> bool | None:
        return self._handler.eof_received()

    def pause_writing(self) -> None:
        self._handler.pause_writing()

    def resume_writing(self) -> None:
        self._handler.resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        self.exempt()
        self._handler.connection_lost(exc)

    def start_afresh(self) -> None:
        if not self._is_known:
            self._cancel_deadline()
            self._strangers.admit(self)
            self._deadline = asyncio.get_running_loop().call_later(STRANGER_SECONDS, self.abort)

    def exempt(self) -> None:
        self._is_known = True
        self._cancel_deadline()
        self._strangers.forget(self)

    def abort(self) -> None:
        self.exempt()
        self._transport.abort()

    def _cancel_deadline(self) -> None:
        if self._deadline:
            self._deadline.cancel()


def note_signed(request: web.Request) -> None:
    """From now on the request's connection is an agent's or the operator's."""
    if connection := _connection_of(request):
        connection.exempt()


def _connection_of(request: web.Request) -> _Connection | None:
    return cast(_Connection, request.transport.get_protocol()) if request.transport else None


@web.middleware
async def _guard(
    request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
) -> web.StreamResponse:
    if hdrs.CONTENT_ENCODING in request.headers:
        raise web.HTTPUnsupportedMediaType(text="a request's body must not be encoded")
    try:
        response = await handler(request)
    except ConnectionError:
        raise web.HTTPRequestTimeout from None
    if connection := _connection_of(request):
        connection.start_afresh()
    return response


@contextlib.asynccontextmanager
async def listening(
    port: int, routes: Iterable[web.RouteDef], max_request_bytes: int = MAX_REQUEST_BYTES
) -> AsyncIterator[None]:
    """Serves on every address of both families."""
    application = web.Application(client_max_size=max_request_bytes, middlewares=[_guard])
    application.add_routes(routes)
    runner = web.AppRunner(
        application,
        access_log=None,
        shutdown_timeout=1,
        auto_decompress=False,
        keepalive_timeout=IDLE_SECONDS,
    )
    await runner.setup()
    handlers, strangers = runner.server, _Strangers()
    assert handlers is not None
    try:
        server = await asyncio.get_running_loop().create_server(
            lambda: _Connection(handlers(), strangers), port=port, backlog=1024
        )
        with contextlib.closing(server):
            yield
    finally:
        await runner.cleanup()
