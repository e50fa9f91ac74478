"""The frontend records and the index that finds them. One store to the index switches a frontend."""

import struct
from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from maglev.api.options import Protocol
from maglev.base.counting import recount
from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C, Records
from maglev_agent.bpf.objects import SyncedMap, u32
from maglev_agent.dataplane.plane import DataPlane, NoRoomError
from maglev_agent.dataplane.tables.arena import PLACE, Arena
from maglev_agent.dataplane.tables.port_blocks import PortBlocks

# A packet may still be reading a record that was just replaced. So free records are reused in the order in
# which they were freed, and there are always this many: writing them takes far longer than any packet does.
SPARE_RECORDS = 4096
_MASK = 2**64 - 1


class FrontendKey(NamedTuple):
    """A range goes by its first port."""

    address: bytes
    port: int
    protocol: int

    @classmethod
    def of(cls, frontend: Records) -> "FrontendKey":
        return cls(frontend["address"].tobytes(), int(frontend["port"]), int(frontend["protocol"]))

    def unpack(self) -> tuple[str, Protocol, int]:
        return layout.unpack_address(self.address), layout.PROTOCOLS[self.protocol], self.port

    def __str__(self) -> str:
        return f"{layout.unpack_address(self.address)} {layout.PROTOCOLS[self.protocol]}/{self.port}"


