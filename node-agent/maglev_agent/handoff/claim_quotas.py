"""Keeps one namespace from filling the table of claims: it may take a share of what the others have left."""

from collections import Counter

import numpy as np

from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import Records
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.dataplane.tables.shares import share_of

_ODD = np.uint64(0x9E3779B97F4A7C15)


class ClaimQuotas:
    """Its methods take arrays of flow keys."""

    def __init__(self, plane: DataPlane, percent: int) -> None:
        self._plane = plane
        self._percent = percent
        self._by_vip: Counter[bytes] = Counter()
        self.total = 0

    def clear(self) -> None:
        self._by_vip.clear()
        self.total = 0

    def count(self, flows: Records, change: int) -> None:
        """`change` is 1 for claims that were added to the table, and -1 for those that were removed."""
        vips, places = _vips_of(flows)
        for vip, count in zip(vips, np.bincount(places).tolist(), strict=True):
            self._by_vip[vip] += change * count
            if not self._by_vip[vip]:
                del self._by_vip[vip]
        self.total += change * len(flows)

    def fitting(self, flows: Records) -> Records:
        """A mask of those that may be added."""
        fits, capacity = np.ones(len(flows), bool), self._plane.maps["claims"].capacity
        if self.total + len(flows) <= capacity * self._percent // 100:
            return fits
        owned: Counter[int] = Counter()
        for vip, count in self._by_vip.items():
            owned[self._share_of(vip)] += count
        vips, places = _vips_of(flows)
        shares, total = np.array([self._share_of(vip) for vip in vips], np.int64)[places], self.total
        for share in np.unique(shares).tolist():
            own, theirs = owned[share], np.flatnonzero(shares == share)
            room = max((capacity - total + own) * self._percent // 100 - own, 0)
            fits[theirs[room:]] = False
            total += len(theirs[:room])
        return fits

    def _share_of(self, vip: bytes) -> int:
        """The addresses that this node does not serve count as one more namespace."""
        share = share_of(self._plane, vip)
        return -1 if share is None else share


def _vips_of(flows: Records) -> tuple[list[bytes], Records]:
    """The distinct VIPs, and each flow's place among them."""
    vips = np.ascontiguousarray(flows.view(layout.FLOW_KEY)["server"]).view("<u8").reshape(-1, 2)
    # Numbers sort many times as fast as addresses do.
    _, firsts, places = np.unique(vips[:, 0] * _ODD + vips[:, 1], return_index=True, return_inverse=True)
    return [vips[first].tobytes() for first in firsts], places
