"""Gives gdnsd new files whenever a zone, a site's report or a site's state changes."""

import asyncio
import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass

from maglev.api.zone import ZoneSpec
from maglev.base.addresses import Address
from maglev.base.problems import Problem, Refused
from maglev.protocol.sites import NameServerStatus, Offer, ServedZone, SiteReport
from maglev.steering.answers import Candidate, gather
from maglev.steering.geography import Geography, open_geography
from maglev.steering.resolution import Resolution, resolve
from maglev_dns import metrics
from maglev_dns.config import Files, ZoneWriter, write_files
from maglev_dns.gdnsd import Gdnsd, RefusedError
from maglev_dns.settings import GDNSD_PORT, NameServerSettings
from maglev_dns.site_table import SiteTable

logger = logging.getLogger(__name__)

RETRY_SECONDS = 2.0


@dataclass(frozen=True)
class ZoneState:
    """All that one zone's answers depend on."""

    zone: ZoneSpec
    reports: Mapping[str, SiteReport]
    down: frozenset[str]


class ZoneServer:
    def __init__(self, settings: NameServerSettings, zones: Mapping[str, SiteTable]) -> None:
        self.gdnsd = Gdnsd(settings.work_path / "gdnsd", GDNSD_PORT)
        self._zones = zones
        self._writers: dict[str, ZoneWriter] = {}
        self._served: dict[str, ZoneState] = {}
        self._holders: dict[str, dict[str, str]] = {}
        self._fault: str | None = "it is starting"
        self._retry_at = 0.0
        self._geography: Geography | None = None
        self._geography_fault: str | None = "the chart's value dns.geoDatabase is not set"
        if settings.geo_database:
            try:
                self._geography, self._geography_fault = open_geography(settings.geo_database), None
            except ValueError as error:
                self._geography_fault = str(error)
        self._geo_database = settings.geo_database if self._geography else None

    async def update(self) -> bool:
        """Returns whether anything had changed."""
        now = time.monotonic()
        states = {
            domain: ZoneState(it.zone, it.reports(), it.down(now)) for domain, it in self._zones.items()
        }
        is_current = states == self._served and self.gdnsd.is_running and self._fault is None
        if not states:
            await self.gdnsd.stop()
            self._served, self._fault = {}, "there is no zone"
        if not states or is_current or now < self._retry_at:
            return False
        files, holders = await asyncio.to_thread(self._write, states)
        try:
            if await self.gdnsd.load(files):
                metrics.CHANGE_SECONDS.observe(time.monotonic() - now)
        except RefusedError as error:
            self._fault, self._retry_at = f"gdnsd refuses its configuration: {error}", now + RETRY_SECONDS
            logger.error("%s", self._fault)
            return False
        for domain, state in states.items():
            for site in state.down ^ (self._served[domain].down if domain in self._served else frozenset()):
                logger.warning(
                    "The site %s of %s is %s", site, domain, "down" if site in state.down else "back"
                )
        self._served, self._holders, self._fault = states, holders, None
        return True

    def status(self) -> NameServerStatus:
        now = time.monotonic()
        zones = {
            domain: ServedZone(
                digest=state.zone.digest,
                sites=self._zones[domain].statuses(now),
                holders=self._holders[domain],
                geography_fault=self._geography_fault if state.zone.needs_geography else None,
            )
            for domain, state in self._served.items()
            if domain in self._zones
        }
        return NameServerStatus(zones=zones, fault=self._fault)

    def own_offers(self) -> list[Offer]:
        return [offer for each in self._zones.values() if each.own for offer in each.own.offers]

    def resolve(self, name: str, client: Address) -> Resolution:
        """Works out the answer from the state that gdnsd has loaded. Raises Refused."""
        for each in self._served.values():
            if each.zone.holds(name):
                return resolve(each.zone, each.reports, each.down, name, client, self._geography)
        raise Refused(
            Problem("NameOutsideZone", f"{name} is in none of the zones: {', '.join(self._served)}")
        )

    def _write(self, states: Mapping[str, ZoneState]) -> tuple[Files, dict[str, dict[str, str]]]:
        before, self._writers = self._writers, {}
        for domain, each in states.items():
            writer = before.get(domain)
            if writer is None or writer.zone.regions != each.zone.regions:
                writer = ZoneWriter(each.zone, self._geo_database)
            writer.zone, self._writers[domain] = each.zone, writer
        gathered: dict[str, dict[str, list[Candidate]]] = {
            domain: gather(each.zone, each.reports, each.down) for domain, each in states.items()
        }
        holders = {
            domain: {name: candidates[0].offer.namespace for name, candidates in names.items()}
            for domain, names in gathered.items()
        }
        return write_files([(self._writers[domain], gathered[domain]) for domain in sorted(states)]), holders
