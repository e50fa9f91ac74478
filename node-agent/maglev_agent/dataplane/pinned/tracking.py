"""Copies the entries out of a tracking table of another size.

An entry does not have the part of its flow's hash that chose its bucket. Its old bucket only narrows that
down to a few neighbouring new ones, so each of those gets a copy. The flow's next packet finds the right
one, and `sort_out_copies` then tells the others from it.
"""

import numpy as np

from maglev_agent.bpf import layout
from maglev_agent.bpf.clock import now_seconds
from maglev_agent.bpf.layout import C, Records
from maglev_agent.bpf.objects import BATCH, Map

# An entry's state lies above its backend's id.
ID_BITS = 24
ID_MASK = (1 << ID_BITS) - 1
# As in bpf/ingress/tracking.h. A copy is marked as an opening flow that expires later than one can. The
# programs mark it as open at its flow's next packet.
_OPENING_SECONDS = 10


class TrackingCopier:
    def __init__(self, former: Map, new: Map) -> None:
        self._former = former.view(layout.TRACKED)
        self._copied = np.zeros(len(self._former), layout.TRACKED)
        self._buckets = new.view(layout.TRACKED).reshape(-1, C.TRACKING_WAYS)
        self._sizes = former.capacity, new.capacity

    def copy_changes(self) -> None:
        """The first call copies every entry, as far as there is room."""
        now, (old_size, new_size) = now_seconds(), self._sizes
        step = max(min(8 * BATCH, 8 * BATCH * old_size // new_size), 1)
        for start in range(0, len(self._former), step):
            part = slice(start, start + step)
            entries = self._former[part].copy()
            differs = entries.view(layout.WORD) != self._copied[part].view(layout.WORD)
            changed = np.flatnonzero((differs[::2] | differs[1::2]) & (entries["expires"] > now))
            self._copied[part] = entries
            self._put(*self._spread((start + changed) // C.TRACKING_WAYS, entries[changed]), now)

    def _spread(self, old_buckets: Records, entries: Records) -> tuple[Records, Records]:
        """The copies and their new buckets. They are sorted by bucket, and then by how likely each is."""
        old_size, new_size = self._sizes
        # On this scale, an old bucket is `new_size` wide, and a new one `old_size`.
        begins, ends = old_buckets * new_size, (old_buckets + 1) * new_size
        first = begins // old_size
        counts = (ends - 1) // old_size - first + 1
        was_copy = are_copies(entries)
        is_marked = (counts > 1) & (entries["backend"] >> ID_BITS == C.TRACKING_OPEN)
        entries["backend"][is_marked] ^= (C.TRACKING_OPEN ^ C.TRACKING_OPENING) << ID_BITS

        sources = np.repeat(np.arange(len(entries)), counts)
        buckets = first[sources] + _ranks(sources)
        overlaps = np.minimum(ends[sources], (buckets + 1) * old_size)
        overlaps -= np.maximum(begins[sources], buckets * old_size)
        order = np.lexsort((-overlaps, was_copy[sources], buckets))
        if was_copy.any():
            # The copies from an earlier change of size may meet in one bucket, and would fill it.
            flows = entries[sources[order]]
            places = np.column_stack((buckets[order], flows["frontend"], flows["slot_hash"]))
            order = order[np.sort(np.unique(places, axis=0, return_index=True)[1])]
        return buckets[order], entries[sources[order]]

    def _put(self, buckets: Records, copies: Records, now: int) -> None:
        """Each takes the place of its flow's entry, or else a free way."""
        ways = self._buckets[buckets]
        is_free = ways["expires"] <= now
        is_same = ~is_free
        for name in ("slot_hash", "frontend"):
            is_same &= ways[name] == copies[name][:, None]
        is_new = ~is_same.any(axis=1)
        free_ways = is_free[is_new].cumsum(axis=1) * is_free[is_new]
        is_chosen = is_same
        is_chosen[is_new] = free_ways == _ranks(buckets[is_new])[:, None] + 1
        placed, way = np.nonzero(is_chosen)
        self._buckets[buckets[placed], way] = copies[placed]


def are_copies(entries: Records) -> Records:
    is_opening: Records = entries["backend"] >> ID_BITS == C.TRACKING_OPENING
    is_opening &= entries["expires"] > now_seconds() + _OPENING_SECONDS
    return is_opening


def sort_out_copies(positions: Records, entries: Records) -> tuple[Records, Records]:
    """Which copies are needless since their flow has found another, and which repeat the one before them.

    `entries` are live, in the order of their `positions`, and each has a hash of its whole flow.
    """
    is_copy = are_copies(entries)
    is_needless, is_repeated = np.zeros((2, len(entries)), bool)
    keys = entries["frontend"].astype(np.int64) << 32 | entries["slot_hash"]
    order = np.argsort(keys, kind="stable")
    are_neighbours = np.diff(positions[order] // C.TRACKING_WAYS) <= 1
    is_repeated[order[1:]] = (np.diff(keys[order]) == 0) & are_neighbours
    flows = np.cumsum(~is_repeated[order])
    is_needless[order] = np.isin(flows, flows[~is_copy[order]])
    return is_copy & is_needless, is_copy & is_repeated


def _ranks(ascending: Records) -> Records:
    """How many equal values come before each."""
    ranks: Records = np.arange(len(ascending)) - np.searchsorted(ascending, ascending)
    return ranks
