"""Counts that follow a large collection, so that nobody need go over it again."""

from collections import Counter
from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")


def recount(counts: Counter[T], gone: Iterable[T], come: Iterable[T]) -> list[T]:
    """Keeps no count of 0. Returns the keys that `counts` has gained or lost."""
    differences = Counter(come)
    differences.subtract(gone)
    turned = []
    for key, difference in differences.items():
        before = counts.pop(key, 0)
        if before + difference:
            counts[key] = before + difference
        if bool(before) != bool(before + difference):
            turned.append(key)
    return turned
