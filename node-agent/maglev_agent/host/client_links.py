"""The links by which layer 2 clients come."""

from collections.abc import Collection, Iterable, Set
from dataclasses import dataclass
from typing import Self

from maglev.api.pool import AnnouncementType
from maglev.base.addresses import AddressRange
from maglev.protocol.roster import ClientLink, Roster
from maglev_agent.desired.wanted import Uplink
from maglev_agent.host.inventory import Inventory
from maglev_agent.host.netlink import Network


@dataclass(frozen=True, slots=True)
class Layer2Pools:
    """What the announcements that select this node ask of it."""

    # Of those that name no interface.
    ranges: frozenset[AddressRange] = frozenset()
    interfaces: frozenset[str] = frozenset()

    @classmethod
    def of(cls, roster: Roster, node: str) -> Self:
        labels = next((each.labels for each in roster.nodes if each.name == node), {})
        rules = [
            (rule, entry.addresses)
            for entry in roster.announced
            for rule in entry.rules
            if rule.type is AnnouncementType.L2 and rule.node_selector.matches(labels)
        ]
        ranges = (text for rule, addresses in rules if not rule.interfaces for text in addresses)
        named = (name for rule, _ in rules for name in rule.interfaces)
        return cls(frozenset(map(AddressRange.parse, ranges)), frozenset(named))

    def links(self, inventory: Inventory, used: Set[int]) -> set[int]:
        """Those that they name, and those in their subnets, unless one of the `used` links is there too."""
        covered = {held.subnet for held in inventory.addresses if held.link in used}
        found = {
            held.link
            for held in inventory.addresses
            if held.subnet and held.subnet not in covered and self._overlap(held.subnet)
        }
        for link in (each for each in inventory.links.values() if each.name in self.interfaces):
            master = inventory.links.get(link.master or 0)
            found.add(master.index if master and master.kind in ("bridge", "bond") else link.index)
        return found

    def _overlap(self, subnet: Network) -> bool:
        return any(span.first in subnet or subnet.network_address in span for span in self.ranges)


def describe(
    uplinks: Iterable[Uplink], inventory: Inventory, down: Collection[str], before: Iterable[ClientLink]
) -> tuple[ClientLink, ...]:
    """A link that is down keeps the subnets that it had, since IPv6 addresses go when it is turned off."""
    subnets = {link.name: set(link.subnets) for link in before if link.name in down}
    for held in inventory.addresses:
        if held.subnet and held.link in inventory.links:
            subnets.setdefault(inventory.links[held.link].name, set()).add(str(held.subnet))
    return tuple(
        ClientLink(
            name=uplink.routed_name,
            port=uplink.name if uplink.bridge else None,
            subnets=tuple(sorted(subnets.get(uplink.routed_name, ()))),
            down=uplink.routed_name in down,
        )
        for uplink in sorted(uplinks, key=lambda each: each.routed_name)
        if not uplink.incidental and not uplink.is_guest
    )
