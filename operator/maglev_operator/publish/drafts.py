"""Works out the addresses and the backend set that a MaglevService would have. Nothing is recorded."""

import json
from collections.abc import Set
from dataclasses import replace

from maglev.api.backendset import BackendSet
from maglev.api.service import ServiceSpec
from maglev.base.addresses import Family, family_of
from maglev.base.problems import Refused
from maglev.planner import Observations, Plan, Sources, plan_backend_set, wanted_families, wanted_ports
from maglev.planner.access import SourceLists
from maglev.planner.allocation import Holding, Request
from maglev.planner.loadbalancer import optional_families, source_lists_of
from maglev.planner.pools import check_delivery
from maglev_operator.publish.addressbook import AddressBook
from maglev_operator.publish.sources import SourceFinder, without_unvetted
from maglev_operator.runtime.ownership import RESTORE_SECONDS, age_seconds
from maglev_operator.watch.cluster import WatchedCluster
from maglev_operator.watch.objects import WatchedService, labels, parse_spec


class Drafter:
    def __init__(self, cluster: WatchedCluster, book: AddressBook, sources: SourceFinder) -> None:
        self._cluster = cluster
        self._book = book
        self._sources = sources

    def draft(
        self,
        service: WatchedService,
        spec_text: str,
        previous: BackendSet | None,
        observed: Observations,
        replaces: Set[str] = frozenset(),
    ) -> tuple[Holding, Plan]:
        """`replaces` names the services that give way to it. Raises Refused."""
        spec = parse_spec(spec_text)
        if isinstance(spec, Refused):
            raise Refused(*spec.problems)
        sources = self._sources.gather(service.namespace, spec)
        load_balancer = self._cluster.services.items.get(service.key) if service.owner_uid else None
        request = Request(
            namespace=service.namespace,
            name=service.name,
            spec=spec,
            families=_families(spec, sources, previous),
            ports=wanted_ports(spec, sources.services, previous),
            namespace_labels=self._cluster.namespaces.items.get(service.namespace, {}),
            former_addresses=service.status.addresses or service.noted_addresses,
            waits_for_pool=age_seconds(service.created) < RESTORE_SECONDS,
            labels=labels(load_balancer) if load_balancer else service.labels,
            optional_families=optional_families(load_balancer) if load_balancer else (),
            replaces=replaces,
        )
        holding = self._book.allocator.choose(request)
        check_delivery(spec, holding.addresses, self._book.allocator.pools)
        plan = plan_backend_set(
            namespace=service.namespace,
            spec=spec,
            addresses=holding.addresses,
            sources=replace(sources, external_ranges=self._book.external_ranges(holding.addresses)),
            previous=previous and without_unvetted(previous, spec, sources),
            observed=observed,
        )
        without_pool = self._book.without_pool(holding.addresses, spec.pool)
        unshared = self._book.allocator.unshared(request, holding)
        return holding, replace(plan, warnings=(*plan.warnings, *without_pool, *unshared))

    def requested_lists(self, service: WatchedService) -> SourceLists:
        """The user's newest. Those of a Service that is refused never reach its MaglevService."""
        has_owner = service.owner_uid or service.is_managed
        if has_owner and (load_balancer := self._cluster.services.items.get(service.key)):
            return source_lists_of(load_balancer)
        if isinstance(spec := parse_spec(service.spec), ServiceSpec):
            return SourceLists.of(spec)
        document = json.loads(service.spec)
        return SourceLists.read(document.get("sourceRanges"), document.get("deniedSourceRanges"))

    def still_allowed(self, accepted_spec: str, published: BackendSet | None) -> str:
        """What stays in force of an accepted spec. A pool can take its consent to Direct delivery back."""
        spec = parse_spec(accepted_spec)
        try:
            if published and not isinstance(spec, Refused):
                check_delivery(spec, published.addresses, self._book.allocator.pools)
        except Refused:
            kept = {name: value for name, value in json.loads(accepted_spec).items() if name != "delivery"}
            return json.dumps(kept, sort_keys=True, separators=(",", ":"))
        return accepted_spec


def _families(spec: ServiceSpec, sources: Sources, previous: BackendSet | None) -> tuple[Family, ...]:
    """A service keeps its addresses while the Service that gave it its families is missing."""
    from_service = spec.service_names and not (spec.ip_families or spec.addresses)
    if previous and from_service and spec.service_names[0] not in sources.services:
        return tuple(dict.fromkeys(map(family_of, previous.addresses)))
    return wanted_families(spec, sources.services)
