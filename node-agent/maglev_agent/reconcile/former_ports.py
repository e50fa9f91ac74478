"""Finds the ports that flows still use after their `targetPort` was edited, for the firewall to list."""

import asyncio
import time
from collections.abc import Callable

import numpy as np

from maglev_agent.bpf.layout import Records
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.services.registry import Services

# A look reads every flow, and is made only while a target has a former port.
LOOK_SECONDS = 10.0


class FormerPorts:
    def __init__(self, plane: DataPlane, services: Services) -> None:
        self._plane = plane
        self._targets = services.targets
        self._frontends = services.frontends

    async def run(self, on_change: Callable[[], None]) -> None:
        while True:
            await asyncio.sleep(LOOK_SECONDS)
            if self._targets.former_ports and not self._plane.migration.is_under_way:
                await self.look()
                if self._targets.touched:
                    on_change()

    async def look(self) -> None:
        """A new agent looks before it writes the firewall, since only the flows tell of earlier edits."""
        targets, began = self._targets, time.monotonic()
        serials, first_ports = targets.records["serial"].copy(), targets.records["port"].copy()
        last_ports = first_ports.copy()
        for key, end_port in self._frontends.end_ports.items():
            last_ports[list(targets.by_frontend.get(key, {}).values())] = end_port
        for number, port in await asyncio.to_thread(self._find, serials, first_ports, last_ports):
            if targets.records["serial"][number] == serials[number]:
                targets.note_former_port(number, port)
        targets.forget_former_ports(noted_before=began)

    def _find(self, serials: Records, first_ports: Records, last_ports: Records) -> set[tuple[int, int]]:
        """The pairs of target and port. The arguments are by target."""
        found: set[tuple[int, int]] = set()
        for batch in self._plane.flows.batches():
            numbers, ports = batch.flows["target"], batch.flows["pod_port"]
            is_former = (ports < first_ports[numbers]) | (ports > last_ports[numbers])
            is_former &= batch.flows["target_serial"] == serials[numbers]
            pairs = np.unique(numbers[is_former].astype(np.int64) << 16 | ports[is_former])
            found.update(divmod(pair, 1 << 16) for pair in pairs.tolist())
        return found
