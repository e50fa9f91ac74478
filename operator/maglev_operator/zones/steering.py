"""Keeps this site's part of every zone in line. Any change makes it go over all of them."""

import asyncio
from contextlib import ExitStack
from typing import Any

from maglev.api.zone import ZoneSpec
from maglev.base.problems import Problem
from maglev.protocol.sites import REPORTS_CONFIG_MAP, ZONES_CONFIG_MAP, AcceptedZones, OwnReports
from maglev_kube.api import Api, Selection
from maglev_kube.informer import Informer
from maglev_kube.resources import SERVICES, ZONES
from maglev_kube.store import Store
from maglev_operator.nodes.reports import Reports
from maglev_operator.runtime.events import Recorder
from maglev_operator.runtime.workqueue import WorkQueue
from maglev_operator.settings import OperatorSettings
from maglev_operator.status.writer import NameOutcome, StatusWriter
from maglev_operator.watch.cluster import WatchedCluster
from maglev_operator.watch.objects import PublishedSet, WatchedService
from maglev_operator.zones import status
from maglev_operator.zones.acceptance import accept, watched_zone
from maglev_operator.zones.documents import Document
from maglev_operator.zones.names import Names, is_worth_giving
from maglev_operator.zones.status_poller import StatusPoller
from maglev_operator.zones.workload import Workload

# Gathers a burst of changes into one report.
DELAY_SECONDS = 0.05
MEASURE_SECONDS = 1.0
_REPORTS, _WORKLOAD, _STATUS = "reports", "workload", "status"


class Steering:
    def __init__(
        self,
        api: Api,
        settings: OperatorSettings,
        cluster: WatchedCluster,
        sets: Store[PublishedSet],
        reports: Reports,
        writer: StatusWriter,
        recorder: Recorder,
    ) -> None:
        # Set once every service's name has been judged.
        self.caught_up = asyncio.Event()
        self._api, self._cluster, self._sets, self._reports = api, cluster, sets, reports
        self._writer, self._recorder = writer, recorder
        self._site = settings.site
        # Not through kopf, which would not start where the CRDs are updated later than the operator.
        self._zones = Informer(api, Selection(ZONES), watched_zone)
        self._accepted = Document(api, cluster, settings.namespace, ZONES_CONFIG_MAP, AcceptedZones())
        self._own = Document(api, cluster, settings.namespace, REPORTS_CONFIG_MAP, OwnReports())
        self._workload = Workload(api, settings, cluster)
        self._names = Names(cluster, sets, reports, settings.site)
        self._poller = StatusPoller(cluster, self._workload.key, settings.metrics_token_file, self._wake)
        self._queue = WorkQueue("zones", self._reconcile, workers=2)
        self._in_force: dict[str, ZoneSpec] = {}
        self._refusals: dict[str, tuple[Problem, ...]] = {}
        # The UID and generation of each zone that those two are about.
        self._judged: dict[str, tuple[str, int]] = {}

    async def run(self) -> None:
        watches: list[Informer[Any]] = [self._zones]
        if self._site:
            watches += (self._accepted.watch, self._own.watch, self._workload.replicas)
        async with asyncio.TaskGroup() as tasks:
            for watch in watches:
                tasks.create_task(watch.run())
            for watch in watches:
                await watch.synced.wait()
            with ExitStack() as subscriptions:
                for store in (*watches, self._cluster.namespaces):
                    subscriptions.enter_context(store.subscribed(self._wake))
                subscriptions.enter_context(self._sets.subscribed(self._note_set))
                subscriptions.enter_context(self._cluster.maglev_services.subscribed(self._note_service))
                subscriptions.enter_context(self._cluster.services.subscribed(self._note_owner))
                self._reports.on_service.append(self._note_report)
                for key, published in self._sets.items.items():
                    self._names.note_set(key, None, published)
                if self._site:
                    tasks.create_task(self._poller.run())
                    tasks.create_task(self._measure())
                    await self._poller.asked.wait()
                self._queue.add(_REPORTS)
                await self._queue.run()

    def _wake(self, *_: object) -> None:
        if not self._queue.is_working():
            self._queue.add_after(_REPORTS, DELAY_SECONDS)

    def _note_set(self, key: str, old: PublishedSet | None, new: PublishedSet | None) -> None:
        if self._names.note_set(key, old, new):
            self._wake()

    def _note_service(self, key: str, old: WatchedService | None, new: WatchedService | None) -> None:
        is_named = key in self._names.asked
        if key == self._workload.key or (
            is_named and not (old and new and is_worth_giving(old) == is_worth_giving(new))
        ):
            self._wake()

    def _note_owner(self, key: str, *_: object) -> None:
        if key == self._workload.key:
            self._wake()

    def _note_report(self, key: str, urgent: bool) -> None:
        if urgent and self._names.is_checked(key):
            self._wake()

    async def _measure(self) -> None:
        while True:
            await asyncio.sleep(MEASURE_SECONDS)
            if self._names.measure(self._in_force):
                self._wake()

    async def _reconcile(self, part: str) -> None:
        """In parts, so that one that fails holds up no other."""
        if part == _REPORTS:
            await self._publish()
        elif part == _STATUS:
            await self._write_statuses()
        elif self._site:
            sites = (zone.site(self._site) for zone in self._in_force.values())
            await self._workload.bring_in_line(sorted({a for site in sites if site for a in site.addresses}))

    async def _publish(self) -> None:
        self._in_force, self._refusals = accept(self._zones.items, self._accepted.read().zones, self._site)
        self._judged = {name: (zone.uid, zone.generation) for name, zone in self._zones.items.items()}
        own, outcomes = self._names.draft(self._in_force, self._own.read(), self._poller.name_owners)
        self._tell_services(outcomes)
        self.caught_up.set()
        self._queue.add_all((_WORKLOAD, _STATUS))
        await self._own.write(own)
        await self._accepted.write(AcceptedZones(zones=self._in_force))
        self._queue.add(_STATUS)

    def _tell_services(self, outcomes: dict[str, NameOutcome]) -> None:
        before, self._writer.names = self._writer.names, outcomes
        for key in before.keys() | outcomes.keys():
            old, new = before.get(key), outcomes.get(key)
            if old == new:
                continue
            self._writer.wake(key)
            service = self._cluster.maglev_services.items.get(key)
            # The owner of a Service of type LoadBalancer looks there.
            if new and service and service.owner_uid and service.status.dns != new.status:
                for each in new.refusal:
                    self._recorder.record(
                        SERVICES, key, service.owner_uid, each.reason, each.message, warning=True
                    )

    async def _write_statuses(self) -> None:
        name_server = self._cluster.maglev_services.items.get(self._workload.key)
        is_current = name_server and name_server.status.observed_generation == name_server.generation
        for name, zone in list(self._zones.items.items()):
            if self._judged.get(name) != (zone.uid, zone.generation):
                continue
            in_force = self._in_force.get(name)
            new = status.describe(
                zone,
                site=self._site,
                in_force=in_force,
                refusal=self._refusals.get(name, ()),
                report=self._own.read().reports.get(in_force.domain) if in_force else None,
                name_server=name_server.status if name_server and is_current else None,
                reported=self._poller.status,
            )
            if new != zone.status:
                metadata = {"name": name, "resourceVersion": zone.version}
                obj = {"metadata": metadata, "status": new.model_dump(mode="json", exclude_none=True)}
                self._zones.note_write(await self._api.replace(ZONES, obj, "status"))
                for reason, message, warning in status.news(zone.status, new):
                    self._recorder.record(ZONES, name, zone.uid, reason, message, warning=warning)
