"""Follows one other site: reads its reports, and probes it while nobody hears them."""

import asyncio
import itertools
import time
from collections.abc import Callable
from contextlib import suppress

from maglev.base.waiting import until_next_interval
from maglev.protocol.sites import DNS_PORT
from maglev_dns.exchange import Exchange, ExchangeError
from maglev_dns.knowledge import Knowledge

READ_SECONDS = 0.5
# Probing starts early enough for its verdict to be there when the silence has lasted.
PROBE_AFTER_SECONDS = 1.5
PROBE_TIMEOUT_SECONDS = 1.0
PROBED_SERVICES = 3


class Follower:
    def __init__(
        self, exchange: Exchange, knowledge: Knowledge, site: str, on_news: Callable[[], None]
    ) -> None:
        self._has_read, self._has_probed = asyncio.Event(), asyncio.Event()
        self._exchange = exchange
        self._knowledge = knowledge
        self._site = site
        self._peer = knowledge.peers[site]
        self._on_news = on_news

    @property
    def _addresses(self) -> tuple[str, ...]:
        site = self._knowledge.zone.site(self._site)
        return site.addresses if site else ()

    async def tried(self) -> None:
        """Returns once there is a first verdict on the site."""
        await self._has_read.wait()
        if self._peer.error and time.monotonic() - self._peer.heard_at > PROBE_AFTER_SECONDS:
            await self._has_probed.wait()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._read())
            while True:
                if time.monotonic() - self._peer.heard_at > PROBE_AFTER_SECONDS:
                    tasks.create_task(self._probe())
                await asyncio.sleep(until_next_interval(READ_SECONDS))

    async def _read(self) -> None:
        failures = 0
        while addresses := self._addresses:
            try:
                await self._exchange.read(self._knowledge, self._site, addresses[failures % len(addresses)])
                self._peer.error = None
            except ExchangeError as error:
                self._peer.error, failures = str(error), failures + 1
            self._has_read.set()
            self._on_news()
            await asyncio.sleep(READ_SECONDS)

    async def _probe(self) -> None:
        """A site lives while its name server or one of its services takes a connection."""
        offers = self._peer.report.offers if self._peer.report else ()
        services = ((a, each.probe_port) for each in offers if each.healthy for a in each.addresses[:1])
        open_services = ((address, port) for address, port in services if port)
        targets = [(each, DNS_PORT) for each in self._addresses]
        targets += itertools.islice(open_services, PROBED_SERVICES)
        begun_at = time.monotonic()
        if not any(await asyncio.gather(*(self._connects(*each) for each in targets))):
            self._peer.unanswered_at = begun_at
        self._has_probed.set()
        self._on_news()

    async def _connects(self, address: str, port: int) -> bool:
        with suppress(OSError):
            async with asyncio.timeout(PROBE_TIMEOUT_SECONDS):
                _, writer = await asyncio.open_connection(address, port)
            writer.close()
            self._peer.answered_at = time.monotonic()
            return True
        return False
