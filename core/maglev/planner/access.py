"""Which clients a service admits.

Nodes and kube-proxy are given one list, of the ranges that are admitted, so the denied ranges are cut out
here. An empty list admits everyone. In any other, a range covers only its own family.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_network, summarize_address_range

from maglev.api import limits
from maglev.api.service import ServiceSpec
from maglev.base.addresses import Address, Family, family_of, parse_network
from maglev.base.spans import Span, merged, without

# A list cannot be empty and admit no one, so it names an address that no host has.
NO_CLIENT = {Family.IPV4: "0.0.0.0/32", Family.IPV6: "::/128"}
NO_ONE = tuple(NO_CLIENT.values())
EVERY_CLIENT = {Family.IPV4: "0.0.0.0/0", Family.IPV6: "::/0"}
_EVERYONE = tuple(EVERY_CLIENT.values())
_ADDRESS_TYPES: dict[Family, type[Address]] = {Family.IPV4: IPv4Address, Family.IPV6: IPv6Address}


@dataclass(frozen=True, slots=True)
class SourceLists:
    """A service's `sourceRanges` and `deniedSourceRanges`."""

    allowed: tuple[str, ...] = ()
    denied: tuple[str, ...] = ()
    # False if some of what the user wrote could not be read, and is left out.
    is_complete: bool = True

    @classmethod
    def of(cls, spec: ServiceSpec) -> "SourceLists":
        allowed, denied = map(dict.fromkeys, (spec.source_ranges, spec.denied_source_ranges or ()))
        return cls(tuple(allowed), tuple(denied))

    @classmethod
    def read(cls, allowed: object, denied: object) -> "SourceLists":
        """Takes whatever can be read, since the lists of a refused edit count too."""
        (allowed, has_all_allowed), (denied, has_all_denied) = _readable(allowed), _readable(denied)
        return cls(allowed, denied, has_all_allowed and has_all_denied)

    @property
    def admitted(self) -> tuple[str, ...]:
        return _cut(self.allowed, (), self.denied)

    def narrow(self, in_force: tuple[str, ...]) -> tuple[str, ...]:
        """The clients of `in_force` that these lists admit too."""
        return _cut(in_force, self.allowed, self.denied)


def widest(ranges: tuple[str, ...], count: int) -> tuple[str, ...]:
    """At most `count` of the ranges. The longest prefixes go: they are the neighbours of denied addresses."""
    if len(ranges) <= count:
        return ranges
    networks = sorted(map(ip_network, ranges), key=lambda each: each.prefixlen)
    return tuple(map(str, networks[:count]))


def for_kube_proxy(admitted: Sequence[str], addresses: Iterable[str]) -> list[str]:
    """kube-proxy admits every client of a family for which it has no range."""
    unlisted = set(map(family_of, addresses)) - set(map(family_of, admitted)) if admitted else set()
    return [*admitted, *(NO_CLIENT[family] for family in sorted(unlisted))]


def _readable(entries: object) -> tuple[tuple[str, ...], bool]:
    """The ranges among the entries, and whether that is all of them."""
    if not isinstance(entries, list | tuple):
        return (), entries is None
    ranges = []
    for entry in entries[: limits.MAX_SOURCE_RANGES_PER_NAMESPACE]:
        with suppress(ValueError):
            ranges.append(str(parse_network(str(entry))))
    return tuple(dict.fromkeys(ranges)), len(ranges) == len(entries)


# A service is planned anew whenever a pod comes or goes, and its lists seldom change.
@lru_cache(maxsize=256)
def _cut(ranges: tuple[str, ...], allowed: tuple[str, ...], denied: tuple[str, ...]) -> tuple[str, ...]:
    """`ranges`, less what is denied or not allowed. If that is nothing, they stay as they are written."""
    before = {family: _spans(ranges or _EVERYONE, family) for family in Family}
    after = {}
    for family, spans in before.items():
        not_allowed = without(spans, _spans(allowed or _EVERYONE, family))
        after[family] = without(spans, merged([*not_allowed, *_spans(denied, family)]))
    if after == before:
        return ranges
    left = (
        str(network)
        for family, address in _ADDRESS_TYPES.items()
        for first, last in after[family]
        for network in summarize_address_range(address(first), address(last))
    )
    return tuple(left) or NO_ONE


def _spans(ranges: Iterable[str], family: Family) -> list[Span]:
    networks = (ip_network(text, strict=False) for text in ranges if family_of(text) is family)
    return merged((int(each[0]), int(each[-1])) for each in networks if str(each) not in NO_ONE)
