"""IPAddressPool, and which pools an advertisement is for."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain

from maglev.base.selector import LabelSelector
from maglev_cli.importing.drafts import Draft, Spec, stated
from maglev_cli.importing.fields import Fields
from maglev_cli.importing.objects import Source
from maglev_cli.importing.ranges import plain_range
from maglev_cli.importing.selectors import fewest, namespaces_named, read_selectors


def read_addresses(spec: Fields) -> Spec:
    spec.require("addresses")
    return stated(
        addresses=spec.each("addresses", plain_range),
        autoAssign=False if spec.flag("autoAssign") is False else None,
        avoidEdgeAddresses=spec.flag("avoidBuggyIPs") or None,
    )


def read_pools(sources: Sequence[Source]) -> list[Draft]:
    pools, reserved = [], []
    for source in sources:
        spec = source.body.child("spec")
        pools.append(Draft(source.name, spec, read_addresses(spec)))
        if spec.raw("serviceAllocation") is not None:
            pools[-1].spec |= _read_allocation(spec.child("serviceAllocation"))
            reserved.append(pools[-1])
    # MetalLB tries pools with a priority, then others with a serviceAllocation, and only then the rest.
    if len(reserved) < len(pools):
        after_all = 1 + max((pool.spec.get("priority", 0) for pool in reserved), default=0)
        for pool in reserved:
            pool.spec.setdefault("priority", after_all)
    return pools


class PoolChoice:
    """Finds the pools that an advertisement names or selects, without going through all the others."""

    def __init__(self, pools: Sequence[Draft], sources: Sequence[Source]) -> None:
        self._pools = pools
        self._labels = [source.labels for source in sources]
        # Places in `pools`, under each one's name and under each of its labels.
        self._places: dict[str | tuple[str, str], list[int]] = defaultdict(list)
        for place, source in enumerate(sources):
            self._places[source.name].append(place)
            for label in source.labels.items():
                self._places[label].append(place)

    def of(self, advertisement: Fields) -> Sequence[Draft]:
        """All, if it neither names nor selects any."""
        names = advertisement.each("ipAddressPools", str)
        selectors = read_selectors(advertisement, "ipAddressPoolSelectors")
        if not names and not selectors:
            if not self._pools:
                advertisement.warn("ipAddressPools", "is empty, for all pools, but there is no IPAddressPool")
            return self._pools
        for name in sorted({name for name in names if not self._places[name]}):
            advertisement.warn("ipAddressPools", f"there is no IPAddressPool {name} to announce")
        selected = {place for each in selectors for place in self._selected(LabelSelector.parse(each))}
        if selectors and not selected:
            advertisement.warn("ipAddressPoolSelectors", "selects no IPAddressPool")
        return [self._pools[place] for place in selected.union(*(self._places[name] for name in names))]

    def _selected(self, selector: LabelSelector) -> list[int]:
        groups: list[Sequence[int]] = [self._places[label] for label in selector.needed_labels()]
        places = chain(*groups) if groups else range(len(self._pools))
        return [place for place in places if selector.matches(self._labels[place])]


def _read_allocation(allocation: Fields) -> Spec:
    named = namespaces_named(allocation.each("namespaces", str))
    namespaces = fewest([named] * bool(named) + read_selectors(allocation, "namespaceSelectors"))
    services = fewest(read_selectors(allocation, "serviceSelectors"))
    # Too few is the safer error: a Service that is left out is refused, and keeps its address.
    for key, selectors, kept in (
        ("namespaceSelectors", namespaces, "`namespaces`" if named else "the first"),
        ("serviceSelectors", services, "the first"),
    ):
        if len(selectors) > 1:
            allocation.warn(
                key, f"a pool has one selector, so only {kept} is imported: select them all by one label"
            )
    # To MetalLB, 0 is no priority and not the first.
    priority = allocation.number("priority") or None
    return stated(namespaceSelector=namespaces[0], serviceSelector=services[0], priority=priority)
