"""The agent's HTTP endpoints. Health is open, metrics need the token, and the rest is signed."""

from collections.abc import Awaitable, Callable
from pathlib import Path

from aiohttp import web
from pydantic import ValidationError

from maglev.protocol.auth import Authenticator, AuthError
from maglev.protocol.inspection import INSPECT_PATH
from maglev.protocol.report import ReportRequest
from maglev_agent.desired.source import Source
from maglev_agent.report.metrics import CONTENT_TYPE, Metrics
from maglev_agent.report.node import Reporter
from maglev_kube.endpoints import health_routes, token_route
from maglev_kube.listening import mark_authenticated

REPORT_PATH = "/v1/report"
# Until it has the key, the agent cannot tell who asks, so it keeps the reason for its local socket.
_NO_KEY_YET = "it has not read the cluster's state yet; run `maglev doctor`, or see its log"

Answerer = Callable[[bytes], Awaitable[bytes]]


class HttpEndpoints:
    def __init__(
        self,
        reporter: Callable[[], Reporter],
        authenticator: Callable[[], Authenticator | None],
        source: Source,
        metrics: Metrics,
        inspect: Answerer,
    ) -> None:
        self._reporter = reporter
        self._authenticator = authenticator
        self._source = source
        self._metrics = metrics
        self._inspect = inspect

    def routes(self, token_file: Path) -> list[web.RouteDef]:
        return [
            *health_routes(lambda: not self._reporter().problems()),
            token_route("/metrics", self._scrape, token_file),
            self._signed(REPORT_PATH, self._report),
            self._signed(INSPECT_PATH, self._inspect),
        ]

    async def _scrape(self, _: web.Request) -> web.Response:
        return web.Response(body=self._metrics.render(), headers={"Content-Type": CONTENT_TYPE})

    async def _report(self, body: bytes) -> bytes:
        try:
            asked = ReportRequest.model_validate_json(body)
        except ValidationError as error:
            raise web.HTTPBadRequest(text=f"not a report request: {error.errors()[0]['msg']}") from None
        self._source.note_operator()
        report = (
            self._reporter().report(asked).model_copy(update={"stale_seconds": self._source.stale_seconds})
        )
        return report.model_dump_json().encode()

    def _signed(self, path: str, answer: Answerer) -> web.RouteDef:
        async def handle(request: web.Request) -> web.Response:
            authenticator = self._authenticator()
            if authenticator is None:
                raise web.HTTPServiceUnavailable(text=_NO_KEY_YET)
            message = await request.read()
            try:
                body = authenticator.open(path, message)
            except AuthError as error:
                self._metrics.refused_requests += 1
                raise web.HTTPUnauthorized(text=str(error), headers=error.headers) from None
            mark_authenticated(request)
            return web.Response(body=authenticator.seal_reply(message, await answer(body)))

        return web.post(path, handle)
