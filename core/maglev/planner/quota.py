"""Keeps one namespace from using up a node, and all of them from overfilling it."""

from collections import Counter, defaultdict

from maglev.api import limits
from maglev.api.backendset import BackendSet
from maglev.api.options import Forwarding
from maglev.base.addresses import family_of
from maglev.base.problems import Problem, Refused

_SOURCE_RANGES = "source ranges (a denied one counts up to once for each bit of its prefix)"
# For each resource: the field that drives it, a namespace's limit and the cluster's.
_LIMITS = {
    "frontends": ("spec.ports", limits.MAX_FRONTENDS_PER_NAMESPACE, limits.MAX_FRONTENDS),
    "table slots": ("spec.tableSize", limits.MAX_SLOTS_PER_NAMESPACE, limits.MAX_TOTAL_SLOTS),
    "backends": ("spec.backends", limits.MAX_BACKENDS_PER_NAMESPACE, limits.MAX_BACKENDS),
    "outside hosts": ("spec.backends", limits.MAX_OUTSIDE_HOSTS_PER_NAMESPACE, limits.MAX_OUTSIDE_HOSTS),
    _SOURCE_RANGES: ("spec.sourceRanges", limits.MAX_SOURCE_RANGES_PER_NAMESPACE, limits.MAX_SOURCE_RANGES),
}
_TARGET_LIMITS = ("spec.ports", limits.MAX_TARGETS_PER_NAMESPACE, limits.MAX_TARGETS)
# Each node has a table of targets of its own. Those of NAT services are in all of them.
_TARGETS_ON = "targets (backends times frontends) on "
_TARGETS_EVERYWHERE = f"{_TARGETS_ON}every node"


class Ledger:
    """What the admitted services use. First come, first served: a newcomer never displaces another."""

    def __init__(self, *, knows_nodes: bool = False) -> None:
        """With `knows_nodes`, every pod has its node named, so a backend with none is an outside host."""
        self._knows_nodes = knows_nodes
        self._services: dict[tuple[str, str], Counter[str]] = {}
        self._namespaces: dict[str, Counter[str]] = defaultdict(Counter)
        self._cluster: Counter[str] = Counter()

    def admit(self, namespace: str, name: str, backend_set: BackendSet) -> None:
        """Records the set in place of the service's last one, or raises Refused and changes nothing."""
        usage, before = (
            _usage_of(backend_set, self._knows_nodes),
            self._services.get((namespace, name), Counter()),
        )
        grown = list(usage - before)
        if _TARGETS_EVERYWHERE in grown:
            grown += [resource for resource in self._cluster if resource.startswith(_TARGETS_ON)]
        for resource in grown:
            field, namespace_limit, cluster_limit = _LIMITS.get(resource, _TARGET_LIMITS)
            more = _amount(usage, resource) - _amount(before, resource)
            for scope, used, limit in (
                (f"namespace {namespace}", self._namespaces[namespace], namespace_limit),
                ("the cluster", self._cluster, cluster_limit),
            ):
                if more > 0 and (total := _amount(used, resource) + more) > limit:
                    message = (
                        f"{scope} would have {total} {resource}; the limit is {limit}:"
                        " make this service smaller, or remove another"
                    )
                    raise Refused(Problem("LimitExceeded", message, field))
        self._set(namespace, name, usage)

    def record(self, namespace: str, name: str, backend_set: BackendSet) -> None:
        """For a set that is published, within the limits or not."""
        self._set(namespace, name, _usage_of(backend_set, self._knows_nodes))

    def most_source_ranges(self, namespace: str, name: str) -> int:
        """How many the service's set may have."""
        _, namespace_limit, cluster_limit = _LIMITS[_SOURCE_RANGES]
        in_namespace = self._namespaces.get(namespace, Counter())[_SOURCE_RANGES]
        free = min(namespace_limit - in_namespace, cluster_limit - self._cluster[_SOURCE_RANGES])
        return self._services.get((namespace, name), Counter())[_SOURCE_RANGES] + max(free, 0)

    def _set(self, namespace: str, name: str, usage: Counter[str]) -> None:
        self.release(namespace, name)
        self._services[namespace, name] = usage
        self._namespaces[namespace].update(usage)
        self._cluster.update(usage)

    def release(self, namespace: str, name: str) -> None:
        usage = self._services.pop((namespace, name), Counter())
        # Counter's own operators would go over every node's count.
        for used in (self._cluster, self._namespaces[namespace]):
            for resource, amount in usage.items():
                used[resource] -= amount
                if not used[resource]:
                    del used[resource]
        if not self._namespaces[namespace]:
            del self._namespaces[namespace]


def _amount(used: Counter[str], resource: str) -> int:
    is_of_one_node = resource.startswith(_TARGETS_ON) and resource != _TARGETS_EVERYWHERE
    return used[resource] + is_of_one_node * used[_TARGETS_EVERYWHERE]


def _targets_of(backend_set: BackendSet) -> Counter[str]:
    is_nat, targets = backend_set.forwarding is Forwarding.NAT, Counter[str]()
    for backend in backend_set.backends:
        if is_nat or backend.node:
            place = _TARGETS_EVERYWHERE if is_nat else f"{_TARGETS_ON}node {backend.node}"
            targets[place] += len(backend_set.addresses) * (len(backend.ports) - backend.ports.count(0))
    return targets


def _usage_of(backend_set: BackendSet, knows_nodes: bool) -> Counter[str]:
    backends = backend_set.backends
    # Ports that the same backends serve share a table. Families are counted apart, to be safe.
    served = {tuple(map(bool, ports)) for ports in {backend.ports for backend in backends}}
    tables = max(1, len(set(zip(*served, strict=True)))) * len(set(map(family_of, backend_set.addresses)))
    hosts = {group.name for group in backend_set.groups if "." in group.name or ":" in group.name}
    hosts |= {backend.addresses[0] for backend in backends if knows_nodes and not backend.node}
    return Counter(
        {
            "frontends": len(backend_set.addresses) * len(backend_set.ports),
            "table slots": tables * backend_set.table_size,
            "backends": len(backends),
            "outside hosts": len(hosts),
            _SOURCE_RANGES: len(backend_set.source_ranges),
        }
    ) + _targets_of(backend_set)
