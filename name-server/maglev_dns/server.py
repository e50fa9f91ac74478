"""Wires the name server together."""

import asyncio
import logging
from contextlib import aclosing, suppress

from pydantic import ValidationError

from maglev.base.waiting import wait_at_most
from maglev.base.wire import WireModel
from maglev.protocol.sites import STATUS_PORT, SiteReport
from maglev_dns import metrics, status
from maglev_dns.exchange import Exchange, ExchangeError
from maglev_dns.inputs import Inputs, Source
from maglev_dns.settings import NameServerSettings
from maglev_dns.site_monitor import SiteMonitor
from maglev_dns.site_table import SiteTable
from maglev_dns.zone_server import ZoneServer
from maglev_kube.listening import listening

logger = logging.getLogger(__name__)

# No event tells that a site has fallen silent, so the states are checked this often.
CHECK_SECONDS = 0.2
FIRST_READ_SECONDS = 6


class SavedState(WireModel):
    """Lets a restarted container answer while the API server or another site is out of reach."""

    inputs: Inputs
    # By domain and site.
    heard: dict[str, dict[str, SiteReport]]


class NameServer:
    def __init__(self, settings: NameServerSettings, source: Source) -> None:
        self._site = settings.site
        self._token_file = settings.metrics_token_file
        self._source = source
        self._saved = settings.work_path / "saved.json"
        self._inputs = Inputs()
        self._zones: dict[str, SiteTable] = {}
        self._exchange = Exchange(settings, self._zones)
        self._zone_server = ZoneServer(settings, self._zones)
        self._monitors: dict[tuple[str, str], tuple[SiteMonitor, asyncio.Task[None]]] = {}
        self._changed = asyncio.Event()
        self._tasks = asyncio.TaskGroup()

    async def run(self) -> None:
        routes = status.routes(self._zone_server, self._token_file)
        try:
            async with (
                aclosing(self._exchange),
                listening(STATUS_PORT, routes, metrics.MALFORMED_REQUESTS.inc),
                self._exchange.listening(),
                self._tasks,
            ):
                self._restore()
                self._tasks.create_task(self._source.run(self._use_inputs))
                while not self._zones:
                    await self._next_change()
                await self._read_each_site_once()
                saved = None
                while True:
                    if await self._zone_server.update() or saved is not self._inputs:
                        saved = self._inputs
                        self._save()
                    await self._next_change()
        finally:
            await self._zone_server.gdnsd.stop()

    async def _next_change(self) -> None:
        await wait_at_most(self._changed, CHECK_SECONDS)
        self._changed.clear()

    def _use_inputs(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._exchange.use_secret(inputs.secret)
        zones = {zone.domain: zone for zone in inputs.accepted.zones.values()}
        for domain in self._zones.keys() - zones.keys():
            del self._zones[domain]
        for domain, zone in zones.items():
            table = self._zones.setdefault(domain, SiteTable(zone, self._site))
            table.zone, table.own = zone, inputs.own.reports.get(domain, table.own)
        wanted = {(domain, site) for domain, each in self._zones.items() for site in each.others}
        for gone in self._monitors.keys() - wanted:
            self._monitors.pop(gone)[1].cancel()
        for domain, site in wanted - self._monitors.keys():
            monitor = SiteMonitor(self._exchange, self._zones[domain], site, self._changed.set)
            self._monitors[domain, site] = monitor, self._tasks.create_task(monitor.run())
        self._changed.set()

    async def _read_each_site_once(self) -> None:
        """Without the other sites' reports, it would answer NXDOMAIN for names that only they serve."""

        async def ask_own_site(table: SiteTable) -> None:
            """Another replica may know the last reports of sites that are silent now."""
            if table.others and (own := table.zone.site(self._site)):
                with suppress(ExchangeError):
                    await self._exchange.read(table, self._site, own.addresses[0])

        attempts = [monitor.wait_for_first_attempt() for monitor, _ in self._monitors.values()]
        with suppress(TimeoutError):
            async with asyncio.timeout(FIRST_READ_SECONDS):
                await asyncio.gather(*attempts)
                unheard = (it for it in self._zones.values() if len(it.reports()) < len(it.zone.sites))
                await asyncio.gather(*map(ask_own_site, unheard))

    def _save(self) -> None:
        heard = {domain: each.reports() for domain, each in self._zones.items()}
        draft = self._saved.with_suffix(".draft")
        draft.touch(mode=0o600)
        draft.write_text(SavedState(inputs=self._inputs, heard=heard).model_dump_json(exclude_defaults=True))
        draft.replace(self._saved)

    def _restore(self) -> None:
        try:
            saved = SavedState.model_validate_json(self._saved.read_bytes())
        except FileNotFoundError:
            return
        except ValidationError:
            logger.warning("Ignoring %s, which cannot be read", self._saved)
            return
        self._use_inputs(saved.inputs)
        for domain, table in self._zones.items():
            for site in table.others:
                table.remote[site].report = saved.heard.get(domain, {}).get(site)
