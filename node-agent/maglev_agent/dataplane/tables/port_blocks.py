"""Leads the ports of a range to its frontend. A range of any width is at most 30 prefixes in a trie."""

import struct
from collections.abc import Iterator

from maglev_agent.bpf.layout import Records
from maglev_agent.bpf.objects import SyncedMap, u32
from maglev_agent.dataplane.plane import DataPlane

# A struct port_block.
_KEY = struct.Struct("<I16sBx2s")
_KEY_BITS = 8 * (_KEY.size - 4)


class PortBlocks:
    def __init__(self, plane: DataPlane, frontends: Records) -> None:
        """Keeps only the blocks of these frontends: an agent that knows no ranges may have run meanwhile."""
        self._settings = plane.settings
        # A trie answers a lookup with the longest match, which for an entry's own key is that entry.
        self._map = SyncedMap(plane.maps["port_blocks"])
        self._map.replace({key: u32(int(each["number"])) for each in frontends for key in _keys_of(each)})
        self._settings["has_port_ranges"] = bool(self._map.entries)

    def replace(self, number: int, former: Records | None, frontend: Records | None) -> None:
        """Ports that both have are served throughout."""
        added = set(_keys_of(frontend))
        for key in added:
            self._map.put(key, u32(number))
        for key in set(_keys_of(former)) - added:
            # A range that takes its place may have been programmed first.
            if self._map.entries.get(key) == u32(number):
                self._map.discard(key)
        self._settings["has_port_ranges"] = bool(self._map.entries)


def _keys_of(frontend: Records | None) -> Iterator[bytes]:
    if frontend is None:
        return
    port, end = int(frontend["port"]), int(frontend["end_port"]) + 1
    address, protocol = frontend["address"].tobytes(), int(frontend["protocol"])
    while port < end:
        bits = min(port & -port, end - port).bit_length() - 1
        yield _KEY.pack(_KEY_BITS - bits, address, protocol, port.to_bytes(2))
        port += 1 << bits
