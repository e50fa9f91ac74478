"""The addresses that pools have. One that two have counts in the pool whose name sorts first."""

import heapq
from collections import UserDict, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from ipaddress import IPv4Network, IPv6Network
from itertools import product
from operator import itemgetter

from maglev.api.options import DeliveryMode
from maglev.api.pool import PoolSpec
from maglev.api.service import ServiceSpec
from maglev.base.addresses import Address, AddressRange, Family, parse_address, parse_network
from maglev.base.problems import Problem, Refused
from maglev.base.spans import Span, SpanTree, merged

# For one pool. Else a range that is copied into every pool would give a warning for each pair of them.
_MOST_OVERLAPS_TOLD = 10

# "namespace" or "service", and the key and value of one of its labels.
_Label = tuple[str, tuple[str, str]]


class Pools(UserDict[str, PoolSpec]):
    """Pools by name, which can also be looked up by address and by label."""

    _built: "_Index | None" = None

    def __setitem__(self, name: str, pool: PoolSpec) -> None:
        self.data[name], self._built = pool, None

    def __delitem__(self, name: str) -> None:
        del self.data[name]
        self._built = None

    def having(self, addresses: Iterable[Address]) -> list[str]:
        """The names of those that have any of the addresses, sorted."""
        return sorted({name for each in addresses for name, _ in self.overlapping(AddressRange(each, each))})

    def overlapping(self, span: AddressRange) -> Iterator[tuple[str, AddressRange]]:
        """Each range that shares an address with this one, and its pool's name."""
        tree = self._index.ranges.get(span.family)
        return tree.overlapping(int(span.first), int(span.last)) if tree else iter(())

    def automatic(self, of_namespace: Mapping[str, str], of_service: Mapping[str, str]) -> Iterator[str]:
        """Those with autoAssign whose selectors may match these labels, in the order of assignment."""
        keys = (
            None,
            *product(["namespace"], of_namespace.items()),
            *product(["service"], of_service.items()),
        )
        return (name for _, name in heapq.merge(*(self._index.automatic.get(key, ()) for key in keys)))

    @property
    def _index(self) -> "_Index":
        self._built = self._built or _Index(self.data)
        return self._built


class _Index:
    def __init__(self, pools: Mapping[str, PoolSpec]) -> None:
        # Each pool's rank and name, under the labels of which a service needs one, or else under None.
        self.automatic: dict[_Label | None, list[tuple[int, str]]] = defaultdict(list)
        entries: dict[Family, list[tuple[Span, tuple[str, AddressRange]]]] = defaultdict(list)
        in_order = sorted(pools, key=lambda name: (pools[name].priority is None, pools[name].priority, name))
        for rank, name in enumerate(in_order):
            for span in pools[name].ranges:
                entries[span.family].append(((int(span.first), int(span.last)), (name, span)))
            if pools[name].auto_assign:
                for label in _needed_labels(pools[name]) or (None,):
                    self.automatic[label].append((rank, name))
        self.ranges = {family: SpanTree(sorted(each, key=itemgetter(0))) for family, each in entries.items()}


def _needed_labels(pool: PoolSpec) -> list[_Label]:
    of_service = pool.service_selector.needed_labels() if pool.service_selector else ()
    return [*product(["service"], of_service)] or [
        *product(["namespace"], pool.namespace_selector.needed_labels())
    ]


def lies_in(address: Address, pool: PoolSpec) -> bool:
    return any(address in span for span in pool.ranges)


def is_avoided(address: Address, pool: PoolSpec) -> bool:
    return pool.avoid_edge_addresses and address.version == 4 and int(address) % 256 in (0, 255)


