"""The sweep's pass over the keys of QUIC connections and of clients. They are claimed as flows are."""

import asyncio
from collections.abc import AsyncIterator, Callable
from typing import NamedTuple

import numpy as np

from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C, Records
from maglev_agent.dataplane.flows.quic import read_keys, slot_hashes
from maglev_agent.dataplane.flows.store import set_births, silences
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.services.registry import Services


class LiveKeys(NamedTuple):
    keys: Records
    flows: Records
    frontend_numbers: Records
    slot_hashes: Records


class IdKeys:
    def __init__(
        self, plane: DataPlane, services: Services, frontends_of: Callable[[Records], Records]
    ) -> None:
        """`frontends_of` gives the frontend numbers of targets."""
        self._plane = plane
        self._services = services
        self._frontends_of = frontends_of
        self._learnt_before = 0
        self._count_before = 0

    async def sweep(self) -> AsyncIterator[LiveKeys]:
        """Removes those that are over."""
        counters, field = self._plane.counters(), self._services.frontends.field
        learnt = counters["event_quic_key_learnt"] + counters["event_affinity_begun"]
        if not self._count_before and learnt == self._learnt_before:
            return
        count = 0
        for keys, connections in read_keys(self._plane.maps):
            numbers = self._frontends_of(connections["target"])
            serials = self._services.targets.records["serial"][connections["target"]]
            is_live = serials == connections["target_serial"]
            of_clients = keys["protocol"] >= C.KEY_OF_CLIENT
            timeouts = np.where(
                of_clients, field("affinity_seconds", numbers), field("idle_timeout", numbers)
            )
            is_live &= silences(connections["seen"]) <= timeouts
            self._plane.maps["quic_keys"].discard_all(keys[~is_live])

            flows = np.zeros(np.count_nonzero(is_live), layout.FLOW)
            flows["flags"] = C.FLOW_ESTABLISHED
            set_births(flows, connections["born"][is_live])
            count += len(flows)
            hashes = slot_hashes(self._plane.settings["hash_key"], keys[is_live])
            yield LiveKeys(keys[is_live], flows, numbers[is_live], hashes)
            await asyncio.sleep(0)
        self._count_before, self._learnt_before = count, learnt
