"""The lists of `sourceRanges`. A list is named by its content, so that a frontend switches lists at once."""

import struct
from collections.abc import Sequence, Set
from ipaddress import ip_network

import xxhash

from maglev.base.addresses import is_ipv6
from maglev_agent.bpf import layout
from maglev_agent.bpf.objects import u32
from maglev_agent.dataplane.plane import DataPlane

# A struct source_range: the prefix length, which counts the list's bits too, the list and the address.
_KEY = struct.Struct("<IQ16s")
_LIST_BITS = 64


class SourceRanges:
    def __init__(self, plane: DataPlane) -> None:
        self._map = plane.maps["source_ranges"]
        self._lists: dict[int, set[bytes]] = {}
        for key in self._map.all_keys():
            self._lists.setdefault(_KEY.unpack(key)[1], set()).add(key)

    def store(self, ranges: Sequence[str], vip: str) -> int:
        """Returns the name of the list for a VIP."""
        # IPv4 addresses are kept inside IPv6's, so ::/0 would cover them too.
        ranges = [text for text in ranges if is_ipv6(text) == is_ipv6(vip)]
        if not ranges:
            return 0
        name = xxhash.xxh3_64_intdigest(" ".join(sorted(ranges)).encode())
        stored = self._lists.setdefault(name, set())
        for network in (ip_network(text, strict=False) for text in ranges):
            bits = _LIST_BITS + 128 - network.max_prefixlen + network.prefixlen
            key = _KEY.pack(bits, name, layout.pack_address(str(network.network_address)))
            if key not in stored:
                self._map.put(key, u32(0))
                stored.add(key)
        return name

    def keep_only(self, names: Set[int]) -> None:
        """`names` are all among those that were stored."""
        for name in self._lists.keys() - names if len(self._lists) != len(names) else ():
            for key in self._lists.pop(name):
                self._map.discard(key)
