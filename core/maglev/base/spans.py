"""Runs of numbers, such as ports or addresses, each as its first and its last."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from operator import itemgetter
from typing import Generic, TypeVar

Span = tuple[int, int]
T = TypeVar("T")


def span_text(first: int, last: int | None) -> str:
    return f"{first}-{last}" if last else str(first)


def first_common(spans: Iterable[Span]) -> int | None:
    """The lowest number that two of them have."""
    end = -1
    for first, last in sorted(spans):
        if first <= end:
            return first
        end = last
    return None


def merged(spans: Iterable[Span]) -> list[Span]:
    """The same numbers, in spans that neither overlap nor touch."""
    result: list[Span] = []
    for first, last in sorted(spans):
        if result and first <= result[-1][1] + 1:
            result[-1] = (result[-1][0], max(last, result[-1][1]))
        else:
            result.append((first, last))
    return result


def without(spans: Iterable[Span], holes: Sequence[Span]) -> list[Span]:
    """The numbers of `spans` that are in none of `holes`. Both are as `merged` gives them."""
    result: list[Span] = []
    for first, last in spans:
        start, index = first, bisect_left(holes, first, key=itemgetter(1))
        while index < len(holes) and holes[index][0] <= last:
            result.append((start, holes[index][0] - 1))
            start, index = holes[index][1] + 1, index + 1
        result.append((start, last))
    return [(first, last) for first, last in result if first <= last]


class SpanTree(Generic[T]):
    """Spans that may overlap, each with a value. A search costs a logarithm for each one that it finds."""

    def __init__(self, entries: Sequence[tuple[Span, T]]) -> None:
        """`entries` are sorted by span, and there is at least one."""
        half = len(entries) // 2
        (self._first, last), self._value = entries[0]
        self._halves: tuple[SpanTree[T], ...] = (
            (SpanTree(entries[:half]), SpanTree(entries[half:])) if half else ()
        )
        self._last: int = max((each._last for each in self._halves), default=last)

    def overlapping(self, first: int, last: int) -> Iterator[T]:
        if self._first <= last and first <= self._last:
            if not self._halves:
                yield self._value
            for half in self._halves:
                yield from half.overlapping(first, last)
