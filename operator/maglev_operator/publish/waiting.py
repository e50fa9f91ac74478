"""Services that wait for an address which another service of their namespace holds.

When that one is deleted, they publish before its backend set goes, so the nodes never lack the address.
"""

from collections.abc import Iterable

from maglev.api.service import ServiceSpec
from maglev.base.problems import Refused
from maglev.planner import Observations, Plan
from maglev.planner.allocation import ADDRESS_IN_USE, PORT_IN_USE, Allocator, Holding
from maglev_kube.store import Store
from maglev_operator.publish.drafts import Drafter
from maglev_operator.watch.objects import PublishedSet, WatchedService, parse_spec


class WaitingList:
    def __init__(
        self,
        services: Store[WatchedService],
        sets: Store[PublishedSet],
        allocator: Allocator,
        drafter: Drafter,
    ) -> None:
        # Deleted services whose backend sets are still there, with the waiting ones that have yet to publish.
        self.deleted: dict[str, list[str]] = {}
        self._services = services
        self._sets = sets
        self._allocator = allocator
        self._drafter = drafter
        self._named_by: dict[str, set[str]] = {}

    def note(self, key: str, old: WatchedService | None, new: WatchedService | None) -> set[str]:
        """Returns the services for which others may have begun or ceased to wait."""
        before, after = named_addresses(old), named_addresses(new)
        for address in after:
            self._named_by.setdefault(address, set()).add(key)
        for address in (before - after) & self._named_by.keys():
            self._named_by[address].discard(key)
            if not self._named_by[address]:
                del self._named_by[address]
        return _others_in_namespace(key, self._allocator.owners_of(before | after))

    def waiting_for(self, key: str, addresses: Iterable[str]) -> list[WatchedService]:
        """The oldest first."""
        waiting = {
            other
            for address in addresses
            for other in _others_in_namespace(key, self._named_by.get(address, ()))
            - self._allocator.owners_of([address])
        }
        services = filter(None, map(self._services.items.get, waiting))
        return sorted(services, key=lambda each: (each.created, each.key))

    def draft(
        self, service: WatchedService, spec_text: str, published: PublishedSet | None, observed: Observations
    ) -> tuple[Holding, Plan]:
        """As the drafter does, but it may take the address of a deleted service, or swap. Raises Refused."""
        owners = self._allocator.owners_of(named_addresses(service)) if self.deleted else set()
        replaced = _others_in_namespace(service.key, owners) & self.deleted.keys()
        # It goes on from the deleted service's set: pods keep their ids, and those that it lacks drain.
        basis = published or self._sets.items.get(min(replaced, default=""))
        previous = basis.spec if basis else None
        try:
            return self._drafter.draft(service, spec_text, previous, observed, replaced)
        except Refused as refusal:
            is_blocked = refusal.reason in (ADDRESS_IN_USE, PORT_IN_USE)
            swap = self._swap_with(service.key) if is_blocked else {}
            if not swap:
                raise
        for member, holding in swap.items():
            self._allocator.reserve(member, holding)
        return self._drafter.draft(service, spec_text, previous, observed, swap.keys())

    def _swap_with(self, key: str) -> dict[str, Holding]:
        """If it and others each wait for an address that another of them would give up, what each gets."""
        members: dict[str, WatchedService] = {}
        unseen = {key}
        while unseen:
            service = self._services.items.get(member := unseen.pop())
            # It is among them itself once the swap has begun. With none, it is held up by something else.
            owners = self._allocator.owners_of(named_addresses(service))
            if service is None or not owners or member not in self._sets.items:
                return {}
            members[member] = service
            unseen |= owners - members.keys()
        try:
            holdings = {
                member: self._drafter.draft(
                    service, service.spec, self._sets.items[member].spec, Observations(), members.keys()
                )[0]
                for member, service in members.items()
            }
        except Refused:
            return {}
        addresses = [address for holding in holdings.values() for address in holding.addresses]
        return holdings if len(set(addresses)) == len(addresses) else {}


def named_addresses(service: WatchedService | None) -> set[str]:
    spec = parse_spec(service.spec) if service else None
    return set(spec.addresses) if isinstance(spec, ServiceSpec) else set()


def _others_in_namespace(key: str, others: Iterable[str]) -> set[str]:
    namespace = key.partition("/")[0]
    return {other for other in others if other != key and other.startswith(f"{namespace}/")}
