"""Makes each MaglevService's backend set and publishes it. Events only mark a service to be looked at."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from maglev.api.backendset import BackendSet
from maglev.api.service import ServiceSpec
from maglev.base.listing import first_few
from maglev.base.problems import Problem, Refused
from maglev.planner import Observations, Plan
from maglev.planner.allocation import ADDRESS_IN_USE, PORT_IN_USE, WAITING_FOR_POOL, Holding
from maglev.planner.quota import Ledger
from maglev.protocol.features import FEATURES, KEY_ROTATION, features_used
from maglev_kube.api import Api, ApiError
from maglev_kube.resources import BACKEND_SETS, MAGLEV_SERVICES
from maglev_kube.store import Store
from maglev_operator.nodes.lifecycle import Lifecycle
from maglev_operator.nodes.reports import Reports
from maglev_operator.publish.addressbook import AddressBook
from maglev_operator.publish.drafts import Drafter
from maglev_operator.publish.sources import SourceFinder
from maglev_operator.publish.succession import Succession, named_addresses
from maglev_operator.runtime import metrics
from maglev_operator.runtime.ownership import is_gone, owned_metadata, reference_to
from maglev_operator.runtime.workqueue import WorkQueue
from maglev_operator.watch.cluster import WatchedCluster
from maglev_operator.watch.views import (
    ACCEPTED_SPEC_ANNOTATION,
    MaglevServiceView,
    SetView,
    is_same_spec,
    parse_spec,
)

logger = logging.getLogger(__name__)

WORKERS = 8
RETRY_REFUSED_SECONDS = 10
AWAIT_HEIRS_SECONDS = 0.05
NOT_PUBLISHED = "NotPublished"
AGENTS_TOO_OLD = "AgentsTooOld"
SET_FEATURES = FEATURES - {KEY_ROTATION}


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


class Publisher:
    def __init__(
        self, api: Api, cluster: WatchedCluster, sets: Store[SetView], book: AddressBook, reports: Reports
    ) -> None:
        self.outcomes: dict[str, Outcome] = {}
        # Called with a service's key once its outcome and its backend set are up to date.
        self.on_reconciled: list[Callable[[str], None]] = []
        self._api = api
        self._cluster = cluster
        self._sets = sets
        self._book = book
        self._allocator = book.allocator
        self.owners_of = book.allocator.owners_of
        self._reports = reports
        self._quota = Ledger(knows_nodes=True)
        self._queue = WorkQueue("backend_set", self._reconcile, workers=WORKERS)
        self.caught_up = self._queue.caught_up
        self._sources = SourceFinder(api, cluster, self._wake)
        self._drafter = Drafter(cluster, book, self._sources)
        self._succession = Succession(cluster.maglev_services, sets, book.allocator, self._drafter)
        self._lifecycles: dict[str, Lifecycle] = {}
        # What each service was last planned with. A change to any other input removes its entry.
        self._planned_with: dict[str, Observations] = {}
        self._refused: set[str] = set()

    def is_busy_with(self, key: str) -> bool:
        return self._queue.is_pending(key)

    async def run(self) -> None:
        self._book.on_opening.append(self._wake_refused)
        self._book.on_pools.append(self._wake_all)
        self._reports.on_service.append(self._note_report)
        self._reports.on_roster.append(lambda: self._queue.add_all(self._sets.items))
        for key, service in self._cluster.maglev_services.items.items():
            self._succession.note(key, None, service)
        self._wake_all()
        with (
            self._cluster.maglev_services.subscribed(self._note_service),
            self._cluster.namespaces.subscribed(lambda *_: self._wake_refused()),
        ):
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._sources.run())
                await self._queue.run()

    def adopt_published_sets(self) -> None:
        """What is published is the record of who holds what."""
        self._sets.subscribe(self._note_set)
        for key, published in sorted(self._sets.items.items(), key=lambda item: item[1].created):
            self._reports.note_published(key, (published.uid, published.generation))
            if published.spec is None:
                continue
            holding = Holding.of(published.spec.addresses, published.spec.ports, _accepted(published))
            if not self._allocator.clashes(key, holding):
                self._allocator.confirm(key, holding)
            with suppress(Refused):
                namespace, name = key.split("/")
                self._quota.admit(namespace, name, published.spec)

    def _wake(self, key: str) -> None:
        self._planned_with.pop(key, None)
        self._queue.add(key)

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

    def _note_service(self, key: str, old: MaglevServiceView | None, new: MaglevServiceView | None) -> None:
        if not is_same_spec(old, new):
            for each in (key, *self._succession.note(key, old, new)):
                self._wake(each)
        elif old and new and old.labels != new.labels:
            self._wake(key)

    def _note_set(self, key: str, _: SetView | None, new: SetView | None) -> None:
        self._reports.note_published(key, (new.uid, new.generation) if new else None)
        if not self._queue.is_working():
            self._wake(key)

    def _note_report(self, key: str, urgent: bool) -> None:
        if key in self._lifecycles and (urgent or self._lifecycles[key].follows_counters):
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
            self._planned_with.pop(key, None)
            raise
        metrics.SETS_CHECKED.set(len(self.outcomes))
        for listener in self.on_reconciled:
            listener(key)

    async def _publish(self, service: MaglevServiceView, published: SetView | None) -> None:
        key = service.key
        self._succession.leaving.pop(key, None)
        spec, accepted = parse_spec(service.spec), _accepted(published)
        usable = [each for each in (spec, accepted) if isinstance(each, ServiceSpec)]
        if not self._sources.follow(key, usable):
            return
        warm_up = usable[0].warm_up_seconds if usable else 0
        lifecycle = self._lifecycles[key] = self._lifecycles.get(key) or Lifecycle(key, published)
        if published:
            lifecycle.note_published(published)
        observed = lifecycle.observe(published, self._reports.nodes, warm_up)
        if lifecycle.awaits_reports:
            self._reports.hurry()
        if self._planned_with.get(key) != observed:
            self._planned_with[key] = observed
            self.outcomes[key] = await self._bring_in_line(service, published, observed)
        if published := self._sets.items.get(key):
            lifecycle.note_published(published)
            if (seconds := lifecycle.next_change_in(warm_up, frozenset(observed.warmed))) is not None:
                self._queue.add_after(key, seconds)

    async def _bring_in_line(
        self, service: MaglevServiceView, published: SetView | None, observed: Observations
    ) -> Outcome:
        outcome = Outcome(service.uid, service.generation)
        try:
            plan = await self._apply(service, service.spec, published, observed)
            self._refused.discard(service.key)
        except Refused as refusal:
            self._note_refusal(service.key, refusal)
            outcome = replace(outcome, refusal=tuple(refusal.problems))
            if published is None:
                self._release(service.key)
                return outcome
            if published.spec and self._allocator.clashes(
                service.key, Holding.of(published.spec.addresses, published.spec.ports, None)
            ):
                # Two leaders overlapped, or a set was restored from a backup: the older set stays.
                await self._api.delete(BACKEND_SETS, service.namespace, service.name, published.uid)
                return outcome
            try:
                accepted = self._drafter.still_allowed(published.accepted_spec or "{}", published.spec)
                plan = await self._apply(service, accepted, published, observed)
            except Refused:
                return outcome
        return replace(outcome, warnings=tuple(plan.warnings), unavailable=plan.unavailable)

    def _note_refusal(self, key: str, refusal: Refused) -> None:
        # No event tells that a limit or the API server's rules leave room again.
        if refusal.reason in (NOT_PUBLISHED, "LimitExceeded", AGENTS_TOO_OLD, WAITING_FOR_POOL):
            self._planned_with.pop(key, None)
            self._queue.add_after(key, RETRY_REFUSED_SECONDS)
        if refusal.reason == NOT_PUBLISHED:
            # Giving up the address that it had reserved must not wake it again.
            self._refused.discard(key)
        else:
            self._refused.add(key)

    async def _apply(
        self, service: MaglevServiceView, spec_text: str, published: SetView | None, observed: Observations
    ) -> Plan:
        """Plans by one spec, and publishes the result if it is new. Raises Refused."""
        holding, plan = self._draft(service, spec_text, published, observed)
        self._require_features(plan.backend_set)
        self._quota.admit(service.namespace, service.name, plan.backend_set)
        # A write that fails may still have happened, so the old addresses are given up only after it.
        self._allocator.reserve(service.key, holding)
        heirs = self._succession.heirs_of(service.key, holding.addresses)
        current = published and (
            published.spec,
            published.accepted_spec,
            published.owner_uid,
            published.heir_uids,
        )
        if current != (plan.backend_set, spec_text, service.uid, frozenset(heir.uid for heir in heirs)):
            await self._write(service, spec_text, plan, published, heirs)
        if self._allocator.confirm(service.key, holding):
            self._wake_refused(first_in=service.namespace)
        return plan

    def _draft(
        self, service: MaglevServiceView, spec_text: str, published: SetView | None, observed: Observations
    ) -> tuple[Holding, Plan]:
        predecessors = self._succession.predecessors_of(service)
        # An heir goes on from its predecessor's set: pods keep their ids, and those that it lacks drain.
        basis = published or self._sets.items.get(min(predecessors, default=""))
        previous = basis.spec if basis else None
        try:
            return self._drafter.draft(service, spec_text, previous, observed, predecessors)
        except Refused as refusal:
            is_blocked = refusal.reason in (ADDRESS_IN_USE, PORT_IN_USE)
            swap = self._succession.swap_with(service.key) if is_blocked else {}
            if not swap:
                raise
        for member, holding in swap.items():
            self._allocator.reserve(member, holding)
        return self._drafter.draft(service, spec_text, previous, observed, swap.keys())

    def _require_features(self, backend_set: BackendSet) -> None:
        if lacking := self._reports.lacking(SET_FEATURES):
            for feature in sorted(lacking.keys() & features_used(backend_set)):
                named = first_few(lacking[feature], 3)
                message = f"{feature} is held back until these nodes' agents are upgraded: {named}"
                raise Refused(Problem(AGENTS_TOO_OLD, message))

    async def _write(
        self,
        service: MaglevServiceView,
        spec_text: str,
        plan: Plan,
        published: SetView | None,
        heirs: list[MaglevServiceView],
    ) -> None:
        metadata = owned_metadata(MAGLEV_SERVICES, service.key, service.uid)
        # Or the garbage collector could delete the set before an heir has published its own.
        metadata["ownerReferences"] += [reference_to(MAGLEV_SERVICES, heir.name, heir.uid) for heir in heirs]
        metadata["annotations"] = {ACCEPTED_SPEC_ANNOTATION: spec_text}
        obj = {"metadata": metadata, "spec": plan.backend_set.as_spec()}
        try:
            if published is None:
                written = await self._api.create(BACKEND_SETS, obj)
            else:
                metadata["resourceVersion"] = published.version
                written = await self._api.replace(BACKEND_SETS, obj)
        except ApiError as error:
            if error.is_rejection:
                raise Refused(
                    Problem(NOT_PUBLISHED, f"the API server refused the backend set: {error}")
                ) from None
            raise
        self._sets.note_write(written)
        logger.debug("Published %s, generation %d", service.key, written["metadata"]["generation"])

    async def _unpublish(self, key: str, published: SetView) -> None:
        """The garbage collector would too, but later, and not after an orphaning delete."""
        if not await is_gone(self._api, MAGLEV_SERVICES, key, published.owner_uid):
            return
        addresses = published.spec.addresses if published.spec else ()
        leaving = self._succession.leaving
        if key not in leaving:
            leaving[key] = [heir.key for heir in self._succession.heirs_of(key, addresses)]
            for heir in leaving[key]:
                self._wake(heir)
        leaving[key] = list(filter(self._queue.is_pending, leaving[key]))
        if leaving[key]:
            self._queue.add_after(key, AWAIT_HEIRS_SECONDS)
            return
        namespace, name = key.split("/")
        await self._api.delete(BACKEND_SETS, namespace, name, published.uid)
        self._forget(key)

    def _forget(self, key: str) -> None:
        for memory in (self.outcomes, self._lifecycles, self._planned_with):
            memory.pop(key, None)
        self._refused.discard(key)
        self._succession.leaving.pop(key, None)
        self._sources.follow(key, [])
        self._release(key)

    def _release(self, key: str) -> None:
        self._quota.release(*key.split("/"))
        if self._allocator.confirm(key, None):
            self._wake_refused(first_in=key.partition("/")[0])


def _accepted(published: SetView | None) -> ServiceSpec | None:
    spec = parse_spec(published.accepted_spec) if published and published.accepted_spec else None
    return spec if isinstance(spec, ServiceSpec) else None
