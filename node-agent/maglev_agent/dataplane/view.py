"""How far this node's view of the cluster has come, which probes carry from node to node."""

import time
from collections.abc import Sequence

from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C
from maglev_agent.dataplane.plane import DataPlane

# Each change reaches some node a moment before the others. To name those as laggards would have every node
# edit every frontend twice for it.
CATCH_UP_SECONDS = 0.5


class View:
    def __init__(self, plane: DataPlane) -> None:
        self._record = plane.maps["view"].view(layout.VIEW).reshape(())
        # A later version that another node was seen to have, and when.
        self._awaited: tuple[int, float] | None = None

    @property
    def mark(self) -> bytes:
        """A struct view_mark."""
        return bytes(self._record["own"].tobytes())

    @property
    def is_behind(self) -> bool:
        return bool(self._record["newer_version"] > self._record["own"]["version"])

    def stays_behind(self) -> bool:
        """Whether it still lacks a view that it lacked when it was asked a while ago."""
        if not self.is_behind:
            self._awaited = None
        elif self._awaited is None or self._awaited[0] <= self._record["own"]["version"]:
            self._awaited = int(self._record["newer_version"]), time.monotonic()
        return self._awaited is not None and time.monotonic() > self._awaited[1] + CATCH_UP_SECONDS

    def advance(self, digest: int, version: int) -> bool:
        """Call once the maps are in line with that view. Returns whether it is another than the last."""
        own = self._record["own"]
        is_other = bool(own["digest"] != digest)
        # Versions go back when etcd is restored from a backup.
        if version < own["version"] or version >= self._record["newer_version"]:
            self._record["newer_version"] = 0
        own["version"], own["digest"] = version, digest
        return is_other

    def choose_bystanders(self, numbers: Sequence[int]) -> None:
        """`numbers` are the other nodes' in the order of their names, from this node's round to it again.

        Each hand-over goes about a quarter of the way round. So a search does not come back to a node that
        has failed, and leaves the rack that nodes with names alike tend to share.
        """
        first, step, count = len(numbers) // 4, max(len(numbers) // 32, 1), max(len(numbers), 1)
        places = ((first + place * step) % count for place in range(C.BYSTANDERS))
        self._record["bystanders"] = [numbers[place] for place in places] if numbers else C.THIS_NODE
