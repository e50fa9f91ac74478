"""Successive copies of a large mapping that know how they differ, so that nobody need compare them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Generic, TypeVar

T = TypeVar("T")


@dataclass(slots=True)
class _Step:
    """Steps lead only forward, so those before the oldest snapshot that is still held are freed."""

    changed: set[str] = field(default_factory=set)
    next: "_Step | None" = None


class _Snapshot(dict[str, T]):
    step: _Step


class Snapshots(Generic[T]):
    def __init__(self) -> None:
        self._items: dict[str, T] = {}
        self._last = _Snapshot[T]()
        self._last.step = _Step()

    def put(self, key: str, value: T | None) -> None:
        """None removes the key."""
        if value is not None:
            self._items[key] = value
        elif self._items.pop(key, None) is None:
            return
        self._last.step.changed.add(key)

    def take(self) -> Mapping[str, T]:
        """The same object as the last time, if nothing was put since."""
        if (step := self._last.step).changed:
            self._last = _Snapshot(self._items)
            self._last.step = step.next = _Step()
        return self._last


def changed_keys(before: Mapping[str, T], after: Mapping[str, T]) -> set[str]:
    """It takes time only for the changes, if `after` is a later snapshot than `before`."""
    keys: set[str] = set()
    step, last = (each.step if isinstance(each, _Snapshot) else None for each in (before, after))
    while step and last and step is not last:
        keys |= step.changed
        step = step.next
    if not (step and last):
        keys = before.keys() | after.keys()
    return {key for key in keys if (old := before.get(key)) is not (new := after.get(key)) and old != new}