def size_of(pool: PoolSpec) -> int:
    """How many addresses the pool can give out. Its ranges may overlap."""
    size = 0
    for family in Family:
        for first, last in merged((int(r.first), int(r.last)) for r in pool.ranges if r.family == family):
            size += last - first + 1
            if pool.avoid_edge_addresses and family is Family.IPV4:
                size -= sum((last - edge) // 256 - (first - 1 - edge) // 256 for edge in (0, 255))
    return size


def check_delivery(spec: ServiceSpec, addresses: Iterable[str], pools: Pools) -> None:
    """Raises Refused unless every pool that has one of the addresses allows the spec's delivery."""
    for address in map(parse_address, addresses if spec.delivery is DeliveryMode.DIRECT else ()):
        names = pools.having([address])
        closed = [name for name in names if not pools[name].allow_direct_delivery]
        if closed or not names:
            whose = f"the pool {closed[0]} does not allow" if closed else f"no pool allows for {address}"
            message = (
                f"Direct bypasses NetworkPolicy, which {whose}: "
                "ask the administrator for a pool with allowDirectDelivery, or use Routed"
            )
            raise Refused(Problem("DeliveryNotAllowed", message, "spec.delivery"))


def warnings_of(name: str, pools: Pools) -> list[Problem]:
    return [*overlaps_of(name, pools), *_host_bits_in(pools[name]), *_wide_aggregates_in(pools[name])]


def _host_bits_in(pool: PoolSpec) -> Iterator[Problem]:
    for index, text in enumerate(pool.addresses):
        start, slash, _ = text.partition("/")
        if slash and (network := parse_network(text)).network_address != parse_address(start):
            message = (
                f"{text} is read as {network}, so {network.network_address} is given out too: "
                f"write {network}, or {start}-{network.broadcast_address}"
            )
            yield Problem("HostBitsSet", message, f"spec.addresses[{index}]")


def _wide_aggregates_in(pool: PoolSpec) -> Iterator[Problem]:
    for index, rule in enumerate(pool.announcements):
        for family, field, length in (
            (Family.IPV4, "aggregationLength", rule.aggregation_length),
            (Family.IPV6, "aggregationLengthV6", rule.aggregation_length_v6),
        ):
            if length and (prefix := next(_prefixes_beyond(pool, family, length), None)):
                message = (
                    f"the aggregate {prefix} has addresses outside the pool, and nodes would draw their "
                    f"traffic too: raise {field}, or give the pool all of {prefix}"
                )
                yield Problem("AggregateTooWide", message, f"spec.announcements[{index}].{field}")


def _prefixes_beyond(pool: PoolSpec, family: Family, length: int) -> Iterator[IPv4Network | IPv6Network]:
    network = IPv4Network if family is Family.IPV4 else IPv6Network
    for first, last in merged((int(r.first), int(r.last)) for r in pool.ranges if r.family == family):
        for prefix in (network((end, length), strict=False) for end in (first, last)):
            if int(prefix.network_address) < first or int(prefix.broadcast_address) > last:
                yield prefix


def overlaps_of(name: str, pools: Pools) -> Iterator[Problem]:
    shared: dict[str, AddressRange | None] = {}
    pairs = ((span, *found) for span in pools[name].ranges for found in pools.overlapping(span))
    for own, other, theirs in pairs:
        if other != name:
            shared.setdefault(other, _common(own, theirs))
            if len(shared) == _MOST_OVERLAPS_TOLD:
                break
    for other in sorted(shared):
        message = (
            f"the pools {min(name, other)} and {max(name, other)} both have {shared[other]}, so the "
            "selectors and announcements of both apply to it: give each address to one pool"
        )
        yield Problem("PoolsOverlap", message, "spec.addresses")


def counted_part(name: str, pools: Pools) -> PoolSpec:
    """The pool without the addresses that count in another."""
    pool, spans = pools[name], list(pools[name].ranges)
    for taken in (span for own in pool.ranges for other, span in pools.overlapping(own) if other < name):
        spans = list(_without(spans, taken))
    return PoolSpec.model_construct(
        addresses=tuple(map(str, spans)), avoid_edge_addresses=pool.avoid_edge_addresses
    )


def _common(one: AddressRange, other: AddressRange) -> AddressRange | None:
    if one.first not in other and other.first not in one:
        return None
    return AddressRange(max(one.first, other.first, key=int), min(one.last, other.last, key=int))


def _without(spans: Iterable[AddressRange], taken: AddressRange) -> Iterator[AddressRange]:
    for span in spans:
        if (shared := _common(span, taken)) is None:
            yield span
            continue
        if span.first != shared.first:
            yield AddressRange(span.first, shared.first - 1)
        if span.last != shared.last:
            yield AddressRange(shared.last + 1, span.last)
