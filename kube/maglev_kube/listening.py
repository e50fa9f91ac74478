"""The HTTP server of every program. Anyone may connect, so unauthenticated connections share a fixed budget.

When the budget is spent, the oldest connection is closed, and not the newest. A real request takes
milliseconds, so it still gets through while many idle connections are open.
"""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable, Iterable
from typing import cast

from aiohttp import hdrs, web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

logger = logging.getLogger(__name__)

MAX_REQUEST_BYTES = 8 * 2**20
# For all connections together that have sent neither a signed request nor the token.
MAX_UNAUTHENTICATED_CONNECTIONS = 256
MAX_UNAUTHENTICATED_BYTES = 2 * MAX_REQUEST_BYTES
# How long such a connection may stay open, from its start or its last response.
UNAUTHENTICATED_SECONDS = 10.0
IDLE_SECONDS = 120.0


class _Budget:
    def __init__(self) -> None:
        # The bytes that each connection has sent since its last response, oldest connection first.
        self._received: dict[_Connection, int] = {}
        self._bytes = 0

    def add(self, connection: "_Connection") -> None:
        self.remove(connection)
        if len(self._received) >= MAX_UNAUTHENTICATED_CONNECTIONS:
            next(iter(self._received)).abort()
        self._received[connection] = 0

    def charge(self, connection: "_Connection", size: int) -> None:
        if connection in self._received:
            self._received[connection] += size
            self._bytes += size
        while self._bytes > MAX_UNAUTHENTICATED_BYTES:
            next(each for each, received in self._received.items() if received).abort()

    def remove(self, connection: "_Connection") -> None:
        self._bytes -= self._received.pop(connection, 0)


class _Connection(asyncio.Protocol):
    """Stands between a socket and aiohttp's handler for it."""

    def __init__(self, handler: asyncio.Protocol, budget: _Budget) -> None:
        self._handler = handler
        self._budget = budget
        self._deadline: asyncio.TimerHandle | None = None
        self._is_limited = True

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._handler.connection_made(transport)
        self.renew_limits()

    def data_received(self, data: bytes) -> None:
        self._budget.charge(self, len(data))
        if not self._transport.is_closing():
            self._handler.data_received(data)

    def eof_received(self) -> bool | None:
        return self._handler.eof_received()

    def pause_writing(self) -> None:
        self._handler.pause_writing()

    def resume_writing(self) -> None:
        self._handler.resume_writing()

    def connection_lost(self, exc: Exception | None) -> None:
        self.lift_limits()
        self._handler.connection_lost(exc)

    def renew_limits(self) -> None:
        if self._is_limited:
            self._cancel_deadline()
            self._budget.add(self)
            self._deadline = asyncio.get_running_loop().call_later(UNAUTHENTICATED_SECONDS, self.abort)

    def lift_limits(self) -> None:
        self._is_limited = False
        self._cancel_deadline()
        self._budget.remove(self)

    def abort(self) -> None:
        self.lift_limits()
        self._transport.abort()

    def _cancel_deadline(self) -> None:
        if self._deadline:
            self._deadline.cancel()


def mark_authenticated(request: web.Request) -> None:
    """Takes the request's connection out of the budget."""
    if connection := _connection_of(request):
        connection.lift_limits()


def _connection_of(request: web.Request) -> _Connection | None:
    return cast(_Connection, request.transport.get_protocol()) if request.transport else None


@web.middleware
async def _guard(request: web.Request, handler: Handler) -> web.StreamResponse:
    if hdrs.CONTENT_ENCODING in request.headers:
        raise web.HTTPUnsupportedMediaType(text="a request's body must not be encoded")
    try:
        response = await handler(request)
    except (web.HTTPException, web.RequestPayloadError, HttpProcessingError, ConnectionError):
        raise
    except Exception:
        logger.exception("Failed to answer a request for %s", request.path)
        raise web.HTTPInternalServerError from None
    if connection := _connection_of(request):
        connection.renew_limits()
    return response


class _CountingLogger(logging.Logger):
    """Takes the place of aiohttp's, through which anyone could fill the log with tracebacks.

    `_guard` logs the failures of our own handlers, so the exceptions that arrive here are the client's doing.
    """

    def __init__(self, count: Callable[[], None]) -> None:
        super().__init__(__name__, logging.DEBUG)
        self._count = count

    def handle(self, record: logging.LogRecord) -> None:
        if record.exc_info:
            self._count()


@contextlib.asynccontextmanager
async def listening(
    port: int,
    routes: Iterable[web.RouteDef],
    on_malformed: Callable[[], None] = lambda: None,
    *,
    address: str | None = None,
    max_request_bytes: int = MAX_REQUEST_BYTES,
) -> AsyncIterator[None]:
    """With no `address`, it serves on every address of each IP family that the kernel has."""
    application = web.Application(client_max_size=max_request_bytes, middlewares=[_guard])
    application.add_routes(routes)
    runner = web.AppRunner(
        application,
        logger=_CountingLogger(on_malformed),
        access_log=None,
        shutdown_timeout=1,
        auto_decompress=False,
        keepalive_timeout=IDLE_SECONDS,
    )
    await runner.setup()
    handlers, budget = runner.server, _Budget()
    assert handlers is not None
    try:
        server = await asyncio.get_running_loop().create_server(
            lambda: _Connection(handlers(), budget), address, port, backlog=1024
        )
        with contextlib.closing(server):
            yield
    finally:
        await runner.cleanup()
