"""The agent's HTTP endpoints. Only health and metrics are open; the rest is signed."""

from collections.abc import Awaitable, Callable

from aiohttp import web
from pydantic import ValidationError

from maglev.protocol.auth import Authenticator, AuthError
from maglev.protocol.inspection import INSPECT_PATH
from maglev.protocol.report import ReportRequest
from maglev_agent.desired.source import Source
from maglev_agent.report.metrics import CONTENT_TYPE, Metrics
from maglev_agent.report.node import Reporter
from maglev_kube.listening import note_signed

REPORT_PATH = "/v1/report"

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

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/healthz", self._health),
            web.get("/readyz", self._readiness),
            web.get("/metrics", self._scrape),
            self._signed(REPORT_PATH, self._report),
            self._signed(INSPECT_PATH, self._inspect),
        ]

    async def _health(self, _: web.Request) -> web.Response:
        """An answer says it all: a task that fails ends the process, and no restart cures an API outage."""
        return web.Response(text="ok\n")

    async def _readiness(self, _: web.Request) -> web.Response:
        if not self._reporter().problems():
            return web.Response(text="ok\n")
        raise self._unavailable()

    async def _scrape(self, _: web.Request) -> web.Response:
        return web.Response(body=self._metrics.render(), headers={"Content-Type": CONTENT_TYPE})

    async def _report(self, body: bytes) -> bytes:
        try:
            asked = ReportRequest.model_validate_json(body)
        except ValidationError as error:
            raise web.HTTPBadRequest(text=f"not a report request: {error.errors()[0]['msg']}") from None
        report = (
            self._reporter().report(asked).model_copy(update={"stale_seconds": self._source.stale_seconds})
        )
        return report.model_dump_json().encode()

    def _signed(self, path: str, answer: Answerer) -> web.RouteDef:
        async def handle(request: web.Request) -> web.Response:
            authenticator = self._authenticator()
            if authenticator is None:
                raise self._unavailable()
            message = await request.read()
            try:
                body = authenticator.open(path, message)
            except AuthError as error:
                self._metrics.refused_requests += 1
                raise web.HTTPUnauthorized(text=str(error), headers=error.headers) from None
            note_signed(request)
            return web.Response(body=authenticator.seal_reply(message, await answer(body)))

        return web.post(path, handle)

    def _unavailable(self) -> web.HTTPServiceUnavailable:
        reasons = self._source.waiting_for() or self._reporter().problems()
        return web.HTTPServiceUnavailable(text="".join(f"{reason}\n" for reason in reasons))
