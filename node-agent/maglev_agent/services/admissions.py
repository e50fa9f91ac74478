"""Keeps each service's targets in line with its set, the node's pods, and the flows that are left."""

import itertools
from collections.abc import Iterator, Mapping, Set

from maglev_agent.bpf.layout import Records
from maglev_agent.dataplane.tables.frontends import FrontendKey
from maglev_agent.desired.wanted import LocalPod
from maglev_agent.services.deliveries import Deliveries, Delivery, Refusal
from maglev_agent.services.record import ServiceRecord
from maglev_agent.services.registry import Services

_TARGETS_A_STEP = 256


class Admissions:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._targets = services.targets
        self._deliveries = Deliveries(services.targets)
        # The services with backends that have no target, and with targets that stay only for their flows.
        self._refusing: set[str] = set()
        self._draining: set[str] = set()
        self.retire_strays()

    def use_pods(self, pods: Mapping[str, LocalPod], *, but_for: Set[str] = frozenset()) -> None:
        """After a change of the node's pods, tries again the backends that have no target."""
        if not self._deliveries.use_pods(pods):
            return
        bereft, self._targets.bereft = self._targets.bereft, set()
        owners = {service.key for service in filter(None, map(self._services.owner_of, bereft))}
        for service in filter(None, map(self._services.get, (self._refusing | owners) - but_for)):
            if programmed := service.programmed:
                deliveries = [each for each in programmed.deliveries if each.frontend in service.frontends]
                programmed.refused = self.admit(service, programmed.published.namespace, deliveries)

    def admit_ahead(
        self, service: ServiceRecord, namespace: str, deliveries: list[Delivery]
    ) -> Iterator[None]:
        """Makes in steps the targets that would keep `admit` long."""
        is_new = [
            each.target.backend.id not in self._targets.by_frontend.get(each.frontend, ())
            for each in deliveries
        ]
        self._targets.require_room(sum(is_new))
        if sum(is_new) > _TARGETS_A_STEP:
            added = list(itertools.compress(deliveries, is_new))
            for start in range(0, len(added), _TARGETS_A_STEP):
                self.admit(service, namespace, added[start : start + _TARGETS_A_STEP])
                yield

    def admit(self, service: ServiceRecord, namespace: str, deliveries: list[Delivery]) -> dict[int, Refusal]:
        """Returns the backends that get no target, by id."""
        before = service.programmed.refused if service.programmed else {}
        refused = self._deliveries.admit(namespace, deliveries, before)
        if refused or before:
            self._refusing.add(service.key)
        else:
            self._refusing.discard(service.key)
        return refused

    def retire_unlisted(self, service: ServiceRecord, open_flows: Records | None = None) -> None:
        listed: dict[FrontendKey, set[int]] = {frontend: set() for frontend in service.frontends}
        for delivery in service.programmed.deliveries if service.programmed else ():
            listed.get(delivery.frontend, set()).add(delivery.target.backend.id)
        stayed = [self._deliveries.retire_unlisted(key, ids, open_flows) for key, ids in listed.items()]
        if any(stayed):
            self._draining.add(service.key)
        else:
            self._draining.discard(service.key)

    def retire_drained(self, open_flows: Records, changed_before: float) -> None:
        """Retires the unlisted targets that a sweep found with no flows."""
        for service in filter(None, map(self._services.get, list(self._draining))):
            if service.programmed and service.programmed.since < changed_before:
                self.retire_unlisted(service, open_flows)

    def retire_strays(self) -> None:
        """Targets are made before their frontend, whose programming may then fail."""
        for key in self._targets.by_frontend.keys() - self._services.frontends.numbers.keys():
            self._targets.retire_frontend(key)

    def forget(self, key: str) -> None:
        self._refusing.discard(key)
        self._draining.discard(key)
