"""Sums up a view of the cluster, so that nodes can tell by their probes whether they have the same."""

from bisect import bisect_left, insort

import xxhash

from maglev.protocol.keys import ClusterKeys
from maglev_agent.desired.wanted import PublishedSet


class ViewDigest:
    """Agents of all releases must agree on it."""

    def __init__(self) -> None:
        self._entries: list[str] = []

    def note_set(self, old: PublishedSet | None, new: PublishedSet | None) -> None:
        if old:
            del self._entries[bisect_left(self._entries, _entry_of(old))]
        if new:
            insort(self._entries, _entry_of(new))

    def under(self, keys: ClusterKeys) -> int:
        return xxhash.xxh3_64_intdigest((keys.id + "".join(self._entries)).encode())


def _entry_of(published: PublishedSet) -> str:
    return f" {published.uid} {published.generation}"
