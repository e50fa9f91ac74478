"""Writes backend sets, and keeps the record of the addresses and the quota that each one takes."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from maglev.api import limits
from maglev.api.backendset import ACCEPTED_SPEC_ANNOTATION, BackendSet
from maglev.base.listing import first_few
from maglev.base.problems import Problem, Refused
from maglev.planner import Observations, Plan
from maglev.planner.access import SourceLists, widest
from maglev.planner.allocation import Allocator, Holding
from maglev.planner.quota import Ledger
from maglev.protocol.features import DISPENSABLE, SET_FEATURES, features_used
from maglev_kube.api import Api, ApiError
from maglev_kube.resources import BACKEND_SETS, MAGLEV_SERVICES
from maglev_kube.store import Store
from maglev_operator.nodes.reports import Reports
from maglev_operator.publish.drafts import Drafter
from maglev_operator.publish.waiting import WaitingList
from maglev_operator.runtime.ownership import owned_metadata, reference_to
from maglev_operator.watch.objects import PublishedSet, WatchedService, parse_spec

logger = logging.getLogger(__name__)

NOT_PUBLISHED = "NotPublished"
AGENTS_TOO_OLD = "AgentsTooOld"
_TOO_MANY_RANGES = Problem(
    "TooManySourceRanges",
    "what is left once the denied ranges are cut out is past the limit of source ranges, so some of their"
    " neighbours are dropped too: deny fewer and wider ranges",
)


class SetWriter:
    def __init__(
        self,
        api: Api,
        sets: Store[PublishedSet],
        allocator: Allocator,
        drafter: Drafter,
        waiting: WaitingList,
        reports: Reports,
        on_address_freed: Callable[[str], None],
    ) -> None:
        """`on_address_freed` is called with the namespace that had the address."""
        self._api = api
        self._sets = sets
        self._allocator = allocator
        self._drafter = drafter
        self._waiting = waiting
        self._reports = reports
        self._on_address_freed = on_address_freed
        self._quota = Ledger(knows_nodes=True)

    def adopt(self, key: str, published: PublishedSet) -> None:
        """Takes note of a set that an earlier leader wrote."""
        if published.spec is None:
            return
        holding = Holding.of(published.spec.addresses, published.spec.ports, published.accepted)
        if not self._allocator.clashes(key, holding):
            self._allocator.confirm(key, holding)
        namespace, name = key.split("/")
        self._quota.record(namespace, name, published.spec)

    async def narrow(self, service: WatchedService, published: PublishedSet) -> None:
        """Shuts out whom the user's newest lists do not admit, and changes nothing else.

        This comes before the rest of an edit is judged, so no refusal can hold it up.
        """
        if published.spec is None:
            return
        narrowed = self._drafter.requested_lists(service).narrow(published.spec.source_ranges)
        if narrowed == published.spec.source_ranges:
            return
        # The API server may find the set too large with the first.
        for room in (self._room_for_ranges(service), limits.SPARE_SOURCE_RANGES):
            backend_set = published.spec.model_copy(update={"source_ranges": widest(narrowed, room)})
            with suppress(Refused):
                await self._write(service, published.accepted_spec or "{}", backend_set, published)
                self._quota.record(service.namespace, service.name, backend_set)
                return

    async def publish(
        self, service: WatchedService, spec_text: str, published: PublishedSet | None, observed: Observations
    ) -> Plan:
        """Plans by one spec, and writes the result if it is new. Raises Refused."""
        holding, plan = self._waiting.draft(service, spec_text, published, observed)
        plan = self._kept_narrow(service, spec_text, plan, published)
        plan = self._for_every_agent(plan)
        self._quota.admit(service.namespace, service.name, plan.backend_set)
        # A write that fails may still have happened, so the old addresses are given up only after it.
        self._allocator.reserve(service.key, holding)
        await self._write(service, spec_text, plan.backend_set, published)
        if self._allocator.confirm(service.key, holding):
            self._on_address_freed(service.namespace)
        return plan

    async def publish_last_accepted(
        self, service: WatchedService, published: PublishedSet | None, observed: Observations
    ) -> Plan | None:
        """For a service whose spec is refused. None if there is nothing to go on with."""
        if published is None:
            self.release(service.key)
            return None
        if published.spec and self._allocator.clashes(
            service.key, Holding.of(published.spec.addresses, published.spec.ports, None)
        ):
            # Two leaders overlapped, or a set was restored from a backup: the older set stays.
            await self._api.delete(BACKEND_SETS, service.namespace, service.name, published.uid)
            return None
        try:
            accepted = self._drafter.still_allowed(published.accepted_spec or "{}", published.spec)
            return await self.publish(service, accepted, published, observed)
        except Refused:
            return None

    def release(self, key: str) -> None:
        namespace, name = key.split("/")
        self._quota.release(namespace, name)
        if self._allocator.confirm(key, None):
            self._on_address_freed(namespace)

    def _kept_narrow(
        self, service: WatchedService, spec_text: str, plan: Plan, published: PublishedSet | None
    ) -> Plan:
        """A spec with other lists than the user's newest admits no one whom the published set does not."""
        requested, spec = self._drafter.requested_lists(service), parse_spec(spec_text)
        if not isinstance(spec, Refused) and requested == SourceLists.of(spec):
            return plan
        in_force = published.spec if published and published.spec else plan.backend_set
        room = self._room_for_ranges(service)
        ranges = widest(requested.narrow(in_force.source_ranges), room)
        is_cut_short = len(requested.narrow(plan.backend_set.source_ranges)) > room
        return replace(
            plan,
            backend_set=plan.backend_set.model_copy(update={"source_ranges": ranges}),
            warnings=(_TOO_MANY_RANGES, *plan.warnings) if is_cut_short else plan.warnings,
        )

    def _room_for_ranges(self, service: WatchedService) -> int:
        return max(
            self._quota.most_source_ranges(service.namespace, service.name), limits.SPARE_SOURCE_RANGES
        )

    def _for_every_agent(self, plan: Plan) -> Plan:
        """Leaves out what some agent lacks, if the service can do without it. Otherwise raises Refused."""
        lacking = self._reports.lacking(SET_FEATURES)
        for feature in sorted(lacking.keys() & features_used(plan.backend_set)) if lacking else ():
            named = first_few(lacking[feature], 3)
            message = f"{feature} is held back until these nodes' agents are upgraded: {named}"
            if (field := DISPENSABLE.get(feature.partition("=")[0])) is None:
                raise Refused(Problem(AGENTS_TOO_OLD, message))
            if feature in DISPENSABLE:
                backend_set = plan.backend_set.model_copy(update={field: None})
                warnings = (*plan.warnings, Problem(AGENTS_TOO_OLD, message))
                plan = replace(plan, backend_set=backend_set, warnings=warnings)
        return plan

    async def _write(
        self, service: WatchedService, spec_text: str, backend_set: BackendSet, published: PublishedSet | None
    ) -> None:
        waiting = self._waiting.waiting_for(service.key, backend_set.addresses)
        wanted = backend_set, spec_text, service.uid, frozenset(each.uid for each in waiting)
        if published and wanted == (
            published.spec,
            published.accepted_spec,
            published.owner_uid,
            published.waiting_uids,
        ):
            return
        metadata = owned_metadata(MAGLEV_SERVICES, service.key, service.uid)
        # Or the garbage collector could delete the set before a waiting service has published its own.
        metadata["ownerReferences"] += [
            reference_to(MAGLEV_SERVICES, each.name, each.uid) for each in waiting
        ]
        metadata["annotations"] = {ACCEPTED_SPEC_ANNOTATION: spec_text}
        obj = {"metadata": metadata, "spec": backend_set.as_spec()}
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
