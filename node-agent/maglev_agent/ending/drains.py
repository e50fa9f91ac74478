"""Ends the flows that have stayed on a pod for `drainSeconds` after it stopped taking new ones."""

import asyncio
import time
from collections.abc import Iterator

import numpy as np

from maglev.api.backendset import BackendState
from maglev.base.waiting import wait_at_most
from maglev_agent.bpf.layout import C
from maglev_agent.ending.ender import Ender
from maglev_agent.handoff.claimer import Claimer
from maglev_agent.services.registry import Services

TICK_SECONDS = 0.5


class Drains:
    def __init__(self, services: Services, claimer: Claimer, ender: Ender) -> None:
        self._services = services
        self._claimer = claimer
        self._ender = ender
        # By the service's key and the backend's id. A new agent starts these clocks afresh.
        self._inactive_since: dict[str, dict[int, float]] = {}
        self._changed = asyncio.Event()

    def note_change(self, key: str) -> None:
        before, service = self._inactive_since.pop(key, {}), self._services.get(key)
        if not (
            service and service.programmed and service.programmed.published.spec.drain_seconds is not None
        ):
            return
        backends = service.programmed.published.spec.backends
        held = (self._services.targets.by_frontend.get(frontend, ()) for frontend in service.frontends)
        inactive = set[int]().union(*held) - {it.id for it in backends if it.state is BackendState.ACTIVE}
        if inactive:
            self._inactive_since[key] = {each: before.get(each, time.monotonic()) for each in inactive}
            self._changed.set()

    async def run(self) -> None:
        emptied, emptied_at = set[int](), 0.0
        while True:
            await wait_at_most(self._changed, TICK_SECONDS if self._inactive_since else None)
            self._changed.clear()
            overdue, findings = set(self._overdue_targets()), self._claimer.findings
            # A node with older tables and no other pod to choose can still start a flow on one.
            has_more = findings.started_at > emptied_at and findings.open_flows[list(overdue)].any()
            if has_more or overdue - emptied:
                await self._empty(overdue)
                emptied_at = time.monotonic()
            emptied = overdue

    def _overdue_targets(self) -> Iterator[int]:
        for key, backends in self._inactive_since.items():
            if (service := self._services.get(key)) and service.programmed:
                latest = time.monotonic() - (service.programmed.published.spec.drain_seconds or 0)
                for frontend in service.frontends:
                    numbers = self._services.targets.by_frontend.get(frontend, {})
                    yield from (numbers[it] for it in backends.keys() & numbers if backends[it] <= latest)

    async def _empty(self, targets: set[int]) -> None:
        # By serial, since a number may go to another pod meanwhile.
        serials = np.zeros(C.TARGETS, np.uint32)
        serials[list(targets)] = self._services.targets.records["serial"][list(targets)]
        await self._ender.end(lambda _, flows: serials[flows["target"]] == flows["target_serial"])
