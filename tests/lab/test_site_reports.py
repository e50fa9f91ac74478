"""Two name servers' exchanges over real sockets, with a host between them that changes what passes."""

import asyncio
import base64
from contextlib import AsyncExitStack, aclosing
from itertools import pairwise

import aiohttp
import pytest
from aiohttp import web

from maglev.protocol.auth import Authenticator
from maglev.protocol.keys import ClusterKeys
from maglev.protocol.sites import REPORTS_PATH, REPORTS_PORT, REPORTS_PURPOSE, ReportsRequest
from maglev_dns.exchange import Exchange, ExchangeError
from maglev_dns.settings import NameServerSettings
from maglev_dns.site_table import SiteTable
from maglev_kube.listening import MAX_UNAUTHENTICATED_CONNECTIONS, listening
from tests.lab.harness.namespace import Namespace
from tests.lab.harness.sites import Host
from tests.unit.core.zones import DOMAIN, offer, report, zone

FRA, BETWEEN = "198.18.1.2", "127.0.0.1"
OLD, NEW = (base64.b64encode(each * 32).decode() for each in (b"o", b"n"))


class Sites:
    """nyc reads fra's report."""

    def __init__(self, host):
        self._host = host

    async def start(self, stack):
        self.fra, self.nyc = (SiteTable(zone(), name) for name in ("fra", "nyc"))
        self.fra.own = report(offer("192.0.2.80"))
        self.served, self.reader = [
            await stack.enter_async_context(
                aclosing(Exchange(NameServerSettings(site=it.site), {DOMAIN: it}))
            )
            for it in (self.fra, self.nyc)
        ]
        self.use_secrets({"key": OLD}, {"key": OLD})
        self.passed, self.change = [], lambda reply: reply
        self._session = await stack.enter_async_context(aiohttp.ClientSession())
        with self._host.entered():
            await stack.enter_async_context(self.served.listening())
        await stack.enter_async_context(listening(REPORTS_PORT, [web.post(REPORTS_PATH, self._pass_on)]))

    def use_secrets(self, served, reader):
        self.served.use_secret(served)
        self.reader.use_secret(reader)

    async def read(self, site="fra"):
        await self.reader.read(self.nyc, site, BETWEEN)

    async def post(self, body, path=REPORTS_PATH):
        async with self._session.post(f"http://{FRA}:{REPORTS_PORT}{path}", data=body) as response:
            return response.status, await response.read()

    async def _pass_on(self, request):
        status, reply = await self.post(await request.read())
        self.passed.append((await request.read(), reply))
        return web.Response(status=status, body=self.change(reply))


@pytest.fixture
def run():
    """Runs a coroutine function on two sites, in a network namespace of their own."""

    async def on_sites(test):
        async with AsyncExitStack() as stack:
            await (sites := Sites(fra)).start(stack)
            await test(sites)

    host = Namespace("sites")
    fra = Host("fra", host, 1)
    try:
        with host.entered():
            yield lambda test: asyncio.run(on_sites(test))
    finally:
        fra.close()
        host.close()


def test_a_replayed_or_changed_report_is_refused_and_counts_as_silence(run):
    async def test(sites):
        await sites.read()
        sites.fra.own = report(offer("192.0.2.80", healthy=False), serial=2)
        await sites.read()
        heard_at = sites.nyc.remote["fra"].heard_at
        for change in (lambda _: sites.passed[0][1], lambda it: it[:-1] + bytes([it[-1] ^ 1]), lambda _: b""):
            sites.change = change
            with pytest.raises(ExchangeError, match="is forged or replayed"):
                await sites.read()
        assert (sites.nyc.reports(), sites.nyc.remote["fra"].heard_at) == ({"fra": sites.fra.own}, heard_at)

    run(test)


def test_a_request_that_is_replayed_unsigned_too_long_or_for_another_site_gets_no_report(run):
    async def test(sites):
        await sites.read()
        assert await sites.post(sites.passed[0][0]) == (403, b"the message is a replay")
        assert (await sites.post(b'{"domain": "lb.example.com"}'))[0] == 403
        assert (await sites.post(bytes(10_000)))[0] == 413
        with pytest.raises(ExchangeError, match="refuses: the signature is wrong"):
            await sites.read("sin")

    run(test)


def test_the_sites_key_opens_nothing_but_reports(run):
    async def test(sites):
        sender = Authenticator(ClusterKeys.of_secret({"key": OLD}), "nyc")
        inquiry = ReportsRequest(domain=DOMAIN, known={}).model_dump_json().encode()
        paths = (REPORTS_PATH, "/", "/metrics", "/status", "/api/v1/nodes", "/v1/report", "/v1/claims")
        answers = [await sites.post(sender.seal(REPORTS_PURPOSE, "fra", inquiry), path) for path in paths]
        assert [status for status, _ in answers] == [200] + [404] * 6

    run(test)


def test_a_signed_report_with_text_for_gdnsd_in_it_is_refused(run):
    async def test(sites):
        for field, value in (("name", f'a" }} .{DOMAIN}'), ("addresses", ('192.0.2.1", 1] }',))):
            sites.fra.own = report(offer("192.0.2.80").model_copy(update={field: value}))
            with pytest.raises(ExchangeError, match="is malformed"):
                await sites.read()
        assert sites.nyc.reports() == {}

    run(test)


def test_the_key_is_replaced_in_three_steps_with_the_sites_one_step_apart(run):
    async def test(sites):
        steps = [{"key": OLD}, {"key": OLD, "next": NEW}, {"key": NEW, "previous": OLD}, {"key": NEW}]
        for before, after in pairwise(steps):
            for pair in ((before, after), (after, before)):
                sites.use_secrets(*pair)
                await sites.read()
        sites.use_secrets(steps[-1], steps[0])
        with pytest.raises(ExchangeError, match="the signature is wrong"):
            await sites.read()

    run(test)


def test_connections_that_only_wait_neither_pile_up_nor_keep_a_site_out(run):
    async def test(sites):
        crowd = [
            await asyncio.open_connection(FRA, REPORTS_PORT)
            for _ in range(MAX_UNAUTHENTICATED_CONNECTIONS + 20)
        ]
        await sites.read()
        ended = sum(bool(reader.at_eof() or reader.exception()) for reader, _ in crowd)
        for _, writer in crowd:
            writer.close()
        assert ended >= 20

    run(test)
