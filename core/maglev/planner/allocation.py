"""Who may have which address. It is all rebuilt from what is published, so it has no storage of its own."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field

from maglev.api.backendset import Port
from maglev.api.options import Protocol
from maglev.api.pool import PoolSpec, Sharing
from maglev.api.service import ServiceSpec
from maglev.base.addresses import Address, Family, family_of, parse_address
from maglev.base.listing import first_few
from maglev.base.problems import Problem, Refused
from maglev.base.spans import Span, first_common, merged, span_text
from maglev.planner.pools import Pools, is_avoided, lies_in, size_of

WAITING_FOR_POOL = "WaitingForPool"
ADDRESS_IN_USE, PORT_IN_USE, NO_POOL = "AddressInUse", "PortInUse", "NoPool"


@dataclass(frozen=True, slots=True)
class Holding:
    addresses: tuple[str, ...]
    # As "80/TCP" or "5000-5999/UDP".
    ports: frozenset[str]
    sharing_key: str | None = None
    # The pool that the service named when it got these addresses.
    pool: str | None = None

    @classmethod
    def of(cls, addresses: Iterable[str], ports: Iterable[Port], spec: ServiceSpec | None) -> "Holding":
        names = frozenset(f"{span_text(port.port, port.end_port)}/{port.protocol}" for port in ports)
        return cls(tuple(addresses), names, spec.sharing_key if spec else None, spec.pool if spec else None)

    def common_port(self, other: "Holding") -> str | None:
        for protocol in Protocol:
            if number := first_common((*self._spans(protocol), *other._spans(protocol))):
                return f"{number}/{protocol}"
        return None

    def _spans(self, protocol: Protocol) -> list[Span]:
        texts = (name.partition("/")[0].split("-") for name in self.ports if name.endswith(protocol))
        return merged((int(ends[0]), int(ends[-1])) for ends in texts)


@dataclass(frozen=True, slots=True)
class Request:
    namespace: str
    name: str
    spec: ServiceSpec
    families: tuple[Family, ...]
    ports: tuple[Port, ...]
    namespace_labels: Mapping[str, str] = field(default_factory=dict)
    # What its status names. Given back if still free, as after a restore from a backup.
    former_addresses: tuple[str, ...] = ()
    # Whether to wait for the pool of a former address, which a restore may bring later.
    waits_for_pool: bool = False
    # The service's own, for a pool's serviceSelector.
    labels: Mapping[str, str] = field(default_factory=dict)
    # Those of `families` that it goes without if no pool has them.
    optional_families: tuple[Family, ...] = ()
    # Owners that are about to give way to it, so that their holdings do not count.
    replaces: Set[str] = frozenset()

    @property
    def owner(self) -> str:
        return f"{self.namespace}/{self.name}"

    def is_beside(self, owner: str) -> bool:
        return owner.startswith(f"{self.namespace}/")


@dataclass(frozen=True, slots=True)
class Outsider:
    """A user of an address that we did not give out: a node, or another load balancer's Service."""

    description: str
    # Services of this namespace may still ask for the address by name: that is how one migrates.
    namespace: str | None = None


