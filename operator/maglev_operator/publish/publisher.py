"""Decides when each MaglevService is planned and published. Events only mark a service to be looked at."""

import asyncio
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from maglev.api.service import ServiceSpec
from maglev.base.problems import Problem, Refused
from maglev.planner import Observations, Plan
from maglev.planner.allocation import WAITING_FOR_POOL
from maglev_kube.api import Api
from maglev_kube.resources import BACKEND_SETS, MAGLEV_SERVICES
from maglev_kube.store import Store
from maglev_operator.nodes.lifecycle import Lifecycle
from maglev_operator.nodes.reports import Reports
from maglev_operator.publish.addressbook import AddressBook
from maglev_operator.publish.drafts import Drafter
from maglev_operator.publish.gates import Gates
from maglev_operator.publish.sources import SourceFinder
from maglev_operator.publish.waiting import WaitingList, named_addresses
from maglev_operator.publish.writer import AGENTS_TOO_OLD, NOT_PUBLISHED, SetWriter
from maglev_operator.runtime import metrics
from maglev_operator.runtime.ownership import is_gone
from maglev_operator.runtime.workqueue import WorkQueue
from maglev_operator.watch.cluster import WatchedCluster
from maglev_operator.watch.objects import PublishedSet, WatchedService, is_same_spec, parse_spec

WORKERS = 8
RETRY_REFUSED_SECONDS = 10
# How often a deleted service looks whether those that waited for its addresses have published.
TAKEOVER_POLL_SECONDS = 0.05


@dataclass(frozen=True, slots=True)
class Outcome:
    """What became of one generation of a MaglevService."""

    uid: str
    generation: int
    # Why the spec is not in force. The last good one may be.
    refusal: tuple[Problem, ...] = ()
    warnings: tuple[Problem, ...] = ()
    # Why no backend takes new flows.
    unavailable: Problem | None = None
    # Whether those that do are all terminating.
    is_ending: bool = False


@dataclass(slots=True)
class _Progress:
    lifecycle: Lifecycle
    # What the service was last planned with. None once any other input has changed.
    planned_with: Observations | None = None


