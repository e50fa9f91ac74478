"""Keeps the allocator told of the pools, and of addresses that nodes and other load balancers use."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from maglev.api.pool import PoolSpec
from maglev.base.addresses import AddressRange
from maglev.base.problems import Problem
from maglev.planner.allocation import Allocator, Outsider
from maglev.planner.loadbalancer import current_addresses
from maglev_kube.resources import Object
from maglev_operator.runtime.ownership import is_managed
from maglev_operator.watch.cluster import WatchedCluster
from maglev_operator.watch.objects import WatchedNode, WatchedPool, is_same_spec


class AddressBook:
    def __init__(self, cluster: WatchedCluster) -> None:
        self.allocator = Allocator()
        # Called when an address may have come within reach, and when a pool has changed.
        self.on_opening: list[Callable[[], None]] = []
        self.on_pools: list[Callable[[], None]] = []
        self._cluster = cluster
        # The ranges that each pool has had in this term, and last those of the pool that changed last.
        self._former: dict[str, set[AddressRange]] = {}
        self._users: dict[str, dict[str, Outsider]] = {}

    @contextmanager
    def following(self) -> Iterator[None]:
        cluster = self._cluster
        for name, pool in cluster.pools.items.items():
            self._note_pool(name, None, pool)
        for name, node in cluster.nodes.items.items():
            self._note_node(name, None, node)
        for key, service in cluster.services.items.items():
            self._note_service(key, None, service)
        with (
            cluster.pools.subscribed(self._note_pool),
            cluster.nodes.subscribed(self._note_node),
            cluster.services.subscribed(self._note_service),
        ):
            yield

    def external_ranges(self, addresses: tuple[str, ...]) -> list[AddressRange]:
        pools = (self.allocator.pools[name] for name in self.allocator.pools_of(addresses))
        return [span for pool in pools for span in pool.external_ranges]

    def without_pool(self, addresses: tuple[str, ...], named_pool: str | None) -> Iterator[Problem]:
        """A service keeps an address whose pool is deleted or narrowed."""
        for address in addresses:
            if not self.allocator.pools_of([address]):
                former = (
                    name
                    for name, spans in reversed(self._former.items())
                    if any(address in span for span in spans)
                )
                pool = next(former, named_pool)
                lack = f"the pool {pool} no longer has" if pool else "no pool has"
                message = (
                    f"{address} is still served, but {lack} it, "
                    "so it would not be given again: put it back into a MaglevPool, or move the service"
                )
                yield Problem("PoolGone", message)

    def _note_pool(self, name: str, old: WatchedPool | None, new: WatchedPool | None) -> None:
        if is_same_spec(old, new):
            return
        if before := self.allocator.pools.get(name):
            self._former[name] = self._former.pop(name, set()) | set(before.ranges)
        if new is None:
            self.allocator.pools.pop(name, None)
        elif isinstance(new.spec, PoolSpec):
            # After a refused edit, the last good spec stays in force.
            self.allocator.pools[name] = new.spec
        for listener in self.on_pools:
            listener()

    def _note_node(self, name: str, old: WatchedNode | None, new: WatchedNode | None) -> None:
        addresses = (set(node.addresses if node else ()) for node in (old, new))
        self._note_user(Outsider(f"the node {name}"), name, *addresses)

    def _note_service(self, key: str, old: Object | None, new: Object | None) -> None:
        addresses = (
            set(current_addresses(obj)) if obj and not is_managed(obj) else set() for obj in (old, new)
        )
        self._note_user(Outsider("a Service of type LoadBalancer", key.partition("/")[0]), key, *addresses)

    def _note_user(self, user: Outsider, key: str, before: set[str], after: set[str]) -> None:
        for address in after - before:
            self._users.setdefault(address, {})[key] = user
        for address in before - after:
            del self._users[address][key]
        for address in before ^ after:
            if users := self._users[address]:
                self.allocator.outsiders[address] = users[min(users)]
            else:
                del self._users[address], self.allocator.outsiders[address]
        if before - after:
            for listener in self.on_opening:
                listener()
