"""The memory that holds the tables: chunks that the programs read, mapped here as one array."""

import ctypes
import mmap
import time
from collections import Counter, deque
from collections.abc import Iterable
from ctypes import c_int, c_long, c_size_t, c_void_p

import numpy as np

from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C, Records
from maglev_agent.bpf.libbpf import libc
from maglev_agent.bpf.objects import Map, u32
from maglev_agent.dataplane.plane import DataPlane, NoRoomError
from maglev_agent.dataplane.tables.packing import FULL_BITS, bits_for, pack, unpack

# A packet that found a table just before a switch is done with it in microseconds.
REST_SECONDS = 1.0
# Where a table's parts lie in the arena as a whole, packed or not: its first word of slots and first backend.
PLACE = np.dtype(
    [("slots", "<u4"), ("size", "<u4"), ("backends", "<u4"), ("backend_count", "<u2"), ("bits", "<u2")]
)
_PAGE_BYTES = 4096
_PAGES_PER_CHUNK = C.CHUNK_BYTES // _PAGE_BYTES
_MAP_FIXED = 0x10

libc.mmap.restype = c_void_p
libc.mmap.argtypes = (c_void_p, c_size_t, c_int, c_int, c_int, c_long)


def _padded(entries: int) -> int:
    """The bytes of a list of 16-bit entries, rounded up so that a struct backend can follow."""
    return -(-2 * entries // layout.BACKEND.itemsize) * layout.BACKEND.itemsize


def _extent(table: Records) -> tuple[int, int]:
    """A table's first page, and the one after its last."""
    chunk = int(table["chunk"]) * C.CHUNK_BYTES
    end = int(table["backends"]) + int(table["backend_count"]) * layout.BACKEND.itemsize
    return (chunk + int(table["slots"])) // _PAGE_BYTES, -(-(chunk + end) // _PAGE_BYTES)


class Arena:
    """A table is its slots, then its rotation, then its backends. Only a slot's look-up bit ever changes.

    A packed table has its slots after the rotation instead, and then their packing.
    """

    def __init__(self, plane: DataPlane, tables_in_use: Iterable[Records]) -> None:
        self._plane = plane
        # Read-only, so that it counts against no memory limit until a chunk is mapped over it.
        self._reserved = mmap.mmap(-1, C.CHUNKS * C.CHUNK_BYTES, mmap.MAP_PRIVATE, mmap.PROT_READ)
        self._start = np.frombuffer(self._reserved, np.uint8).ctypes.data
        memory = memoryview((ctypes.c_char * len(self._reserved)).from_address(self._start))
        self._entries: Records = np.frombuffer(memory, np.uint16)
        self._backends: Records = np.frombuffer(memory, layout.BACKEND)
        self._packings: Records = np.frombuffer(memory, layout.PACKING)

        # One byte for each page, and one more after each chunk, so that no table spans two.
        self._used = bytearray()
        # For a number of pages, a position before which that many are nowhere free.
        self._full_up_to: dict[int, int] = {}
        self._users: Counter[tuple[int, int]] = Counter()
        self._resting: deque[tuple[float, tuple[int, int]]] = deque()
        pinned = plane.pins.open_maps("chunks") if plane.pins else {}
        for number in range(len(pinned)):
            self._map_chunk(pinned[str(number)])
        for table in tables_in_use:
            self.retain(table)

    @property
    def size(self) -> int:
        return self._chunk_count * C.CHUNK_BYTES

    @property
    def _chunk_count(self) -> int:
        return len(self._used) // (_PAGES_PER_CHUNK + 1)

    def store(self, slots: Records, rotation: Records, backends: Records) -> Records:
        """Returns a layout.TABLE, which the caller must retain before it stores another."""
        bits = bits_for(slots)
        size, packed = (len(slots), None) if bits == FULL_BITS else (C.PACKED, pack(slots, bits))
        packed_offset = backends_offset = _padded(size) + _padded(len(rotation))
        if packed is not None:
            backends_offset += _padded(len(packed)) + layout.PACKING.itemsize
        chunk, page = self._find_pages(-(-(backends_offset + backends.nbytes) // _PAGE_BYTES))
        start = page * _PAGE_BYTES
        table = layout.record(
            layout.TABLE,
            chunk=chunk,
            slots=start,
            size=size,
            backends=start + backends_offset,
            backend_count=len(backends),
        )
        if packed is None:
            self._words(table, start)[:size] = slots
        else:
            self._words(table, start + packed_offset)[: len(packed)] = packed
            packing = (start + packed_offset, len(slots), bits, (1 << bits) - 1)
            self._packings[_backend_number(table) - 1] = packing
        self.rotation(table, len(rotation))[:] = rotation
        self.backends(table)[:] = backends
        return table

    def retain(self, table: Records) -> None:
        if table["size"]:
            extent = _extent(table)
            self._users[extent] += 1
            self._mark(extent, used=True)

    def release(self, table: Records) -> None:
        if table["size"]:
            extent = _extent(table)
            self._users[extent] -= 1
            if not self._users[extent]:
                del self._users[extent]
                self._resting.append((time.monotonic() + REST_SECONDS, extent))

    def place_of(self, table: Records) -> tuple[int, int, int, int, int]:
        """The fields of a PLACE."""
        start, size, bits, backends = table["slots"], table["size"], FULL_BITS, _backend_number(table)
        if size == C.PACKED:
            start, size, bits, _ = self._packings[backends - 1].item()
        return _word_number(table, int(start)), int(size), backends, int(table["backend_count"]), bits

    def slots(self, table: Records) -> Records:
        """The table's own memory, unless it is packed."""
        first, size, _, _, bits = self.place_of(table)
        words = self._entries[first:]
        return words[:size] if bits == FULL_BITS else unpack(words, bits, size)

    def rotation_offset(self, table: Records) -> int:
        return int(table["slots"]) + _padded(int(table["size"]))

    def rotation(self, table: Records, length: int) -> Records:
        return self._words(table, self.rotation_offset(table))[:length]

    def backends(self, table: Records) -> Records:
        return self._backends[_backend_number(table) :][: int(table["backend_count"])]

    def owners(self, table: Records) -> Records:
        """The node of each slot's backend."""
        return self.backends(table)["node"].take(self.slots(table) & np.uint16(C.SLOT_BACKEND))

    def backends_at(self, place: Records) -> Records:
        return self._backends[int(place["backends"]) :][: int(place["backend_count"])]

    def slot_values(self, places: Records, slots: Records) -> Records:
        """For an array of PLACE, the value of one slot in each."""
        bits = places["bits"].astype(np.uint32)
        first_bit = slots.astype(np.uint32) * bits
        words = self._entries.take(places["slots"] + (first_bit >> 4))
        values: Records = words >> (first_bit & 15) & (1 << bits) - 1
        return values

    def backend_field(self, places: Records, indexes: Records, field: str) -> Records:
        """For an array of PLACE, a field of one backend in each. The indexes may be slot values."""
        values: Records = self._backends[field][places["backends"] + (indexes & C.SLOT_BACKEND)]
        return values

    def _words(self, table: Records, offset: int) -> Records:
        return self._entries[_word_number(table, offset) :]

    def _find_pages(self, count: int) -> tuple[int, int]:
        while self._resting and self._resting[0][0] <= time.monotonic():
            self._mark(self._resting.popleft()[1], used=False)
            self._full_up_to.clear()
        while (position := self._used.find(bytes(count), self._full_up_to.get(count, 0))) < 0:
            self._add_chunk()
        self._full_up_to[count] = position
        return divmod(position, _PAGES_PER_CHUNK + 1)

    def _mark(self, extent: tuple[int, int], *, used: bool) -> None:
        first, end = extent
        position = first + first // _PAGES_PER_CHUNK
        self._used[position : position + end - first] = bytes([used]) * (end - first)

    def _add_chunk(self) -> None:
        number = self._chunk_count
        if number == C.CHUNKS:
            raise NoRoomError(f"the tables have used all of their {self.size >> 20} MiB")
        chunk = Map.shared_block("chunk", C.CHUNK_BYTES)
        self._plane.maps["chunks"].put(u32(number), u32(chunk.fd))
        if self._plane.pins:
            self._plane.pins.pin("chunks", str(number), chunk)
        self._map_chunk(chunk)

    def _map_chunk(self, chunk: Map) -> None:
        address = self._start + self.size
        access = mmap.PROT_READ | mmap.PROT_WRITE
        if libc.mmap(address, C.CHUNK_BYTES, access, mmap.MAP_SHARED | _MAP_FIXED, chunk.fd, 0) != address:
            raise OSError(ctypes.get_errno(), "cannot map a chunk of the tables")
        self._used += bytes(_PAGES_PER_CHUNK) + b"\1"


def _word_number(table: Records, offset: int) -> int:
    return (int(table["chunk"]) * C.CHUNK_BYTES + offset) // 2


def _backend_number(table: Records) -> int:
    return (int(table["chunk"]) * C.CHUNK_BYTES + int(table["backends"])) // layout.BACKEND.itemsize
