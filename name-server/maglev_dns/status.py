"""What the name server serves on its pod's own address: health, metrics, its status, and `maglev resolve`."""

import hashlib
from http import HTTPStatus
from pathlib import Path

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from maglev.base.addresses import parse_address
from maglev.base.problems import Refused
from maglev.protocol.sites import RESOLVE_PATH, VIEW_PATH
from maglev_dns import metrics
from maglev_dns.zone_server import ZoneServer
from maglev_kube.endpoints import health_routes, token_route


def routes(zone_server: ZoneServer, token_file: Path) -> list[web.RouteDef]:
    async def page(_: web.Request) -> web.Response:
        statistics = await zone_server.gdnsd.statistics() if zone_server.gdnsd.is_running else {}
        body = metrics.page(zone_server.status(), zone_server.own_offers(), statistics)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def view(request: web.Request) -> web.Response:
        text = zone_server.status().model_dump_json()
        tag = f'"{hashlib.sha256(text.encode()).hexdigest()[:16]}"'
        if request.headers.get("If-None-Match") == tag:
            return web.Response(status=HTTPStatus.NOT_MODIFIED)
        return web.json_response(text=text, headers={"ETag": tag})

    async def resolve(request: web.Request) -> web.Response:
        try:
            client = parse_address(request.query.get("client", ""))
            found = zone_server.resolve(request.query.get("name", ""), client)
        except (ValueError, Refused) as error:
            return web.Response(status=HTTPStatus.NOT_FOUND, text=str(error))
        return web.json_response(text=found.model_dump_json())

    pages = {"/metrics": page, VIEW_PATH: view, RESOLVE_PATH: resolve}
    return [
        # Old answers are better than none, so it is ready as long as gdnsd runs.
        *health_routes(lambda: zone_server.gdnsd.is_running),
        *(token_route(path, handler, token_file) for path, handler in pages.items()),
    ]
