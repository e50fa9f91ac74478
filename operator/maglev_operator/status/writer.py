"""Writes each MaglevService's status, when it has changed and not too often."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Set
from dataclasses import dataclass, field, replace

from maglev.api.status import Condition, ConditionType, NameStatus, NodeCounts, ServiceStatus
from maglev.base.problems import Problem
from maglev.protocol.announcing import Announcers
from maglev_kube.api import Api
from maglev_kube.resources import MAGLEV_SERVICES
from maglev_kube.store import Store
from maglev_operator.nodes.lifecycle import tally
from maglev_operator.nodes.reports import Reports
from maglev_operator.nodes.rollout import Rollout, survey
from maglev_operator.publish.publisher import Outcome, Publisher
from maglev_operator.runtime import metrics
from maglev_operator.runtime.events import Recorder
from maglev_operator.runtime.held import held_addresses_patch
from maglev_operator.runtime.workqueue import WorkQueue
from maglev_operator.settings import OperatorSettings
from maglev_operator.status import conditions
from maglev_operator.status.announced import CHECKING, announced
from maglev_operator.status.balance import (
    CountedTraffic,
    TableSummary,
    balance,
    count_backends,
    oversubscription,
    summarise,
)
from maglev_operator.status.recent import RecentTraffic
from maglev_operator.watch.cluster import WatchedCluster
from maglev_operator.watch.objects import PublishedSet, WatchedService

# No status is written more often than this, whatever changes.
MIN_INTERVAL_SECONDS = 1.0
# How long nodes get to catch up before a status says that they are behind.
PATIENCE_SECONDS = 1.0
# With `balanceBy`, counters wait this many intervals. Each correction of the weights writes the set and a
# status too, and all together should stay within one write a minute.
BALANCED_PATIENCE = 4
WORKERS = 2


@dataclass(slots=True)
class _Memory:
    uid: str
    moved: float | None
    oversubscription: float | None
    tables: TableSummary | None = None
    baseline: Counter[int] = field(default_factory=Counter)
    recent: RecentTraffic = field(default_factory=RecentTraffic)
    written_at: float = -math.inf
    written_set: PublishedSet | None = None
    # Since when some node has been behind, and the generation that it was behind of then.
    waiting: tuple[float, int] | None = None
    # What going over all nodes gave, and for which set. Counters change every status all the time, and to
    # go over them for that would cost nodes times services.
    standing: tuple[PublishedSet, Rollout, Condition] | None = None


@dataclass(frozen=True, slots=True)
class NameOutcome:
    """What became of a service's `dns`. It is served at its addresses even if that is refused."""

    status: NameStatus
    refusal: tuple[Problem, ...] = ()


