"""While no operator runs, each agent follows the pods by itself, so that a rollout is no outage.

It plans an *interim set* from the last published one. The operator's next set for that service replaces it.
"""

import asyncio
import json
import logging
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

import xxhash

from maglev.api.backendset import ACCEPTED_SPEC_ANNOTATION
from maglev.api.service import ServiceSpec
from maglev.base.problems import Refused
from maglev.base.waiting import until_next_interval
from maglev.planner.interim import interim_set
from maglev_agent.desired.absence import OperatorWatch
from maglev_agent.desired.endpoints import EndpointWatch
from maglev_agent.desired.wanted import PublishedSet
from maglev_kube.api import Api, ApiError, Selection
from maglev_kube.resources import BACKEND_SETS, key_of

log = logging.getLogger(__name__)

# The operator asks each node once a second, and in a large cluster 200 nodes a second.
QUIET_SECONDS, QUIET_SECONDS_PER_NODE = 2.0, 0.01
# A new leader gets this long to publish what has changed.
CATCH_UP_SECONDS, CATCH_UP_SECONDS_PER_SET = 15.0, 0.01


class StandIn:
    def __init__(
        self,
        api: Api,
        operator: OperatorWatch,
        published: Callable[[], Mapping[str, PublishedSet]],
        use: Callable[[Mapping[str, PublishedSet], int], None],
    ) -> None:
        """`use` gets the sets that are to be in force, and the API server's version of what they rest on."""
        # Set once it is known that the published sets will do, or else the first interim ones are in force.
        self.has_looked = asyncio.Event()
        self.node_count = 0
        self._api = api
        self._operator = operator
        self._published = published
        self._use = use
        # Those that were the newest when the operator was last seen to be away, and their specs.
        self._basis: Mapping[str, PublishedSet] = {}
        self._specs: dict[str, ServiceSpec] = {}

    async def run(self) -> None:
        while True:
            if await self._operator.is_away(self._quiet_seconds):
                log.warning("no operator runs, so this node follows the pods by itself")
                await self._stand_in()
                log.info("an operator runs again")
            self.has_looked.set()
            await self._pause()

    @property
    def _quiet_seconds(self) -> float:
        return QUIET_SECONDS + QUIET_SECONDS_PER_NODE * self.node_count

    async def _pause(self) -> None:
        await asyncio.sleep(until_next_interval(round(self._quiet_seconds / 2)))

    async def _stand_in(self) -> None:
        last_away, follower = time.monotonic(), None
        async with asyncio.TaskGroup() as tasks:
            is_away: bool | None = True
            while time.monotonic() < last_away + CATCH_UP_SECONDS + CATCH_UP_SECONDS_PER_SET * len(
                self._basis
            ):
                # An operator may have come and gone.
                if is_away and (follower is None or follower.done() or self._published() is not self._basis):
                    if follower:
                        follower.cancel()
                    self._basis = self._published()
                    follower = tasks.create_task(self._follow())
                await self._pause()
                if (is_away := await self._operator.is_away(self._quiet_seconds)) is not False:
                    last_away = time.monotonic()
            if follower:
                follower.cancel()
        self._basis, self._specs = {}, {}
        self._use(self._published(), 0)

    async def _follow(self) -> None:
        try:
            self._specs = await self._read_specs()
        except ApiError as error:
            log.warning("cannot list the backend sets: %s", error)
            return
        due, is_due = set(self._specs), asyncio.Event()

        def note_change(key: str) -> None:
            due.add(key)
            is_due.set()

        watch = EndpointWatch(self._api, self._specs, note_change)
        async with asyncio.TaskGroup() as tasks:
            await watch.start(tasks)
            while True:
                keys, version, planned = set(due), watch.version, {}
                due.clear()
                is_due.clear()
                for key in keys:
                    planned[key] = self._plan(key, watch)
                    await asyncio.sleep(0)
                newest = self._published()
                self._use(
                    {key: it for key, it in planned.items() if newest.get(key) is self._basis[key]}, version
                )
                self.has_looked.set()
                await is_due.wait()

    async def _read_specs(self) -> dict[str, ServiceSpec]:
        """The agent does not keep them, since it seldom needs them."""
        specs = {}
        async for page in self._api.pages(Selection(BACKEND_SETS)):
            for obj in page["items"]:
                metadata, known = obj["metadata"], self._basis.get(key_of(obj))
                if known and (known.uid, known.generation) == (metadata["uid"], metadata["generation"]):
                    with suppress(KeyError, ValueError, Refused):
                        accepted = json.loads(metadata["annotations"][ACCEPTED_SPEC_ANNOTATION])
                        specs[key_of(obj)] = ServiceSpec.parse(accepted)
        return specs

    def _plan(self, key: str, watch: EndpointWatch) -> PublishedSet:
        published = self._basis[key]
        try:
            if (sources := watch.sources_of(key)) is None:
                return published
            spec = interim_set(published.namespace, self._specs[key], published.spec, sources)
        except Exception:
            # Whatever is wrong with one service must not stop the agent.
            log.exception("cannot plan %s", key)
            return published
        if spec == published.spec:
            return published
        # Nodes with the same interim set agree on this, and the operator takes it for none of its own.
        generation = -1 - xxhash.xxh32_intdigest(spec.model_dump_json().encode())
        return replace(published, generation=generation, spec=spec)
