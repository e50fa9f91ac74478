"""Reads one other site's reports, and probes the site while no report of it arrives by any route."""

import asyncio
import itertools
import time
from collections.abc import Callable
from contextlib import suppress

from maglev.base.waiting import until_next_interval
from maglev.protocol.sites import DNS_PORT
from maglev_dns.exchange import Exchange, ExchangeError
from maglev_dns.site_table import SiteTable

READ_SECONDS = 0.5
# Less than SILENCE_SECONDS, so that a probe has ended by the time the site counts as silent.
PROBE_AFTER_SECONDS = 1.5
PROBE_TIMEOUT_SECONDS = 1.0
PROBED_SERVICES = 3


class SiteMonitor:
    def __init__(
        self, exchange: Exchange, table: SiteTable, site: str, on_change: Callable[[], None]
    ) -> None:
        self._has_read, self._has_probed = asyncio.Event(), asyncio.Event()
        self._exchange = exchange
        self._table = table
        self._site = site
        self._remote = table.remote[site]
        self._on_change = on_change

    @property
    def _addresses(self) -> tuple[str, ...]:
        site = self._table.zone.site(self._site)
        return site.addresses if site else ()

    async def wait_for_first_attempt(self) -> None:
        """Returns once the site has answered, or has failed to and been probed."""
        await self._has_read.wait()
        if self._remote.error and time.monotonic() - self._remote.heard_at > PROBE_AFTER_SECONDS:
            await self._has_probed.wait()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._read())
            while True:
                if time.monotonic() - self._remote.heard_at > PROBE_AFTER_SECONDS:
                    tasks.create_task(self._probe())
                await asyncio.sleep(until_next_interval(READ_SECONDS))

    async def _read(self) -> None:
        failures = 0
        while addresses := self._addresses:
            try:
                await self._exchange.read(self._table, self._site, addresses[failures % len(addresses)])
                self._remote.error = None
            except ExchangeError as error:
                self._remote.error, failures = str(error), failures + 1
            self._has_read.set()
            self._on_change()
            await asyncio.sleep(READ_SECONDS)

    async def _probe(self) -> None:
        """A site lives while its name server or one of its services takes a connection."""
        offers = self._remote.report.offers if self._remote.report else ()
        services = ((a, each.probe_port) for each in offers if each.healthy for a in each.addresses[:1])
        open_services = ((address, port) for address, port in services if port)
        targets = [(each, DNS_PORT) for each in self._addresses]
        targets += itertools.islice(open_services, PROBED_SERVICES)
        begun_at = time.monotonic()
        if not any(await asyncio.gather(*(self._connects(*each) for each in targets))):
            self._remote.unanswered_at = begun_at
        self._has_probed.set()
        self._on_change()

    async def _connects(self, address: str, port: int) -> bool:
        with suppress(OSError):
            async with asyncio.timeout(PROBE_TIMEOUT_SECONDS):
                _, writer = await asyncio.open_connection(address, port)
            writer.close()
            self._remote.answered_at = time.monotonic()
            return True
        return False
