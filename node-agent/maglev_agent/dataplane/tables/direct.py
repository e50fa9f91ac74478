"""The ways into the pods that have Direct delivery, by their targets' numbers."""

from collections.abc import Iterable, Iterator

import numpy as np

from maglev.api.options import Protocol
from maglev_agent.bpf import layout
from maglev_agent.bpf.clock import now_nanoseconds
from maglev_agent.bpf.layout import Records
from maglev_agent.dataplane.flows.store import births
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.dataplane.tables.targets import Targets

# Longer than a tick of the flows' clock, so that no flow which the kernel has seen counts as a later one.
_LEAD_NANOSECONDS = 20_000_000


class DirectPaths:
    """Adopts the paths that the maps have."""

    def __init__(self, plane: DataPlane, targets: Targets) -> None:
        self._records = plane.maps["direct_paths"].view(layout.DIRECT_PATH)
        self._any = plane.maps["any_path_is_direct"].view(layout.WORD)
        self._targets = targets
        self._flows = plane.flows
        # The device of each.
        self.devices: dict[int, int] = {
            number: int(self._records["device"][number])
            for number in np.flatnonzero(self._records["serial"]).tolist()
        }

    def is_open(self, number: int) -> bool:
        """A target's number passes to another when it retires, and its path does not."""
        return number in self.devices and self._records["serial"][number] == self._serial(number)

    def open(self, number: int, device: int, routed_device: int, macs: bytes) -> None:
        """The fields are those of `struct direct_path`, in bpf/holder/direct.h."""
        path = self._records[number]
        if not self.is_open(number):
            path["since"] = now_nanoseconds() + _LEAD_NANOSECONDS
        path["device"], path["routed_device"], path["macs"] = device, routed_device, macs
        path["serial"] = self._serial(number)
        self.devices[number] = device
        self._any[0] = True

    def close(self, number: int) -> None:
        self._records["serial"][number] = 0
        del self.devices[number]
        self._any[0] = bool(self.devices)

    def copy_open(self, numbers: Iterable[int]) -> dict[int, Records]:
        """The layout.DIRECT_PATH of each that is open."""
        return {number: layout.copy_of(self._records[number]) for number in numbers if self.is_open(number)}

    def connections_on(self, paths: dict[int, Records], born_after: int) -> Iterator[tuple[Records, Records]]:
        """The keys and records of the TCP flows that take these paths, or did. It reads every flow."""
        # The last one stays empty, and stands for all higher numbers.
        by_target = np.zeros(max(paths) + 2, layout.DIRECT_PATH)
        for number, path in paths.items():
            by_target[number] = path
        since = np.maximum(by_target["since"].astype(np.int64), born_after - _LEAD_NANOSECONDS)
        for _, keys, flows, _ in self._flows.batches():
            numbers = np.minimum(flows["target"], len(by_target) - 1, dtype=np.int64)
            chosen = keys["protocol"] == layout.PROTOCOL_NUMBERS[Protocol.TCP]
            chosen &= flows["target_serial"] == by_target["serial"][numbers]
            chosen &= births(flows) >= since[numbers]
            yield keys[chosen], flows[chosen]

    def _serial(self, number: int) -> int:
        return int(self._targets.records["serial"][number])
