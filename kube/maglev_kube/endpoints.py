"""The routes that all programs share: health, which is open, and pages that need the metrics token."""

import hmac
from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path

from aiohttp import hdrs, web
from aiohttp.typedefs import Handler

from maglev_kube.listening import mark_authenticated


def health_routes(is_ready: Callable[[], bool]) -> list[web.RouteDef]:
    """They give no reason, since a reason can name a service, a Secret or an interface."""

    async def liveness(_: web.Request) -> web.Response:
        # To answer is enough: a task that fails ends the process, and no restart cures an API outage.
        return web.Response(text="ok\n")

    async def readiness(_: web.Request) -> web.Response:
        if is_ready():
            return web.Response(text="ok\n")
        return web.Response(status=HTTPStatus.SERVICE_UNAVAILABLE, text="not ready\n")

    return [web.get("/healthz", liveness), web.get("/readyz", readiness)]


def token_route(path: str, handler: Handler, token_file: Path) -> web.RouteDef:
    """While the file is missing or empty, every request is refused."""

    async def handle(request: web.Request) -> web.StreamResponse:
        scheme, _, given = request.headers.get(hdrs.AUTHORIZATION, "").partition(" ")
        token = _read_token(token_file)
        is_same = hmac.compare_digest(given.strip().encode(errors="surrogateescape"), token)
        if not (token and is_same and scheme.lower() == "bearer"):
            raise web.HTTPUnauthorized(
                text="this needs the metrics token\n", headers={hdrs.WWW_AUTHENTICATE: "Bearer"}
            )
        mark_authenticated(request)
        return await handler(request)

    return web.get(path, handle)


def token_headers(token_file: Path) -> dict[str, str]:
    """For a request to a `token_route`."""
    return {hdrs.AUTHORIZATION: f"Bearer {_read_token(token_file).decode(errors='replace')}"}


def _read_token(token_file: Path) -> bytes:
    """It is read for each request, since the kubelet replaces the file when the Secret changes."""
    try:
        return token_file.read_bytes().strip()
    except OSError:
        return b""