class StatusWriter:
    def __init__(
        self,
        api: Api,
        settings: OperatorSettings,
        cluster: WatchedCluster,
        sets: Store[PublishedSet],
        publisher: Publisher,
        reports: Reports,
        recorder: Recorder,
    ) -> None:
        # By the service's key. Whoever changes an entry calls `wake`.
        self.names: dict[str, NameOutcome] = {}
        self._api = api
        self._interval = settings.status_interval_seconds
        # Ready must not flicker when a pod comes or goes, nor just before a dead node counts as unreachable.
        self._patience_while_ready = 1.5 * settings.unreachable_after_seconds
        self._services = cluster.maglev_services
        self._sets = sets
        self._publisher = publisher
        self._reports = reports
        self._recorder = recorder
        self._queue = WorkQueue("status", self._reconcile, workers=WORKERS)
        self._memories: dict[str, _Memory] = {}
        self._announcers = Announcers(reports.roster)

    def wake(self, key: str) -> None:
        self._queue.add(key)

    def _forget_standings(self) -> None:
        for memory in self._memories.values():
            memory.standing = None

    def wake_all(self) -> None:
        self._forget_standings()
        for key in self._services.items:
            self._queue.add_after(key, self._reports.gathering_seconds)

    async def run(self) -> None:
        self._publisher.on_reconciled.append(self.wake)
        self._reports.on_service.append(self._note_report)
        self._reports.on_addresses.append(self._note_addresses)
        self._reports.on_nodes.append(self.wake_all)
        self._reports.on_contact.append(self._forget_standings)
        self.wake_all()
        with self._services.subscribed(self._note_service):
            await self._queue.run()

    def _note_service(self, key: str, *_: object) -> None:
        if not self._queue.is_working():
            self.wake(key)

    def _note_addresses(self, addresses: Set[str]) -> None:
        for key in self._publisher.owners_of(addresses):
            self._note_report(key, urgent=True)

    def _note_report(self, key: str, urgent: bool) -> None:
        memory = self._memories.get(key)
        if memory and urgent:
            memory.standing = None
        due = 0.0 if urgent or memory is None else memory.written_at + self._interval - time.monotonic()
        self._queue.add_after(key, max(due, self._reports.gathering_seconds))

    async def _reconcile(self, key: str) -> None:
        service = self._services.items.get(key)
        if service is None:
            self._memories.pop(key, None)
            metrics.forget_service(key)
            return
        memory = self._memories.get(key)
        if memory is None or memory.uid != service.uid:
            known = service.status.balance
            memory = self._memories[key] = _Memory(
                service.uid, known.last_change_moved, known.max_oversubscription
            )
        if self._is_too_soon(key, memory, MIN_INTERVAL_SECONDS):
            return
        outcome, published = self._publisher.outcomes.get(key), self._sets.items.get(key)
        # The publisher wakes us when it is done.
        if self._publisher.is_busy_with(key) or outcome is None:
            return
        if (outcome.uid, outcome.generation) != (service.uid, service.generation):
            return
        if named := self.names.get(key):
            outcome = replace(outcome, warnings=(*named.refusal, *outcome.warnings))
        if published is None or published.spec is None:
            status: ServiceStatus | None = self._describe_refused(service, outcome)
        else:
            if memory.tables is None or memory.tables.backend_set is not published.spec:
                tables = await asyncio.to_thread(summarise, published.spec, memory.tables)
                self._note_tables(service, published, memory, tables)
            status = self._describe(service, outcome, published, memory)
        if status and status.addresses not in ((), service.noted_addresses):
            patch = held_addresses_patch(key, service.uid, status.addresses)
            self._services.note_write(await self._api.patch(MAGLEV_SERVICES, patch))
            self.wake(key)
            return
        if status is None or status == service.status:
            return
        only_counters = published is memory.written_set and _gist(status) == _gist(service.status)
        patience = BALANCED_PATIENCE if published and published.spec and published.spec.balance_by else 1
        if only_counters and self._is_too_soon(key, memory, patience * self._interval):
            return
        await self._write(service, status)
        memory.written_at, memory.written_set = time.monotonic(), published

    def _is_too_soon(self, key: str, memory: _Memory, interval: float) -> bool:
        left = memory.written_at + interval - time.monotonic()
        if left > 0:
            self._queue.add_after(key, left)
        return left > 0

    def _note_tables(
        self, service: WatchedService, published: PublishedSet, memory: _Memory, tables: TableSummary
    ) -> None:
        if memory.tables is None:
            # A new leader does not know since when the shares have been as they are.
            starts_afresh = bool(service.status.balance.connections)
        elif starts_afresh := _positive(tables.wanted_shares) != _positive(memory.tables.wanted_shares):
            memory.oversubscription = None
        if starts_afresh:
            traffic = CountedTraffic.of(
                tables.backend_set, tally(service.key, published, self._reports.nodes)
            )
            memory.baseline = traffic.connections
            memory.recent.start_afresh(traffic, time.monotonic())
        memory.tables, memory.moved = tables, tables.moved or memory.moved

    def _describe_refused(self, service: WatchedService, outcome: Outcome) -> ServiceStatus:
        parts = [conditions.accepted(outcome.refusal, has_fallback=False), *conditions.not_published()]
        rollout = Rollout(wanted=len(self._reports.nodes))
        status = _assemble(service, parts, outcome, rollout)
        metrics.show_service(service.key, status, 0)
        return status

    def _describe(
        self, service: WatchedService, outcome: Outcome, published: PublishedSet, memory: _Memory
    ) -> ServiceStatus | None:
        """None while the nodes are given time to catch up."""
        assert memory.tables is not None
        tables = memory.tables
        standing = self._standing(service, published, memory, tables)
        if standing is None:
            return None
        rollout, announcement = standing
        traffic = CountedTraffic.of(tables.backend_set, tally(service.key, published, self._reports.nodes))
        counts = count_backends(tables.backend_set, traffic)
        memory.oversubscription = (
            oversubscription(tables, traffic, memory.baseline) or memory.oversubscription
        )
        parts = [
            conditions.accepted(
                outcome.refusal, has_fallback=True, limits_sources=bool(tables.backend_set.source_ranges)
            ),
            conditions.programmed(rollout),
            conditions.backends_available(outcome, counts),
            announcement,
        ]
        details = {
            "addresses": tables.backend_set.addresses,
            "backends": counts,
            "dns": self.names[service.key].status if service.key in self.names else None,
            "balance": balance(
                tables,
                traffic,
                memory.recent.part_of(traffic, time.monotonic()),
                service.status.balance,
                memory.oversubscription,
                memory.moved,
            ),
        }
        status = _assemble(service, parts, outcome, rollout).model_copy(update=details)
        metrics.show_service(service.key, status, len(rollout.disagreeing))
        return status

    def _standing(
        self, service: WatchedService, published: PublishedSet, memory: _Memory, tables: TableSummary
    ) -> tuple[Rollout, Condition] | None:
        if memory.standing and memory.standing[0] is published:
            return memory.standing[1:]
        rollout = survey(service.key, published, tables.digest, self._reports.nodes, published.generation)
        is_lasting = not rollout.behind
        if is_lasting:
            memory.waiting = None
        elif outwaited := self._outwait(service, published, memory, tables.digest, rollout):
            rollout = outwaited
        else:
            return None
        if self._announcers.roster is not self._reports.roster:
            self._announcers = Announcers(self._reports.roster)
        announcement = announced(tables.backend_set, self._announcers, self._reports.nodes)
        before = conditions.find(service.status.conditions, ConditionType.ANNOUNCED)
        # Each new owner checks the address again, for too short a time to tell of.
        if (
            announcement.reason == CHECKING
            and before
            and service.status.addresses == tables.backend_set.addresses
        ):
            announcement = before if before.reason in ("Announced", "AddressConflict") else announcement
        memory.standing = (published, rollout, announcement) if is_lasting else None
        return rollout, announcement

    def _outwait(
        self, service: WatchedService, published: PublishedSet, memory: _Memory, digest: str, rollout: Rollout
    ) -> Rollout | None:
        """For a rollout in which some node is behind."""
        since, generation = memory.waiting = memory.waiting or (time.monotonic(), published.generation)
        was = service.status
        is_ready = was.observed_generation == service.generation and conditions.holds(
            was.conditions, ConditionType.READY
        )
        # A service with no backend has nothing to gain by waiting.
        if (outcome := self._publisher.outcomes.get(service.key)) and outcome.unavailable:
            is_ready = False
        patience = self._reports.round_seconds + (
            self._patience_while_ready if is_ready else PATIENCE_SECONDS
        )
        left = since + patience - time.monotonic()
        if left > 0:
            self._queue.add_after(service.key, left)
            return None
        if is_ready:
            # Under constant change some node is always behind the newest set. That is no fault.
            earlier = survey(service.key, published, digest, self._reports.nodes, generation)
            if not earlier.behind:
                memory.waiting = None
                self._queue.add_after(service.key, MIN_INTERVAL_SECONDS)
                return earlier
        return rollout

    async def _write(self, service: WatchedService, status: ServiceStatus) -> None:
        obj = {
            "metadata": {
                "namespace": service.namespace,
                "name": service.name,
                "resourceVersion": service.version,
            },
            "status": status.model_dump(mode="json", exclude_none=True),
        }
        self._services.note_write(await self._api.replace(MAGLEV_SERVICES, obj, "status"))
        for reason, message, warning in conditions.news(service.status, status):
            self._recorder.record(MAGLEV_SERVICES, service.key, service.uid, reason, message, warning=warning)


def _assemble(
    service: WatchedService, parts: list[Condition], outcome: Outcome, rollout: Rollout
) -> ServiceStatus:
    fresh = [conditions.ready(parts), *parts, conditions.degraded(outcome.warnings, rollout)]
    return ServiceStatus(
        observed_generation=service.generation,
        conditions=conditions.stamped(fresh, service.status.conditions, service.generation),
        nodes=NodeCounts(
            programmed=rollout.programmed,
            wanted=rollout.wanted,
            summary=f"{rollout.programmed}/{rollout.wanted}",
            mtu=rollout.mtu,
        ),
    )


def _gist(status: ServiceStatus) -> object:
    """All of a status but its counters."""
    states = status.backends.model_copy(update={"draining_connections": 0})
    return status.addresses, status.observed_generation, status.conditions, status.nodes, states, status.dns


def _positive(shares: dict[int, float]) -> dict[int, float]:
    return {id_: share for id_, share in shares.items() if share > 0}
