"""Serves /metrics, /healthz and /readyz."""

import asyncio
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, REGISTRY, generate_latest

from maglev_kube.endpoints import health_routes, token_route
from maglev_kube.listening import listening
from maglev_operator.runtime.metrics import MALFORMED_REQUESTS
from maglev_operator.settings import OperatorSettings


def serving(settings: OperatorSettings, is_ready: Callable[[], bool]) -> AbstractAsyncContextManager[None]:
    routes = [*health_routes(is_ready), token_route("/metrics", _scrape, settings.metrics_token_file)]
    return listening(settings.operator_port, routes, MALFORMED_REQUESTS.inc, address=settings.listen_address)


async def _scrape(request: web.Request) -> web.Response:
    names = request.query.getall("name[]", [])
    registry = REGISTRY.restricted_registry(names) if names else REGISTRY
    # With many services this takes long enough to delay a change, were it done on the event loop.
    body = await asyncio.to_thread(generate_latest, registry)
    return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})