class Frontends:
    """Adopts the frontends that the maps have."""

    def __init__(self, plane: DataPlane) -> None:
        self._index_key = int(plane.settings["index_key"])
        self._index = plane.maps["frontend_index"].view(np.dtype("<u2"))
        self._records = plane.maps["frontends"].view(layout.FRONTEND)
        numbers = np.flatnonzero((self._index != C.INDEX_EMPTY) & (self._index != C.INDEX_DELETED))
        # A frontend's number is its position in the index.
        self.numbers = {FrontendKey.of(self._records[self._index[number]]): int(number) for number in numbers}
        # Those that came, went, or had their range changed, until the firewall has been told.
        self.touched = set(self.numbers)
        self.additions = 0
        # Those that are new to the node, until it has looked for kube-proxy's connections to them.
        self.added: set[FrontendKey] = set()
        in_use = self._index[numbers]
        self.arena = Arena(plane, self._records["tables"][in_use].ravel())
        # Of each frontend's current table, by its number.
        self._places = np.zeros(C.INDEX_SIZE, PLACE)
        self._places[numbers] = list(map(self.arena.place_of, self._records["tables"][in_use, 0]))
        ranges = self._records[in_use[self._records["end_port"][in_use] != 0]]
        # The last port of each frontend that is a range.
        self.end_ports = {FrontendKey.of(each): int(each["end_port"]) for each in ranges}
        self._blocks = PortBlocks(plane, ranges)
        self._free = deque(np.setdiff1d(np.arange(1, C.FRONTEND_RECORDS), in_use).tolist())
        # How many frontends have each list of source ranges.
        self.source_lists = Counter(_source_lists(self._records[in_use]))
        self._vip_users = Counter(key.address for key in self.numbers)
        self.vips = set(map(layout.unpack_address, self._vip_users))
        self._vips = SyncedMap(plane.maps["vips"])
        self._vips.replace({vip: self._vips.entries.get(vip, u32(0)) for vip in self._vip_users})

    def get(self, key: FrontendKey) -> Records | None:
        """A copy of the frontend's record."""
        number = self.numbers.get(key)
        return None if number is None else self.numbered(number)

    def numbered(self, number: int) -> Records:
        return layout.copy_of(self._records[self._index[number]])

    def serving(self, dialled: FrontendKey) -> FrontendKey:
        """The range that has the port, unless that has a frontend of its own or none."""
        ranges = () if dialled in self.numbers else self.end_ports.items()
        covering = (
            k
            for k, end in ranges
            if k._replace(port=dialled.port) == dialled and k.port <= dialled.port <= end
        )
        return next(covering, dialled)

    def field(self, name: str, numbers: Records) -> Records:
        """One field of many frontends. It is zero for a number that no frontend has."""
        values: Records = self._records[name][self._records_of(numbers)]
        return values

    def current_tables(self, numbers: Records) -> Records:
        """An array of PLACE. Its size is 0 for a number that no frontend has."""
        # As plain bytes, since numpy would copy structs field by field.
        return self._places.view(f"V{PLACE.itemsize}").take(numbers).view(PLACE)

    def _records_of(self, numbers: Records) -> Records:
        records = self._index[numbers]
        return np.where(records == C.INDEX_DELETED, 0, records)

    def publish(self, frontend: Records) -> None:
        key = FrontendKey.of(frontend)
        is_new = key not in self.numbers
        if is_new and len(self._free) <= SPARE_RECORDS:
            raise NoRoomError("there are too many frontends")
        number = self._vacant_position(key) if is_new else self.numbers[key]
        record, former = self._free.popleft(), int(self._index[number])
        frontend["number"] = number
        self._records[record] = frontend
        for table in frontend["tables"]:
            self.arena.retain(table)
        self._index[number] = record
        self._places[number] = self.arena.place_of(frontend["tables"][0])
        recount(
            self.source_lists, () if is_new else _source_lists(self._records[former]), _source_lists(frontend)
        )
        if is_new or frontend["end_port"] != self.end_ports.get(key, 0):
            self.touched.add(key)
        if frontend["end_port"] or key in self.end_ports:
            self._blocks.replace(number, None if is_new else self._records[former], frontend)
            self.end_ports[key] = int(frontend["end_port"])
            if not frontend["end_port"]:
                del self.end_ports[key]
        if is_new:
            self.numbers[key] = number
            self.additions += 1
            self.added.add(key)
            self._vip_users[key.address] += 1
            self._vips.put(key.address, self._vips.entries.get(key.address, u32(0)))
            self.vips.add(layout.unpack_address(key.address))
        else:
            self._retire(former)

    def pack(self, numbers: Sequence[int]) -> None:
        """Gives frontends that share a table the same table, in as few bits as it now needs."""
        records, arena = list(map(self.numbered, numbers)), self.arena
        table = records[0]["tables"][0]
        rotation = arena.rotation(table, int(records[0]["rotation_length"]))
        packed = arena.store(arena.slots(table), rotation, arena.backends(table))
        for record in records:
            record["tables"][0], record["rotation"] = packed, arena.rotation_offset(packed)
            self.publish(record)

    def use_share(self, key: FrontendKey, share: int) -> None:
        """Names the share of the slow path that the frontend's address spends."""
        self._vips.put(key.address, u32(share))

    def remove(self, key: FrontendKey) -> None:
        number = self.numbers.pop(key)
        self.touched.add(key)
        record = int(self._index[number])
        recount(self.source_lists, _source_lists(self._records[record]), ())
        if self.end_ports.pop(key, None):
            self._blocks.replace(number, self._records[record], None)
        self._index[number] = C.INDEX_DELETED
        self._places[number] = 0
        # A mark is needed only while a search must go on past it.
        while self._index[number] == C.INDEX_DELETED and not self._index[(number + 1) % C.INDEX_SIZE]:
            self._index[number] = C.INDEX_EMPTY
            number = (number - 1) % C.INDEX_SIZE
        self._retire(record)
        self._vip_users[key.address] -= 1
        if not self._vip_users[key.address]:
            del self._vip_users[key.address]
            self._vips.discard(key.address)
            self.vips.remove(layout.unpack_address(key.address))

    def _retire(self, record: int) -> None:
        for table in self._records["tables"][record]:
            self.arena.release(table)
        self._free.append(record)

    def _vacant_position(self, key: FrontendKey) -> int:
        """As `index_position` in bpf/lookup/frontends.h."""
        high, low = struct.unpack("<QQ", key.address)
        service = int.from_bytes(key.port.to_bytes(2), "little") | key.protocol << 16
        mixed = (high * self._index_key + low) & _MASK
        mixed = ((mixed ^ mixed >> 32) * self._index_key + service) & _MASK
        first: int = ((mixed ^ mixed >> 32) * self._index_key & _MASK) >> 48
        for probe in range(C.INDEX_PROBES):
            position = (first + probe) % C.INDEX_SIZE
            if self._index[position] in (C.INDEX_EMPTY, C.INDEX_DELETED):
                return position
        raise NoRoomError(f"the frontend index has no room for {key}")


def _source_lists(frontends: Records) -> list[int]:
    """Of one record, or of an array of them."""
    return list(filter(None, frontends["source_ranges"].ravel().tolist()))