class Allocator:
    def __init__(self) -> None:
        self.pools = Pools()
        self.outsiders: dict[str, Outsider] = {}
        # Rises whenever a holding changes.
        self.revision = 0
        # An owner has several holdings from when it reserves one until that is known to be published.
        self._holdings: dict[str, set[Holding]] = {}
        self._owners: dict[str, set[str]] = {}
        self._owners_in: dict[str, set[str]] = {}
        self._owners_with_key: dict[str | None, set[str]] = {}
        # The held addresses as numbers, in order.
        self._taken: dict[Family, list[int]] = {family: [] for family in Family}
        # By number, each as it is written and as it is parsed.
        self._held: dict[Family, dict[int, tuple[str, Address]]] = {family: {} for family in Family}

    def choose(self, request: Request) -> Holding:
        """The addresses for a service. Raises Refused; records nothing."""
        addresses = list(request.spec.addresses)
        for address in addresses:
            if problem := self._objection(request, address, addresses):
                raise Refused(problem)
        for family in request.families:
            try:
                if family not in map(family_of, addresses):
                    addresses.append(self._assign(request, family, addresses))
            except Refused as refusal:
                if refusal.reason != NO_POOL or family not in request.optional_families or not addresses:
                    raise
        return Holding.of(addresses, request.ports, request.spec)

    def owners_of(self, addresses: Iterable[str]) -> set[str]:
        return {owner for address in addresses for owner in self._owners.get(address, ())}

    def reserve(self, owner: str, holding: Holding) -> None:
        """Adds to what the owner holds. The nodes may serve either until `confirm`."""
        self._record(owner, self._holdings.get(owner, set()) | {holding})

    def confirm(self, owner: str, holding: Holding | None) -> bool:
        """Makes this all that the owner holds. Returns whether that gave anything up."""
        kept = {holding} if holding else set()
        gave_up = bool(self._holdings.get(owner, set()) - kept)
        self._record(owner, kept)
        return gave_up

    def clashes(self, owner: str, holding: Holding) -> bool:
        """Whether another owner holds one of these very addresses and ports."""
        others = (held for address in holding.addresses for _, held in self._others(owner, address))
        return any(held.common_port(holding) for held in others)

    def sharers_of(self, namespace: str, sharing_key: str) -> set[str]:
        return self._owners_with_key.get(sharing_key, set()) & self._owners_in.get(namespace, set())

    def unshared(self, request: Request, holding: Holding) -> Iterator[Problem]:
        """Warns if the service has another address than one with its sharing key, for no clash of ports."""
        key = holding.sharing_key
        if key is None:
            return
        others = sorted(self.sharers_of(request.namespace, key) - {request.owner})
        elsewhere = {address: owner for owner in others for address in sorted(self._held_by(owner))}
        for own in holding.addresses:
            together = [holding, *(held for _, held in self._others(request.owner, own))]
            for address, owner in elsewhere.items():
                if address in holding.addresses or family_of(address) != family_of(own):
                    continue
                theirs = [held for _, held in self._others(request.owner, address)]
                if not any(own in it.addresses or it.common_port(each) for it in theirs for each in together):
                    message = (
                        f"{owner.partition('/')[2]} has the same key, but has {address} and not {own}: name"
                        " one address in both, or give them different keys"
                    )
                    yield Problem("AddressNotShared", message, "spec.sharingKey")
                    return

    def pools_of(self, addresses: Iterable[str]) -> list[str]:
        return self.pools.having(map(parse_address, addresses))

    def usage(self, pool: PoolSpec) -> tuple[int, int, int]:
        """How many addresses are assigned, how many are free, and how many services hold one."""
        assigned: dict[str, Address] = {}
        for span in pool.ranges:
            taken, held = self._taken[span.family], self._held[span.family]
            numbers = taken[bisect_left(taken, int(span.first)) : bisect_right(taken, int(span.last))]
            assigned.update(map(held.__getitem__, numbers))
        others = map(parse_address, self.outsiders.keys() - self._owners.keys())
        used = [*assigned.values(), *(address for address in others if lies_in(address, pool))]
        avoided = sum(is_avoided(address, pool) for address in used) if pool.avoid_edge_addresses else 0
        owners = set[str]().union(*map(self._owners.__getitem__, assigned))
        return len(assigned), size_of(pool) - len(used) + avoided, len(owners)

    def _assign(self, request: Request, family: Family, beside: Sequence[str]) -> str:
        """`beside` are the other addresses that the service is to have."""
        for address in self._favourites(request):
            if family_of(address) == family and not self._objection(request, address, beside):
                return address
        for address in request.former_addresses if request.waits_for_pool else ():
            if family_of(address) == family and not self.pools_of([address]):
                message = f"no MaglevPool has its former address {address}: it will soon take another"
                raise Refused(Problem(WAITING_FOR_POOL, message))
        limit = None
        for name in self._pools_to_assign_from(request):
            free = next((a for a in self._unheld(self.pools[name], family) if a not in self.outsiders), None)
            if free and not (limit := self._limit_objection(request, name, [*beside, free])):
                return free
        raise Refused(limit or self._why_none_is_free(request, family))

    def _favourites(self, request: Request) -> Iterator[str]:
        held = sorted(self._held_by(request.owner))
        # A new port that a sharer uses is an error to show, not a reason to move.
        for address in held:
            if not self._is_outside_named_pool(request, address):
                if problem := self._conflict(request, address):
                    raise Refused(problem)
                yield address
        yield from request.former_addresses
        if key := request.spec.sharing_key:
            pools = set(self._pools_to_assign_from(request))
            sharers = self._owners_with_key.get(key, ())
            for owner in sorted(sharers, key=lambda each: (not request.is_beside(each), each)):
                shared = (a for h in self._holdings[owner] if h.sharing_key == key for a in h.addresses)
                yield from (a for a in sorted(shared) if not pools.isdisjoint(self.pools_of([a])))

    def _objection(self, request: Request, address: str, beside: Sequence[str]) -> Problem | None:
        if self._is_outside_named_pool(request, address):
            message = f"{address} is not in the pool {request.spec.pool}: change the address or the pool"
            return Problem("AddressNotInPool", message, "spec.addresses")
        # What a service holds it keeps, whatever has become of the pool.
        if address not in self._held_by(request.owner):
            if problem := self._pool_objection(request, address, beside):
                return problem
            outsider = self.outsiders.get(address)
            # A Service that we serve shows its address too. Its holding speaks for it.
            namespaces = {each.partition("/")[0] for each in (request.owner, *self.owners_of([address]))}
            if outsider and outsider.namespace not in namespaces:
                message = f"{address} is used by {outsider.description}: choose another address"
                return Problem(ADDRESS_IN_USE, message, "spec.addresses")
        return self._conflict(request, address)

    def _pool_objection(self, request: Request, address: str, beside: Sequence[str]) -> Problem | None:
        if request.spec.pool and request.spec.pool not in self.pools:
            return _missing_pool(request.spec.pool)
        names = [request.spec.pool] if request.spec.pool else self.pools_of([address])
        if not names:
            message = f"{address} lies in no MaglevPool: choose an address of a pool, or have it added to one"
            return Problem("AddressNotInPool", message, "spec.addresses")
        allowed = [name for name in names if not self._closure(request, name)]
        if not allowed:
            return self._closure(request, names[0])
        if all(is_avoided(parse_address(address), self.pools[name]) for name in allowed):
            message = f"{address} ends in .0 or .255, which its pool avoids: choose another address"
            return Problem("AddressNotInPool", message, "spec.addresses")
        limits = [self._limit_objection(request, name, [*beside, address]) for name in allowed]
        return limits[0] if all(limits) else None

    def _limit_objection(self, request: Request, name: str, addresses: Sequence[str]) -> Problem | None:
        pool = self.pools[name]
        if (limit := pool.max_addresses_per_namespace) is None:
            return None
        held = {owner: self._held_by(owner) for owner in self._owners_in.get(request.namespace, ())}
        before = set[str]().union(*held.values())
        after = set(addresses).union(*(each for owner, each in held.items() if owner != request.owner))
        had, wanted = (sum(lies_in(parse_address(a), pool) for a in each) for each in (before, after))
        if wanted <= max(limit, had):
            return None
        message = (
            f"the pool {name} gives a namespace at most {limit} of its addresses, and {request.namespace} "
            f"would have {wanted}: share an address, or free one"
        )
        return Problem("AddressLimit", message)

    def _conflict(self, request: Request, address: str) -> Problem | None:
        wanted = Holding.of((), request.ports, request.spec)
        is_held = address in self._held_by(request.owner)
        for other, held in self._others(request.owner, address):
            if other in request.replaces:
                continue
            name = other.partition("/")[2] if request.is_beside(other) else "a service of another namespace"
            if not (request.is_beside(other) or is_held or self._is_shared_across_namespaces(address)):
                message = f"{address} is held by {name}: choose another address"
                return Problem(ADDRESS_IN_USE, message, "spec.addresses")
            # Two that share already may change their key one after the other.
            if not wanted.sharing_key or (wanted.sharing_key != held.sharing_key and not is_held):
                message = f"{address} is held by {name}: choose another, or give both the same sharingKey"
                return Problem(ADDRESS_IN_USE, message, "spec.addresses")
            if common := wanted.common_port(held):
                message = f"{name} already serves {common} on {address}: use another port or address"
                return Problem(PORT_IN_USE, message, "spec.ports")
        return None

    def _is_shared_across_namespaces(self, address: str) -> bool:
        return {self.pools[name].sharing for name in self.pools_of([address])} == {Sharing.ACROSS_NAMESPACES}

    def _why_none_is_free(self, request: Request, family: Family) -> Problem:
        named = request.spec.pool
        if named and named not in self.pools:
            return _missing_pool(named)
        if named and (closure := self._closure(request, named)):
            return closure
        pools = self._pools_to_assign_from(request)
        fitting = [name for name in pools if any(r.family == family for r in self.pools[name].ranges)]
        if fitting:
            message = f"no {family} address is free in {first_few(fitting, 10)}: free one, or widen the pool"
            return Problem("PoolExhausted", message)
        if named:
            return Problem(NO_POOL, f"the pool {named} has no {family} addresses: add some", "spec.pool")
        message = (
            f"no MaglevPool assigns {family} addresses to the namespace {request.namespace}: "
            "create one, or name one in spec.pool"
        )
        return Problem(NO_POOL, message)

    def _pools_to_assign_from(self, request: Request) -> Iterator[str]:
        named = request.spec.pool
        names = [named] if named else self.pools.automatic(request.namespace_labels, request.labels)
        return (name for name in names if name in self.pools and not self._closure(request, name))

    def _closure(self, request: Request, name: str) -> Problem | None:
        pool = self.pools[name]
        if not pool.namespace_selector.matches(request.namespace_labels):
            whom = f"the namespace {request.namespace}: see its namespaceSelector"
        elif pool.service_selector and not pool.service_selector.matches(request.labels):
            whom = "a service with these labels: see its serviceSelector"
        else:
            return None
        return Problem("PoolNotAllowed", f"the pool {name} is not open to {whom}")

    def _is_outside_named_pool(self, request: Request, address: str) -> bool:
        held = self._holdings.get(request.owner, ())
        if any(address in each.addresses and each.pool == request.spec.pool for each in held):
            return False  # It is the pool that has changed, not the request.
        pool = self.pools.get(request.spec.pool or "")
        return pool is not None and not lies_in(parse_address(address), pool)

    def _unheld(self, pool: PoolSpec, family: Family) -> Iterator[str]:
        taken = self._taken[family]
        for span in pool.ranges:
            if span.family == family:
                free = (type(span.first)(number) for number in _gaps(taken, int(span.first), int(span.last)))
                yield from (str(address) for address in free if not is_avoided(address, pool))

    def _held_by(self, owner: str) -> set[str]:
        return {address for holding in self._holdings.get(owner, ()) for address in holding.addresses}

    def _others(self, owner: str, address: str) -> Iterator[tuple[str, Holding]]:
        for other in sorted(self._owners.get(address, set()) - {owner}):
            yield from ((other, held) for held in self._holdings[other] if address in held.addresses)

    def _record(self, owner: str, holdings: set[Holding]) -> None:
        if holdings == self._holdings.get(owner, set()):
            return
        self.revision += 1
        for address in self._held_by(owner):
            self._owners[address].discard(owner)
            if not self._owners[address]:
                del self._owners[address]
                family, number = family_of(address), int(parse_address(address))
                # A set that was edited by hand may spell an address in another way.
                if self._held[family].get(number, ("",))[0] == address:
                    del (
                        self._held[family][number],
                        self._taken[family][bisect_left(self._taken[family], number)],
                    )
        for key in {each.sharing_key for each in self._holdings.get(owner, ())}:
            self._owners_with_key[key].remove(owner)
            if not self._owners_with_key[key]:
                del self._owners_with_key[key]
        for each in holdings:
            self._owners_with_key.setdefault(each.sharing_key, set()).add(owner)
        self._holdings[owner] = holdings
        for address in self._held_by(owner):
            if address not in self._owners:
                family, parsed = family_of(address), parse_address(address)
                if int(parsed) not in self._held[family]:
                    insort(self._taken[family], int(parsed))
                self._held[family][int(parsed)] = address, parsed
            self._owners.setdefault(address, set()).add(owner)
        namespace = owner.partition("/")[0]
        self._owners_in.setdefault(namespace, set()).add(owner)
        if not holdings:
            del self._holdings[owner]
            self._owners_in[namespace].remove(owner)
            if not self._owners_in[namespace]:
                del self._owners_in[namespace]


def _gaps(taken: Sequence[int], first: int, last: int) -> Iterator[int]:
    """The numbers from first to last that are not taken. A run of taken ones is passed by bisection."""
    while True:
        start = bisect_left(taken, first)
        # Within a run, a number less its place stays the same.
        first += bisect_right(range(start, len(taken)), first - start, key=lambda place: taken[place] - place)
        if first > last:
            return
        yield first
        first += 1


def _missing_pool(name: str) -> Problem:
    return Problem(NO_POOL, f"there is no usable MaglevPool {name}: create it, or name another", "spec.pool")
