"""Weighted rendezvous (highest random weight) hashing."""

from collections.abc import Sequence

import numpy as np

from maglev.tables.algorithms import native
from maglev.tables.algorithms.native import Slots

# As many as rendezvous.c can multiply.
_WEIGHT_BITS = 24


def rendezvous_slots(ids: Sequence[int], weights: Sequence[int], size: int) -> Slots:
    if (excess := max(weights).bit_length() - _WEIGHT_BITS) > 0:
        weights = [max(weight >> excess, 1) for weight in weights]
    order = np.argsort(weights, kind="stable").astype(np.uint16)
    distinct, counts = np.unique(np.array(weights, np.uint64), return_counts=True)
    ends = np.cumsum(counts, dtype=np.uint32)
    slots = np.empty(size, np.uint16)
    native.call(
        "rendezvous_fill", size, len(distinct), ends, distinct, np.array(ids, np.uint64)[order], slots
    )
    return order[slots]
