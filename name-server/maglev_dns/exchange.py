"""Sites read each other's reports over HTTP, at their name servers' VIPs. Both directions are signed."""

import gzip
import os
import time
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager
from http import HTTPStatus

import aiohttp
from aiohttp import web
from pydantic import ValidationError
from yarl import URL

from maglev.protocol.auth import CLOCK_HEADER, Authenticator, AuthError
from maglev.protocol.keys import ClusterKeys
from maglev.protocol.sites import REPORTS_PATH, REPORTS_PORT, REPORTS_PURPOSE, ReportsReply, ReportsRequest
from maglev_dns import metrics
from maglev_dns.settings import NameServerSettings
from maglev_dns.site_table import SiteTable
from maglev_kube.listening import listening, mark_authenticated

TIMEOUT_SECONDS = 2.5
MAX_REQUEST_BYTES = 8192
# Compressed. Sixteen sites with the most names stay below it.
MAX_REPLY_BYTES = 16 * 2**20
_LONGEST_REASON = 200


class ExchangeError(Exception):
    """Why a site's report cannot be read."""


class Exchange:
    def __init__(self, settings: NameServerSettings, zones: Mapping[str, SiteTable]) -> None:
        self._site = settings.site
        self._zones = zones
        self._secret_name = f"{settings.namespace}/{settings.sites_secret}"
        self._authenticator: Authenticator | None = None
        self._key_error = ""
        # A new connection for each report, so that no site stays with one of another's replicas.
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(force_close=True),
            timeout=aiohttp.ClientTimeout(total=TIMEOUT_SECONDS),
            auto_decompress=False,
        )

    async def aclose(self) -> None:
        await self._session.close()

    def use_secret(self, data: Mapping[str, str]) -> None:
        """An unusable one leaves the last key in use."""
        try:
            keys = ClusterKeys.of_secret(data)
        except ValueError:
            self._key_error = (
                f"the Secret {self._secret_name} needs a field 'key' of at least 32 bytes,"
                " the same in every site"
            )
            return
        self._authenticator = self._authenticator or Authenticator(keys, self._site)
        self._authenticator.use_keys(keys)

    def listening(self) -> AbstractAsyncContextManager[None]:
        routes = [web.post(REPORTS_PATH, self._answer)]
        return listening(
            REPORTS_PORT, routes, metrics.MALFORMED_REQUESTS.inc, max_request_bytes=MAX_REQUEST_BYTES
        )

    async def _answer(self, request: web.Request) -> web.Response:
        if self._authenticator is None:
            return web.Response(status=HTTPStatus.SERVICE_UNAVAILABLE, text="it has no key")
        try:
            sealed = await request.read()
            asked = ReportsRequest.model_validate_json(self._authenticator.open(REPORTS_PURPOSE, sealed))
        except AuthError as error:
            metrics.REFUSED_MESSAGES.labels("request").inc()
            return web.Response(status=HTTPStatus.FORBIDDEN, text=str(error), headers=error.headers)
        except ValidationError:
            return web.Response(status=HTTPStatus.BAD_REQUEST, text="the request cannot be read")
        mark_authenticated(request)
        if (table := self._zones.get(asked.domain)) is None:
            return web.Response(status=HTTPStatus.NOT_FOUND, text=f"it has no zone {asked.domain}")
        reports = table.reply_to(asked.known, time.monotonic()).model_dump_json(exclude_defaults=True)
        body = gzip.compress(reports.encode(), compresslevel=1)
        return web.Response(body=self._authenticator.seal_reply(sealed, body))

    async def read(self, table: SiteTable, site: str, address: str) -> None:
        """Adds what that site knows. Raises ExchangeError."""
        if (authenticator := self._authenticator) is None:
            raise ExchangeError(self._key_error)
        asked = ReportsRequest(domain=table.zone.domain, known=table.serials()).model_dump_json().encode()
        asked_at = time.monotonic()
        sealed = authenticator.seal(REPORTS_PURPOSE, site, asked)
        status, clock, reply = await self._post(address, sealed)
        if clock and authenticator.note_clock(clock):
            sealed = authenticator.seal(REPORTS_PURPOSE, site, asked)
            status, _, reply = await self._post(address, sealed)
        if status != HTTPStatus.OK:
            said = reply[:_LONGEST_REASON].decode("ascii", errors="replace")
            raise ExchangeError(f"{address} refuses: {said if said.isprintable() else repr(said)}")
        try:
            reports = ReportsReply.model_validate_json(
                gzip.decompress(authenticator.open_reply(sealed, reply))
            )
        except AuthError:
            metrics.REFUSED_MESSAGES.labels("reply").inc()
            raise ExchangeError(
                f"the report from {address} is forged or replayed: its signature is wrong"
            ) from None
        except (ValidationError, OSError, EOFError):
            metrics.REFUSED_MESSAGES.labels("reply").inc()
            raise ExchangeError(f"the report from {address} is malformed") from None
        table.merge(reports, asked_at)

    async def _post(self, address: str, sealed: bytes) -> tuple[int, str, bytes]:
        url = URL.build(scheme="http", host=address, port=REPORTS_PORT, path=REPORTS_PATH)
        try:
            async with self._session.post(url, data=sealed, allow_redirects=False) as response:
                if response.content_length is None or response.content_length > MAX_REPLY_BYTES:
                    raise ExchangeError(f"the reply from {address} is too long, or does not say how long")
                return response.status, response.headers.get(CLOCK_HEADER, ""), await response.read()
        except (aiohttp.ClientError, OSError) as error:
            number = getattr(error, "errno", None)
            cause = (
                "timed out"
                if isinstance(error, TimeoutError)
                else os.strerror(number)
                if number
                else "cut off"
            )
            raise ExchangeError(f"no answer from {address} on TCP port {REPORTS_PORT}: {cause}") from None
