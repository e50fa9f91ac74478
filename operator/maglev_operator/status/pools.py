"""Writes each MaglevPool's status."""

import asyncio

from maglev.api.status import ConditionType, PoolStatus
from maglev.base.problems import Refused
from maglev.planner.pools import counted_part, warnings_of
from maglev_kube.api import Api
from maglev_kube.resources import POOLS
from maglev_operator.nodes.rollout import Rollout
from maglev_operator.publish.addressbook import AddressBook
from maglev_operator.runtime import metrics
from maglev_operator.runtime.events import Recorder
from maglev_operator.runtime.workqueue import WorkQueue
from maglev_operator.status import conditions
from maglev_operator.watch.cluster import WatchedCluster
from maglev_operator.watch.objects import WatchedPool, is_same_spec

INTERVAL_SECONDS = 1.0
# An IPv6 pool has more, but JSON readers are exact only this far.
MAX_COUNT = 2**53


class PoolStatusWriter:
    def __init__(self, api: Api, cluster: WatchedCluster, book: AddressBook, recorder: Recorder) -> None:
        self._api = api
        self._pools = cluster.pools
        self._allocator = book.allocator
        self._recorder = recorder
        self._queue = WorkQueue("pool_status", self._reconcile)

    async def run(self) -> None:
        with self._pools.subscribed(self._note_pool):
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._queue.run())
                counted = None
                while True:
                    await asyncio.sleep(INTERVAL_SECONDS)
                    if counted != self._allocator.revision:
                        counted = self._allocator.revision
                        self._queue.add_all(self._pools.items)

    def _note_pool(self, name: str, old: WatchedPool | None, new: WatchedPool | None) -> None:
        """A change of one pool's addresses may make or end an overlap with any other."""
        for each in {name} if is_same_spec(old, new) else {name, *self._pools.items}:
            self._queue.add_after(each, INTERVAL_SECONDS / 10)

    async def _reconcile(self, name: str) -> None:
        pool = self._pools.items.get(name)
        if pool is None:
            metrics.forget_pool(name)
            return
        in_force = self._allocator.pools.get(name)
        pools = self._allocator.pools
        assigned, available, services = (
            self._allocator.usage(counted_part(name, pools)) if in_force else (0, 0, 0)
        )
        warnings = warnings_of(name, pools) if in_force else []
        refusal = pool.spec.problems if isinstance(pool.spec, Refused) else ()
        accepted = conditions.accepted(refusal, has_fallback=in_force is not None)
        status = PoolStatus(
            observed_generation=pool.generation,
            conditions=conditions.stamped(
                [accepted, conditions.degraded(warnings, Rollout())], pool.status.conditions, pool.generation
            ),
            assigned=assigned,
            available=min(available, MAX_COUNT),
            services=services,
        )
        metrics.show_pool(name, status.assigned, status.available)
        if status == pool.status:
            return
        obj = {
            "metadata": {"name": name, "resourceVersion": pool.version},
            "status": status.model_dump(mode="json"),
        }
        self._pools.note_write(await self._api.replace(POOLS, obj, "status"))
        if refusal and pool.status.observed_generation != pool.generation:
            self._recorder.record(POOLS, name, pool.uid, accepted.reason, accepted.message, warning=True)
        elif warnings:
            if not conditions.holds(pool.status.conditions, ConditionType.DEGRADED):
                self._recorder.record(
                    POOLS, name, pool.uid, warnings[0].reason, warnings[0].message, warning=True
                )
        elif pool.status.available and in_force and not available:
            self._recorder.record(POOLS, name, pool.uid, "PoolExhausted", "No address is free", warning=True)
