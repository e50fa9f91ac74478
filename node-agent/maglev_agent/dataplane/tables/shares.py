"""Each namespace's own part of the data plane's rate limits (bpf/tunnel/slow_path.h)."""

import itertools
from collections.abc import Set

from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C
from maglev_agent.dataplane.plane import DataPlane

# Packets a second: for all namespaces together, and the least that one gets however many there are.
SHARED_OUT, LEAST_SHARE = 2000, 16


def share_of(plane: DataPlane, vip: bytes) -> int | None:
    """The number that stands for the address's namespace. None unless the address is a VIP."""
    stored = plane.maps["vips"].get(vip)
    return None if stored is None else int.from_bytes(stored, "little")


class Shares:
    def __init__(self, plane: DataPlane) -> None:
        self._size = plane.maps["shares"].view(layout.WORD)
        self._numbers: dict[str, int] = {}

    def number_of(self, namespace: str) -> int:
        """Two namespaces have the same only if there are more of them than shares."""
        if namespace not in self._numbers:
            free = itertools.filterfalse(set(self._numbers.values()).__contains__, itertools.count())
            self._numbers[namespace] = next(free)
        return self._numbers[namespace] % C.SLOW_PATH_SHARES

    def divide_among(self, namespaces: Set[str]) -> None:
        for gone in self._numbers.keys() - namespaces:
            del self._numbers[gone]
        self._size[0] = max(SHARED_OUT // max(len(namespaces), 1), LEAST_SHARE)
