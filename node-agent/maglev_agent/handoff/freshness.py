"""Tells whether this node's tables are as new as the other nodes'.

Every probe carries a digest and a version of the view that its sender has programmed. A node that is shown
a newer view is behind. If it cannot find a flow, it passes the search on (bpf/search/decide.h).
"""

import time
from bisect import bisect_left, insort

import xxhash

from maglev.protocol.keys import ClusterKeys
from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C
from maglev_agent.dataplane.nodes import Nodes
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.desired.wanted import PublishedSet, Wanted

# Each change reaches some nodes a moment later than others. If they reported that at once, the operator would
# name them as laggards, and every node would edit every frontend twice for each change.
CATCH_UP_SECONDS = 0.5


class ViewDigest:
    """Agents of different releases compare it, so it must not change."""

    def __init__(self) -> None:
        self._lines: list[str] = []

    def note_set(self, old: PublishedSet | None, new: PublishedSet | None) -> None:
        if old:
            del self._lines[bisect_left(self._lines, _line_of(old))]
        if new:
            insort(self._lines, _line_of(new))

    def under(self, keys: ClusterKeys) -> int:
        return xxhash.xxh3_64_intdigest((keys.id + "".join(self._lines)).encode())


def _line_of(published: PublishedSet) -> str:
    return f" {published.uid} {published.generation}"


class Freshness:
    def __init__(self, plane: DataPlane) -> None:
        self.digest = ViewDigest()
        self._record = plane.maps["view"].view(layout.VIEW).reshape(())
        self._programmed_version = 0
        # A later version that another node was seen to have, and when.
        self._awaited: tuple[int, float] | None = None

    @property
    def is_behind(self) -> bool:
        return bool(self._record["newer_version"] > self._record["own"]["version"])

    def stays_behind(self) -> bool:
        """Whether the node was behind at an earlier call, CATCH_UP_SECONDS ago, and still lacks that view."""
        if not self.is_behind:
            self._awaited = None
        elif self._awaited is None or self._awaited[0] <= self._record["own"]["version"]:
            self._awaited = int(self._record["newer_version"]), time.monotonic()
        return self._awaited is not None and time.monotonic() > self._awaited[1] + CATCH_UP_SECONDS

    def note_programmed(self, wanted: Wanted) -> bool:
        """Call once the maps are in line with that view. Returns whether probes now carry another digest."""
        if wanted.version == self._programmed_version:
            return False
        self._programmed_version = wanted.version
        return self.advance(self.digest.under(wanted.keys), wanted.version)

    def advance(self, digest: int, version: int) -> bool:
        """Sets what probes carry. Returns whether the digest is another."""
        own = self._record["own"]
        is_other = bool(own["digest"] != digest)
        # Versions go back when etcd is restored from a backup.
        if version < own["version"] or version >= self._record["newer_version"]:
            self._record["newer_version"] = 0
        own["version"], own["digest"] = version, digest
        return is_other

    def choose_next_searchers(self, nodes: Nodes) -> None:
        """Chooses the nodes to which this one passes a search on, if it knows of none with a newer view.

        With all nodes in a ring by name, they lie about a quarter of the way round. So a search does not
        come back to a node that has tried, and it leaves the rack that nodes with similar names often share.
        """
        ring = sorted(nodes.peers.values(), key=lambda peer: (peer.name < nodes.own_name, peer.name))
        numbers = [peer.number for peer in ring if peer.ready]
        first, step, count = len(numbers) // 4, max(len(numbers) // 32, 1), max(len(numbers), 1)
        places = ((first + place * step) % count for place in range(C.NEXT_SEARCHERS))
        self._record["next_searchers"] = [numbers[place] for place in places] if numbers else C.THIS_NODE
