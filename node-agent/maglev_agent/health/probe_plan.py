"""Which backends this node checks: its own pods, and its share of the outside hosts."""

import functools
import heapq
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

import xxhash

from maglev.api.backendset import Backend, BackendSet, HealthCheck
from maglev.api.options import Protocol
from maglev.base.addresses import is_ipv6
from maglev_agent.desired.snapshots import changed_keys
from maglev_agent.desired.wanted import LocalPod, PublishedSet, Wanted

# A service's "namespace/name" and a backend's id.
BackendKey = tuple[str, int]

CHECKERS_PER_OUTSIDE_HOST = 3

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Probe:
    """Services that ask for the same probe share it."""

    address: str
    port: int
    check: HealthCheck
    load_header: str | None = None


class ProbePlan:
    def __init__(self, node_name: str) -> None:
        self.backends: dict[Probe, dict[BackendKey, Backend]] = {}
        # Of each service that has a check, by backend id.
        self.probes: dict[str, dict[int, Probe]] = {}
        self._node_name = node_name
        self._sets: Mapping[str, PublishedSet] = {}
        self._pods: Mapping[str, LocalPod] = {}
        self._ready_nodes: frozenset[str] = frozenset()
        # By address: this node's pods, and the services with a check that name a backend of this node.
        self._pods_at: dict[str, set[LocalPod]] = {}
        self._services_at: dict[str, set[str]] = {}

    def follow(self, wanted: Wanted) -> dict[str, dict[int, Probe]]:
        """Returns the services that were planned anew, each with its probes until now."""
        keys = changed_keys(self._sets, wanted.sets)
        for key in keys:
            for published in filter(None, (self._sets.get(key), wanted.sets.get(key))):
                backends = published.spec.backends if published.spec.health_check else ()
                here = {
                    address for each in backends if each.node == self._node_name for address in each.addresses
                }
                _toggle(self._services_at, here, key)
        for uid in changed_keys(self._pods, wanted.pods):
            for pod in filter(None, (self._pods.get(uid), wanted.pods.get(uid))):
                _toggle(self._pods_at, set(pod.addresses), pod)
                keys.update(*(self._services_at.get(address, ()) for address in pod.addresses))
        ready_nodes = frozenset(node.name for node in wanted.roster.nodes if node.ready)
        if ready_nodes != self._ready_nodes:
            keys.update(self.probes)
        self._sets, self._pods, self._ready_nodes = wanted.sets, wanted.pods, ready_nodes
        return {key: self._plan(key) for key in keys}

    def _plan(self, key: str) -> dict[int, Probe]:
        before = self.probes.pop(key, {})
        for backend_id, probe in before.items():
            del self.backends[probe][key, backend_id]
            if not self.backends[probe]:
                del self.backends[probe]
        if (published := self._sets.get(key)) and (check := published.spec.health_check):
            spec, self.probes[key] = published.spec, {}
            header = spec.balance_by.header if spec.balance_by else None
            for backend in self._ours_to_check(published):
                address, port = _address_of(spec, backend), check.port or _tcp_port_of(spec, backend)
                if address and port and backend.id not in self.probes[key]:
                    probe = self.probes[key][backend.id] = Probe(address, port, check, header)
                    self.backends.setdefault(probe, {})[key, backend.id] = backend
        return before

    def _ours_to_check(self, published: PublishedSet) -> Iterator[Backend]:
        for backend in published.spec.backends:
            if not backend.groups or not backend.addresses:
                continue
            if backend.node is None:
                if self._node_name in _checkers(backend.addresses[0], self._ready_nodes):
                    yield backend
            elif backend.node == self._node_name:
                pods = self._pods_at.get(backend.addresses[0], ())
                if any(pod.namespace == published.namespace and _stands_for(backend, pod) for pod in pods):
                    yield backend


def _toggle(index: dict[str, set[T]], addresses: set[str], member: T) -> None:
    """Takes it out where it is, and puts it in where it is not."""
    for address in addresses:
        if members := index.pop(address, set()) ^ {member}:
            index[address] = members


def _stands_for(backend: Backend, pod: LocalPod) -> bool:
    """Hand-written Endpoints must not aim our probes at another tenant, or at a kubelet."""
    return backend.uid in (None, pod.uid) and set(backend.addresses) <= set(pod.addresses)


@functools.lru_cache(maxsize=8192)
def _checkers(address: str, nodes: frozenset[str]) -> list[str]:
    def score(node: str) -> int:
        return xxhash.xxh3_64_intdigest(f"{address} {node}".encode())

    return heapq.nlargest(CHECKERS_PER_OUTSIDE_HOST, nodes, key=score)


def _address_of(spec: BackendSet, backend: Backend) -> str | None:
    """The first in a family that the service has."""
    served = {is_ipv6(vip) for vip in spec.addresses}
    return next((address for address in backend.addresses if is_ipv6(address) in served), None)


def _tcp_port_of(spec: BackendSet, backend: Backend) -> int | None:
    pairs = zip(spec.ports, backend.ports, strict=False)
    return next((target for port, target in pairs if target and port.protocol is Protocol.TCP), None)
