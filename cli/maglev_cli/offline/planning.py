"""Does to manifests what the operator does to a cluster, with the same functions."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import chain

from maglev.api.backendset import BackendSet
from maglev.api.naming import DnsSpec
from maglev.api.pool import PoolSpec
from maglev.api.service import ServiceSpec
from maglev.base.addresses import Family, canonical, family_of
from maglev.base.listing import first_few
from maglev.base.problems import Problem, Refused
from maglev.planner import foreign, loadbalancer, plan_backend_set, wanted_families, wanted_ports
from maglev.planner.access import SourceLists
from maglev.planner.allocation import Allocator, Request
from maglev.planner.pools import check_delivery, warnings_of
from maglev.planner.quota import Ledger
from maglev.tables import build_frontends
from maglev_cli.offline.manifests import Manifest, Manifests
from maglev_cli.offline.sources import sources_by_namespace

# Stand for the addresses that a pool would assign, when the input has no pool.
UNASSIGNED = {Family.IPV4: "0.0.0.0", Family.IPV6: "::"}
_EVERYWHERE = ("0.0.0.0/0", "::/0")
_ANY_POOL = PoolSpec(addresses=_EVERYWHERE, external_backend_ranges=_EVERYWHERE, auto_assign=False)


@dataclass(frozen=True, slots=True)
class PlannedService:
    namespace: str
    name: str
    backend_set: BackendSet
    manifest: Manifest
    dns: DnsSpec | None
    source_lists: SourceLists


@dataclass(slots=True)
class Planned:
    # Sorted by namespace and name. A refused service is missing here, and named in `errors`.
    services: list[PlannedService] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # Why each Service of type LoadBalancer that is not ours is not.
    left_out: list[str] = field(default_factory=list)
    # The same for those that nobody has told us to leave, which is always worth a warning.
    left_alone: list[str] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class _ParsedService:
    manifest: Manifest
    spec: ServiceSpec
    previous: BackendSet | None
    # The addresses that it has in the cluster that the input came from.
    held: tuple[str, ...]

    @property
    def allocation_order(self) -> tuple[bool, bool, str]:
        created = self.manifest.body["metadata"].get("creationTimestamp") or "later"
        return not self.held, not self.spec.addresses, created


def plan_manifests(
    manifests: Manifests, before: Mapping[tuple[str, str], BackendSet] | None = None
) -> Planned:
    """Plans every service. Each goes on from its set in `before`, else from its MaglevBackendSet, if any."""
    return _Planning(manifests, before or {}).plan_all()


class _Planning:
    def __init__(self, manifests: Manifests, before: Mapping[tuple[str, str], BackendSet]) -> None:
        self._manifests = manifests
        self._before = before
        self._sources = sources_by_namespace(manifests)
        self._has_pools = bool(manifests.of_kind("MaglevPool"))
        self._allocator = Allocator()
        self._ledger = Ledger()
        self._outcome = Planned(warnings=list(manifests.warnings))

    def plan_all(self) -> Planned:
        if not self._has_pools:
            self._allocator.pools["any"] = _ANY_POOL
        for pool in self._manifests.of_kind("MaglevPool"):
            with self._recording_errors(pool):
                self._allocator.pools[pool.name] = PoolSpec.parse(pool.body.get("spec"))
        for pool in self._manifests.of_kind("MaglevPool"):
            if pool.name in self._allocator.pools:
                self._outcome.warnings += map(pool.describe, warnings_of(pool.name, self._allocator.pools))
        for parsed in sorted(self._parsed_services(), key=lambda each: each.allocation_order):
            with self._recording_errors(parsed.manifest):
                self._plan(parsed)
        self._outcome.services.sort(key=lambda service: (service.namespace, service.name))
        return self._outcome

    @contextmanager
    def _recording_errors(self, manifest: Manifest) -> Iterator[None]:
        try:
            yield
        except Refused as refusal:
            self._outcome.errors += map(manifest.describe, refusal.problems)

    def _parsed_services(self) -> Iterator[_ParsedService]:
        for each in self._manifests.of_kind("MaglevService"):
            with self._recording_errors(each):
                held = (each.body.get("status") or {}).get("addresses") or ()
                yield self._parsed(each, ServiceSpec.parse(each.body.get("spec")), tuple(held))
        for each in self._manifests.of_kind("Service"):
            # The operator made it for clients inside the cluster. It has our class, and its owner's address.
            if each.is_owned_by("MaglevService"):
                continue
            has_own = self._manifests.get("MaglevService", each.namespace, each.name)
            if not loadbalancer.is_ours(each.body, default_class=True):
                self._note_foreign(each)
            elif not has_own:
                with self._recording_errors(each):
                    spec = loadbalancer.spec_of(each.body, self._allocator.pools if self._has_pools else None)
                    yield self._parsed(each, spec, loadbalancer.current_addresses(each.body))

    def _note_foreign(self, service: Manifest) -> None:
        spec = service.body.get("spec") or {}
        if cause := loadbalancer.why_left_alone(service.body, default_class=True):
            self._outcome.left_alone.append(service.describe(cause))
        elif spec.get("type") == "LoadBalancer":
            why = f'is left out, as {foreign.ENABLED_ANNOTATION} is "false"'
            if other := spec.get("loadBalancerClass"):
                why = f"is left out, as its class is {other!r:.80} and not {loadbalancer.LOAD_BALANCER_CLASS}"
            self._outcome.left_out.append(service.describe(Problem("OtherClass", why)))

    def _load_balancer_of(self, manifest: Manifest) -> Manifest | None:
        """The Service of type LoadBalancer that it is, or stands for."""
        is_one = manifest.kind == "Service" or manifest.is_owned_by("Service")
        return self._manifests.get("Service", manifest.namespace, manifest.name) if is_one else None

    def _parsed(self, manifest: Manifest, spec: ServiceSpec, held: tuple[str, ...]) -> _ParsedService:
        previous = self._before.get((manifest.namespace, manifest.name)) or self._published(manifest)
        if previous and not held:
            held = tuple(address for address in previous.addresses if address not in UNASSIGNED.values())
        # A plan shows where things settle.
        return _ParsedService(
            manifest, spec.model_copy(update={"warm_up_seconds": 0}), previous, tuple(map(canonical, held))
        )

    def _published(self, service: Manifest) -> BackendSet | None:
        published = self._manifests.get("MaglevBackendSet", service.namespace, service.name)
        if published is None:
            return None
        try:
            backend_set = BackendSet.model_validate_json(json.dumps(published.body.get("spec")))
            for address in chain(backend_set.addresses, *(each.addresses for each in backend_set.backends)):
                canonical(address)
            build_frontends(backend_set)
        except (ValueError, TypeError):
            self._outcome.warnings.append(
                published.describe(Problem("InvalidSpec", "is malformed, and ignored"))
            )
            return None
        return backend_set

    def _plan(self, parsed: _ParsedService) -> None:
        manifest, sources = parsed.manifest, self._sources[parsed.manifest.namespace]
        request, unassigned = self._request(parsed)
        holding = self._allocator.choose(request)
        if self._has_pools:
            check_delivery(parsed.spec, holding.addresses, self._allocator.pools)
        pools = self._allocator.pools_of(holding.addresses) if self._has_pools else self._allocator.pools
        ranges = [each for pool in pools for each in self._allocator.pools[pool].external_ranges]
        plan = plan_backend_set(
            namespace=manifest.namespace,
            spec=parsed.spec,
            addresses=(*holding.addresses, *(UNASSIGNED[family] for family in unassigned)),
            sources=replace(sources, external_ranges=ranges),
            previous=parsed.previous,
        )
        self._ledger.admit(manifest.namespace, manifest.name, plan.backend_set)
        self._allocator.confirm(request.owner, holding)

        service = self._load_balancer_of(manifest)
        remarks = loadbalancer.remarks_on(service.body) if service else ()
        warnings = list(dict.fromkeys(filter(None, (*plan.warnings, plan.unavailable, *remarks))))
        if unassigned:
            message = f"its {' and '.join(unassigned)} address is not known: add the MaglevPools to the input"
            warnings.append(Problem("NoPool", message))
        for address in parsed.held:
            if not self._allocator.pools_of([address]):
                known = first_few(sorted(self._allocator.pools), 3)
                message = (
                    f"its address {address} lies in none of the pools {known}: "
                    "a running service keeps it, but a new one would not get it"
                )
                warnings.append(Problem("PoolGone", message))
        self._outcome.warnings += map(manifest.describe, warnings)
        self._outcome.services.append(
            PlannedService(
                manifest.namespace,
                manifest.name,
                plan.backend_set,
                manifest,
                parsed.spec.dns,
                SourceLists.of(parsed.spec),
            )
        )

    def _request(self, parsed: _ParsedService) -> tuple[Request, list[Family]]:
        """What to ask the allocator, and the families for which there is no pool to ask."""
        manifest, spec = parsed.manifest, parsed.spec
        services = self._sources[manifest.namespace].services
        families, unassigned = wanted_families(spec, services), []
        if not self._has_pools:
            unnamed = set(families) - set(map(family_of, spec.addresses))
            addresses = (*spec.addresses, *(each for each in parsed.held if family_of(each) in unnamed))
            unassigned = sorted(unnamed - set(map(family_of, addresses)))
            spec, families = spec.model_copy(update={"pool": None, "addresses": addresses}), ()
        labels = self._manifests.labels_of_namespace(manifest.namespace)
        ports = wanted_ports(spec, services, parsed.previous)
        request = Request(manifest.namespace, manifest.name, spec, families, ports, labels, parsed.held)
        service = self._load_balancer_of(manifest)
        optional = loadbalancer.optional_families(service.body) if service else ()
        return replace(request, labels=(service or manifest).labels, optional_families=optional), unassigned