class Publisher:
    def __init__(
        self,
        api: Api,
        cluster: WatchedCluster,
        sets: Store[PublishedSet],
        book: AddressBook,
        reports: Reports,
    ) -> None:
        self.outcomes: dict[str, Outcome] = {}
        # Called with a service's key once its outcome and its backend set are up to date.
        self.on_reconciled: list[Callable[[str], None]] = []
        self._api = api
        self._cluster = cluster
        self._sets = sets
        self._book = book
        self._reports = reports
        self._queue = WorkQueue("backend_set", self._reconcile, workers=WORKERS)
        self._sources = SourceFinder(api, cluster, self._wake)
        self._gates = Gates(api, sets, reports, self._wake)
        drafter = Drafter(cluster, book, self._sources)
        self._waiting = WaitingList(cluster.maglev_services, sets, book.allocator, drafter)
        self._writer = SetWriter(
            api, sets, book.allocator, drafter, self._waiting, reports, self._wake_refused
        )
        self._progress: dict[str, _Progress] = {}
        self._refused: set[str] = set()

    @property
    def caught_up(self) -> asyncio.Event:
        return self._queue.caught_up

    def owners_of(self, addresses: Iterable[str]) -> set[str]:
        return self._book.allocator.owners_of(addresses)

    def is_busy_with(self, key: str) -> bool:
        return self._queue.is_pending(key)

    async def run(self) -> None:
        self._book.on_opening.append(self._wake_refused)
        self._book.on_pools.append(self._wake_all)
        self._reports.on_service.append(self._note_report)
        self._reports.on_roster.append(lambda: self._queue.add_all(self._sets.items))
        for key, service in self._cluster.maglev_services.items.items():
            self._waiting.note(key, None, service)
        self._wake_all()
        with (
            self._cluster.maglev_services.subscribed(self._note_service),
            self._cluster.namespaces.subscribed(lambda *_: self._wake_refused()),
        ):
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._sources.run())
                tasks.create_task(self._gates.run())
                await self._queue.run()

    def adopt_published_sets(self) -> None:
        """What is published is the record of who holds what."""
        self._sets.subscribe(self._note_set)
        for key, published in sorted(self._sets.items.items(), key=lambda item: item[1].created):
            self._reports.note_published(key, (published.uid, published.generation))
            self._writer.adopt(key, published)

    def _wake(self, key: str) -> None:
        self._plan_anew(key)
        self._queue.add(key)

    def _plan_anew(self, key: str) -> None:
        if progress := self._progress.get(key):
            progress.planned_with = None

    def _wake_all(self) -> None:
        self._wake_in_turn(self._cluster.maglev_services.items.keys() | self._sets.items.keys())

    def _wake_refused(self, first_in: str = "") -> None:
        """An address that a namespace lets go is first offered to those of its services that name one."""
        services = self._cluster.maglev_services.items
        beside = (key for key in self._refused if key.startswith(f"{first_in}/"))
        self._wake_in_turn({key for key in beside if named_addresses(services.get(key))})
        self._wake_in_turn(self._refused)

    def _wake_in_turn(self, keys: set[str]) -> None:
        """Those that had an address go first, then those that name one, and the older before the newer."""

        def turn(key: str) -> tuple[bool, bool, str, str]:
            service = self._cluster.maglev_services.items.get(key)
            if service is None:
                return False, False, "", key
            return (
                not (service.status.addresses or service.noted_addresses),
                not named_addresses(service),
                service.created,
                key,
            )

        for key in sorted(keys, key=turn):
            self._wake(key)

    def _note_service(self, key: str, old: WatchedService | None, new: WatchedService | None) -> None:
        if not is_same_spec(old, new):
            for each in (key, *self._waiting.note(key, old, new)):
                self._wake(each)
        elif old and new and old.labels != new.labels:
            self._wake(key)

    def _note_set(self, key: str, old: PublishedSet | None, new: PublishedSet | None) -> None:
        self._reports.note_published(key, (new.uid, new.generation) if new else None)
        if not self._queue.is_working():
            self._wake(key)
        if _sharing_of(old) != _sharing_of(new):
            for sharing_key, *_ in filter(None, map(_sharing_of, (old, new))):
                for sharer in self._book.allocator.sharers_of(key.partition("/")[0], sharing_key) - {key}:
                    self._plan_anew(sharer)
                    # By then the allocator has the change too.
                    self._queue.add_after(sharer, TAKEOVER_POLL_SECONDS)

    def _note_report(self, key: str, urgent: bool) -> None:
        if key in self._progress and (urgent or self._progress[key].lifecycle.follows_counters):
            self._queue.add_after(key, self._reports.gathering_seconds)

    async def _reconcile(self, key: str) -> None:
        service = self._cluster.maglev_services.items.get(key)
        published = self._sets.items.get(key)
        try:
            if published and (service is None or published.owner_uid not in (None, service.uid)):
                await self._unpublish(key, published)
            elif service is None:
                self._forget(key)
            else:
                await self._publish(service, published)
        except BaseException:
            self._plan_anew(key)
            raise
        metrics.SETS_CHECKED.set(len(self.outcomes))
        for listener in self.on_reconciled:
            listener(key)

    async def _publish(self, service: WatchedService, published: PublishedSet | None) -> None:
        key = service.key
        self._waiting.deleted.pop(key, None)
        if published and not (key in self._progress and self._progress[key].planned_with):
            await self._writer.narrow(service, published)
            if self._sets.items.get(key) is not published:
                # Anything may have changed during the write.
                self._wake(key)
                return
        specs = parse_spec(service.spec), published and published.accepted
        usable = [each for each in specs if isinstance(each, ServiceSpec)]
        if not self._sources.follow(key, usable):
            return
        warm_up = usable[0].warm_up_seconds if usable else 0
        progress = self._progress[key] = self._progress.get(key) or _Progress(Lifecycle(key, published))
        lifecycle = progress.lifecycle
        if published:
            lifecycle.note_published(published)
        observed = lifecycle.observe(published, self._reports.nodes, warm_up)
        if gated := self._gates.follow(key, self._sources.endpoints_of(key)):
            observed = replace(observed, ready_but_for_gate=gated)
        if lifecycle.awaits_reports:
            self._reports.hurry()
        if progress.planned_with != observed:
            progress.planned_with = observed
            self.outcomes[key] = await self._bring_in_line(service, published, observed)
        if published := self._sets.items.get(key):
            lifecycle.note_published(published)
            if (seconds := lifecycle.next_change_in(warm_up, frozenset(observed.warmed))) is not None:
                self._queue.add_after(key, seconds)

    async def _bring_in_line(
        self, service: WatchedService, published: PublishedSet | None, observed: Observations
    ) -> Outcome:
        outcome = Outcome(service.uid, service.generation)
        try:
            plan: Plan | None = await self._writer.publish(service, service.spec, published, observed)
            self._refused.discard(service.key)
        except Refused as refusal:
            self._note_refusal(service.key, refusal)
            outcome = replace(outcome, refusal=tuple(refusal.problems))
            plan = await self._writer.publish_last_accepted(service, published, observed)
        if plan is None:
            return outcome
        if any(each.reason == AGENTS_TOO_OLD for each in plan.warnings):
            self._try_again_later(service.key)
        return replace(
            outcome, warnings=plan.warnings, unavailable=plan.unavailable, is_ending=plan.is_ending
        )

    def _try_again_later(self, key: str) -> None:
        """No event tells that a limit, the agents or the API server's rules allow more again."""
        self._plan_anew(key)
        self._queue.add_after(key, RETRY_REFUSED_SECONDS)

    def _note_refusal(self, key: str, refusal: Refused) -> None:
        if refusal.reason in (NOT_PUBLISHED, "LimitExceeded", AGENTS_TOO_OLD, WAITING_FOR_POOL):
            self._try_again_later(key)
        if refusal.reason == NOT_PUBLISHED:
            # Giving up the address that it had reserved must not wake it again.
            self._refused.discard(key)
        else:
            self._refused.add(key)

    async def _unpublish(self, key: str, published: PublishedSet) -> None:
        """The garbage collector would too, but later, and not after an orphaning delete."""
        if not await is_gone(self._api, MAGLEV_SERVICES, key, published.owner_uid):
            return
        addresses = published.spec.addresses if published.spec else ()
        deleted = self._waiting.deleted
        if key not in deleted:
            deleted[key] = [each.key for each in self._waiting.waiting_for(key, addresses)]
            for waiting in deleted[key]:
                self._wake(waiting)
        deleted[key] = list(filter(self._queue.is_pending, deleted[key]))
        if deleted[key]:
            self._queue.add_after(key, TAKEOVER_POLL_SECONDS)
            return
        namespace, name = key.split("/")
        await self._api.delete(BACKEND_SETS, namespace, name, published.uid)
        self._forget(key)

    def _forget(self, key: str) -> None:
        for memory in (self.outcomes, self._progress, self._waiting.deleted):
            memory.pop(key, None)
        self._refused.discard(key)
        self._sources.follow(key, [])
        self._gates.follow(key, ())
        self._writer.release(key)


def _sharing_of(published: PublishedSet | None) -> tuple[str, object] | None:
    """Its sharing key, and what bears on whether the others that have that key are told of it."""
    if published and published.spec and (accepted := published.accepted) and accepted.sharing_key:
        return accepted.sharing_key, (published.spec.addresses, published.spec.ports)
    return None
