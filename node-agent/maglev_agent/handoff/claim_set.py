"""A set of a holder's claims, which is compared with others by its fingerprints alone."""

from collections.abc import Iterable, Iterator

import numpy as np

from maglev_agent.bpf.layout import Records
from maglev_agent.handoff.claims import HELD

# numpy would copy a struct field by field.
_HELD_BYTES = np.dtype(f"V{HELD.itemsize}")
# Parts that are smaller than this on average cost more to go through than to join.
_SMALL_PART = 2048
# A sieve has about 2 ** this places for each fingerprint in it.
_SIEVE_BITS = 4


def is_among(values: Records, ordered: Records) -> Records:
    """As numpy's isin, but several times as fast for a sorted second array."""
    if not len(ordered):
        return np.zeros(len(values), bool)
    found: Records = ordered[np.minimum(np.searchsorted(ordered, values), len(ordered) - 1)] == values
    return found


def _joined(parts: list[Records]) -> Records:
    joined: Records = np.concatenate([part.view(_HELD_BYTES) for part in parts]).view(HELD)
    return joined


class ClaimSet:
    """The claims stay in the parts that a sweep made: fresh memory is most of what a large set costs."""

    def __init__(self, parts: Iterable[Records] = ()) -> None:
        self._parts = [part for part in parts if len(part)]
        if sum(map(len, self._parts)) < _SMALL_PART * (len(self._parts) - 1):
            self._parts = [_joined(self._parts)]
        # Sorted. The methods take masks over these.
        self.marks = np.concatenate([np.empty(0, np.uint64), *(part["fingerprint"] for part in self._parts)])
        self.marks.sort()

    def __len__(self) -> int:
        return len(self.marks)

    def __or__(self, other: "ClaimSet") -> "ClaimSet":
        return ClaimSet(self._parts + other._parts) if self and other else self or other

    def only(self, chosen: Records) -> "ClaimSet":
        return self if chosen.all() else ClaimSet(self._chosen_parts(chosen))

    def batches(self, size: int, chosen: Records) -> Iterator[Records]:
        """Arrays of HELD, of which all but the last have that size."""
        waiting: list[Records] = []
        count = 0
        for part in self._chosen_parts(chosen):
            waiting.append(part)
            count += len(part)
            if count >= size:
                joined, count = _joined(waiting), count % size
                yield from np.split(joined[: len(joined) - count], len(joined) // size)
                waiting = [joined[len(joined) - count :]]
        if count:
            yield _joined(waiting)

    def _chosen_parts(self, chosen: Records) -> Iterator[Records]:
        most_are_chosen = 2 * np.count_nonzero(chosen) > len(chosen)
        fewer = self.marks[chosen != most_are_chosen]
        if not len(fewer):
            yield from self._parts if most_are_chosen else ()
            return
        # Searching in no order is slow, so a sieve on the fingerprints' first bits spares most of it.
        bits = len(fewer).bit_length() + _SIEVE_BITS
        shift, sieve = np.uint64(64 - bits), np.zeros(1 << bits, bool)
        sieve[fewer >> shift] = True
        for part in self._parts:
            marks = part["fingerprint"]
            is_of_fewer = sieve.take((marks >> shift).view(np.int64))
            suspects = np.flatnonzero(is_of_fewer)
            is_of_fewer[suspects] = is_among(marks[suspects], fewer)
            yield part.view(_HELD_BYTES).compress(is_of_fewer != most_are_chosen).view(HELD)
