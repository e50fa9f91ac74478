"""The lists of admitted clients. A list is named by its content, so that a frontend switches at once."""

import struct
from collections.abc import Sequence, Set
from ipaddress import IPv4Network, IPv6Network, ip_network

import xxhash

from maglev.base.addresses import is_ipv6
from maglev.base.spans import merged
from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C
from maglev_agent.bpf.objects import u32
from maglev_agent.dataplane.plane import DataPlane

# A struct source_range: the prefix length, which counts the list's bits too, the list and the address.
_KEY = struct.Struct("<IQ16s")
_LIST_BITS = 64
_BOUND_BITS = 64


class SourceRanges:
    def __init__(self, plane: DataPlane) -> None:
        self._map = plane.maps["source_ranges"]
        self._bounds = plane.maps["source_lists"].view(layout.SOURCE_LIST)
        self._lists: dict[int, set[bytes]] = {}
        # An agent that was stopped may have left a part of a list, so those that we find are not among these.
        self._complete: set[int] = set()
        for key in self._map.all_keys():
            self._lists.setdefault(_KEY.unpack(key)[1], set()).add(key)

    def store(self, ranges: Sequence[str], vip: str) -> int:
        """Returns the name of the list for a VIP."""
        # IPv4 addresses are kept inside IPv6's, so ::/0 would cover them too.
        ranges = [text for text in ranges if is_ipv6(text) == is_ipv6(vip)]
        if not ranges:
            return 0
        name = xxhash.xxh3_64_intdigest(" ".join(sorted(ranges)).encode())
        # Every frontend of a service asks, at each change of its pods, and a list may have thousands.
        if name in self._complete:
            return name
        stored = self._lists.setdefault(name, set())
        networks = [ip_network(text, strict=False) for text in ranges]
        for network in networks:
            bits = _LIST_BITS + 128 - network.max_prefixlen + network.prefixlen
            key = _KEY.pack(bits, name, layout.pack_address(str(network.network_address)))
            if key not in stored:
                self._map.put(key, u32(0))
                stored.add(key)
        self._store_bounds(name, networks)
        self._complete.add(name)
        return name

    def _store_bounds(self, name: int, networks: list[IPv4Network | IPv6Network]) -> None:
        """See bpf/lookup/sources.h. A list whose place is taken, or that is too fine, is only in the trie."""
        place = self._bounds[name % C.SOURCE_LISTS]
        if place["name"] or any(network.prefixlen > _BOUND_BITS for network in networks):
            return
        bounds = _bounds_of(networks)
        if len(bounds) <= C.SOURCE_BOUNDS:
            highest = 2 ** min(networks[0].max_prefixlen, _BOUND_BITS) - 1
            place["bounds"] = bounds + [max(highest, bounds[-1])] * (C.SOURCE_BOUNDS - len(bounds))
            place["count"] = len(bounds)
            place["name"] = name

    def keep_only(self, names: Set[int]) -> None:
        """`names` are all among those that were stored."""
        for name in self._lists.keys() - names if len(self._lists) != len(names) else ():
            if self._bounds["name"][name % C.SOURCE_LISTS] == name:
                self._bounds["name"][name % C.SOURCE_LISTS] = 0
            self._complete.discard(name)
            for key in self._lists.pop(name):
                self._map.discard(key)


def _bounds_of(networks: list[IPv4Network | IPv6Network]) -> list[int]:
    shift = max(networks[0].max_prefixlen - _BOUND_BITS, 0)
    spans = merged((int(each[0]) >> shift, int(each[-1]) >> shift) for each in networks)
    bounds = (bound for first, last in spans for bound in (first, last + 1))
    # A range that runs to the last address has no end.
    return [bound for bound in bounds if bound < 2**_BOUND_BITS]
