"""Wires the name server together."""

import asyncio
import logging
from contextlib import aclosing, suppress

from pydantic import ValidationError

from maglev.base.waiting import wait_at_most
from maglev.base.wire import WireModel
from maglev.protocol.sites import STATUS_PORT, SiteReport
from maglev_dns import metrics, status
from maglev_dns.answering import Answering
from maglev_dns.exchange import Exchange, ExchangeError
from maglev_dns.following import Follower
from maglev_dns.inputs import Inputs, Source
from maglev_dns.knowledge import Knowledge
from maglev_dns.settings import NameServerSettings
from maglev_kube.listening import listening

logger = logging.getLogger(__name__)

# Silence brings no event.
CHECK_SECONDS = 0.2
FIRST_ROUND_SECONDS = 6


class Saved(WireModel):
    """What a restarted container goes on from, since the API server or another site may be away."""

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
        self._zones: dict[str, Knowledge] = {}
        self._exchange = Exchange(settings, self._zones)
        self._answering = Answering(settings, self._zones)
        self._followers: dict[tuple[str, str], tuple[Follower, asyncio.Task[None]]] = {}
        self._news = asyncio.Event()
        self._tasks = asyncio.TaskGroup()

    async def run(self) -> None:
        routes = status.routes(self._answering, self._token_file)
        try:
            async with (
                aclosing(self._exchange),
                listening(STATUS_PORT, routes, metrics.MALFORMED_REQUESTS.inc),
                self._exchange.listening(),
                self._tasks,
            ):
                self._restore()
                self._tasks.create_task(self._source.run(self._take))
                while not self._zones:
                    await self._next_news()
                await self._first_round()
                saved = None
                while True:
                    if await self._answering.update() or saved is not self._inputs:
                        saved = self._inputs
                        self._save()
                    await self._next_news()
        finally:
            await self._answering.gdnsd.stop()

    async def _next_news(self) -> None:
        await wait_at_most(self._news, CHECK_SECONDS)
        self._news.clear()

    def _take(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._exchange.use_secret(inputs.secret)
        zones = {zone.domain: zone for zone in inputs.accepted.zones.values()}
        for domain in self._zones.keys() - zones.keys():
            del self._zones[domain]
        for domain, zone in zones.items():
            knowledge = self._zones.setdefault(domain, Knowledge(zone, self._site))
            knowledge.zone, knowledge.own = zone, inputs.own.reports.get(domain, knowledge.own)
        wanted = {(domain, site) for domain, each in self._zones.items() for site in each.others}
        for gone in self._followers.keys() - wanted:
            self._followers.pop(gone)[1].cancel()
        for domain, site in wanted - self._followers.keys():
            follower = Follower(self._exchange, self._zones[domain], site, self._news.set)
            self._followers[domain, site] = follower, self._tasks.create_task(follower.run())
        self._news.set()

    async def _first_round(self) -> None:
        """To answer before hearing the others would deny the names that only they serve."""

        async def ask_own_site(knowledge: Knowledge) -> None:
            """Another replica may know the last reports of sites that are silent now."""
            if knowledge.others and (own := knowledge.zone.site(self._site)):
                with suppress(ExchangeError):
                    await self._exchange.read(knowledge, self._site, own.addresses[0])

        tried = [follower.tried() for follower, _ in self._followers.values()]
        with suppress(TimeoutError):
            async with asyncio.timeout(FIRST_ROUND_SECONDS):
                await asyncio.gather(*tried)
                unheard = (it for it in self._zones.values() if len(it.reports()) < len(it.zone.sites))
                await asyncio.gather(*map(ask_own_site, unheard))

    def _save(self) -> None:
        heard = {domain: each.reports() for domain, each in self._zones.items()}
        draft = self._saved.with_suffix(".draft")
        draft.touch(mode=0o600)
        draft.write_text(Saved(inputs=self._inputs, heard=heard).model_dump_json(exclude_defaults=True))
        draft.replace(self._saved)

    def _restore(self) -> None:
        try:
            saved = Saved.model_validate_json(self._saved.read_bytes())
        except FileNotFoundError:
            return
        except ValidationError:
            logger.warning("Ignoring %s, which cannot be read", self._saved)
            return
        self._take(saved.inputs)
        for domain, knowledge in self._zones.items():
            for site in knowledge.others:
                knowledge.peers[site].report = saved.heard.get(domain, {}).get(site)
