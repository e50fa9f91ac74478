"""Puts datagrams together from fragments in any order, in bounded memory that namespaces share fairly."""

import time
from collections import Counter
from dataclasses import dataclass, field

from maglev_agent.slowpath.packets import Origin, Piece

MAX_DATAGRAMS = 1024
MAX_BYTES = 8 << 20
MAX_PIECES = 128
TIMEOUT_SECONDS = 3.0
_LARGEST_PAYLOAD = 65535 - 20


@dataclass(slots=True)
class _Partial:
    expires_at: float
    share: int
    pieces: dict[int, Piece] = field(default_factory=dict)
    size: int = 0
    length: int | None = None

    def conflicts_with(self, piece: Piece) -> bool:
        """RFC 5722: overlaps are how a datagram is made to mean two things, so they end it."""
        end = piece.offset + len(piece.payload)
        ends = {offset: offset + len(other.payload) for offset, other in self.pieces.items()}
        return (
            end > (_LARGEST_PAYLOAD if self.length is None else self.length)
            or len(self.pieces) == MAX_PIECES
            or (not piece.more and end < max(ends.values(), default=0))
            or any(offset < end and piece.offset < other_end for offset, other_end in ends.items())
        )


class Reassembly:
    def __init__(self, events: Counter[str]) -> None:
        self._events = events
        # Oldest first.
        self._partials: dict[Origin, _Partial] = {}
        # For each namespace's share: its datagrams, oldest first, and their bytes.
        self._keys: dict[int, dict[Origin, None]] = {}
        self._sizes: dict[int, int] = {}
        self.size = 0

    def add(self, piece: Piece, share: int = 0) -> Piece | None:
        """Returns the whole datagram if this piece completes it."""
        now = time.monotonic()
        self.expire()
        self._make_room()
        # In IPv6, only the first fragment's protocol counts (RFC 8200, 4.5).
        key = piece.origin if piece.origin.is_ipv4 else piece.origin._replace(protocol=0)
        partial = self._partials.setdefault(key, _Partial(now + TIMEOUT_SECONDS, share))
        self._keys.setdefault(partial.share, {})[key] = None
        self._sizes.setdefault(partial.share, 0)
        if partial.pieces.get(piece.offset) == piece:
            return None
        if partial.conflicts_with(piece):
            self._drop(key, "inconsistent")
            return None
        partial.pieces[piece.offset] = piece
        partial.size += len(piece.payload)
        self._sizes[partial.share] += len(piece.payload)
        self.size += len(piece.payload)
        if not piece.more:
            partial.length = piece.offset + len(piece.payload)
        if partial.size != partial.length:
            return None
        self._drop(key, "reassembled")
        first = partial.pieces[0]
        payload = b"".join(partial.pieces[offset].payload for offset in sorted(partial.pieces))
        largest = max(each.arrived_bytes for each in partial.pieces.values())
        return Piece(first.origin, payload, traffic_class=first.traffic_class, arrived_bytes=largest)

    def expire(self) -> None:
        now = time.monotonic()
        while self._partials and self._partials[oldest := next(iter(self._partials))].expires_at <= now:
            self._drop(oldest, "timed_out")

    def _make_room(self) -> None:
        """The namespace that has the most of what has run out loses its oldest datagram."""
        while self._partials:
            if len(self._partials) >= MAX_DATAGRAMS:
                self._evict_from(max(self._keys.values(), key=len))
            elif self.size >= MAX_BYTES:
                self._evict_from(self._keys[max(self._sizes, key=self._sizes.__getitem__)])
            else:
                return

    def _evict_from(self, keys: dict[Origin, None]) -> None:
        self._drop(next(iter(keys)), "evicted")

    def _drop(self, key: Origin, event: str) -> None:
        partial = self._partials.pop(key)
        self.size -= partial.size
        self._sizes[partial.share] -= partial.size
        del self._keys[partial.share][key]
        if not self._keys[partial.share]:
            del self._keys[partial.share], self._sizes[partial.share]
        self._events[event] += 1
