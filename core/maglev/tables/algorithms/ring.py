"""Ring hashing."""

from collections.abc import Sequence

import numpy as np

from maglev.api.backendset import RingSize
from maglev.tables.algorithms import native
from maglev.tables.algorithms.native import Slots

POINTS_PER_WEIGHT = 1024


def ring_points(weights: Sequence[int], bounds: RingSize, unit: int = 1) -> list[int]:
    """Each backend's points. They are doubled or halved to fit the bounds, and so seldom change."""
    points = [max(1, weight * POINTS_PER_WEIGHT // unit) for weight in weights]
    total = sum(points)
    doublings = halvings = 0
    while total << doublings < bounds.min_size:
        doublings += 1
    while total << doublings >> halvings > bounds.max_size:
        halvings += 1
    return [max(1, each << doublings >> halvings) for each in points]


def ring_slots(ids: Sequence[int], points: Sequence[int], size: int) -> Slots:
    slots = np.empty(size, np.uint16)
    scratch = np.empty(size, np.uint64)
    native.call(
        "ring_fill", size, len(ids), np.array(ids, np.uint64), np.array(points, np.uint32), scratch, slots
    )
    return slots
