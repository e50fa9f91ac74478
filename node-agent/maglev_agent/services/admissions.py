"""Decides which backends become targets on this node, and when a target is retired.

A backend that is said to run here must be a pod of this node, in the service's own namespace.
"""

import itertools
import time
from collections.abc import Iterator, Mapping, Set

from maglev_agent.bpf.layout import Records
from maglev_agent.dataplane.tables.frontends import FrontendKey
from maglev_agent.dataplane.tables.targets import NO_POD, pod_tag
from maglev_agent.desired.wanted import LocalPod
from maglev_agent.services.entries import TargetEntry
from maglev_agent.services.local_pods import LocalPods
from maglev_agent.services.record import Refusal, ServiceRecord
from maglev_agent.services.registry import Services

_TARGETS_A_STEP = 256


class Admissions:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._targets = services.targets
        self._pods = LocalPods()
        # The services with backends that have no target, and with targets that stay only for their flows.
        self._refusing: set[str] = set()
        self._draining: set[str] = set()
        self.retire_without_frontend()

    def use_pods(self, pods: Mapping[str, LocalPod], *, but_for: Set[str] = frozenset()) -> None:
        """Retires the targets of pods that have left, and tries again the backends that have no target."""
        if pods is self._pods.by_uid:
            return
        if self._pods.by_uid is None:
            for tag in self._targets.by_pod.keys() - set(map(pod_tag, pods)):
                self._retire_pod(tag, keep=())
        gone, come = self._pods.update(pods)
        for pod in gone:
            if pod.uid not in pods:
                self._retire_pod(pod_tag(pod.uid), keep=())
        for pod in come:
            # A pod whose sandbox was made anew keeps its UID, and its old address may go to anyone.
            # One that shows no address, as for a moment when its kubelet restarts, has not moved.
            if pod.addresses:
                self._retire_pod(pod_tag(pod.uid), keep=pod.addresses)
        if gone or come:
            self._admit_again(but_for)

    def admit_ahead(
        self, service: ServiceRecord, namespace: str, wanted: list[TargetEntry]
    ) -> Iterator[None]:
        """Makes a large number of new targets in steps, so that the call of `admit` that follows is short."""
        is_new = [each.backend.id not in self._targets.by_frontend.get(each.frontend, ()) for each in wanted]
        self._targets.require_room(sum(is_new))
        if sum(is_new) > _TARGETS_A_STEP:
            added = list(itertools.compress(wanted, is_new))
            for start in range(0, len(added), _TARGETS_A_STEP):
                self.admit(service, namespace, added[start : start + _TARGETS_A_STEP])
                yield

    def admit(self, service: ServiceRecord, namespace: str, wanted: list[TargetEntry]) -> dict[int, Refusal]:
        """Makes each target that is allowed. Returns why the others are not, by backend id."""
        before = service.programmed.refused if service.programmed else {}
        refused = {}
        for entry in wanted:
            backend, address, tag = entry.backend, entry.address, NO_POD
            if entry.is_local_pod:
                if (pod := self._pods.find(namespace, address, backend.uid)) is None:
                    reason = f"no pod of namespace {namespace} on node {backend.node} has address {address}"
                    refused[backend.id] = before.get(backend.id) or Refusal(reason, time.monotonic())
                    continue
                tag = pod_tag(pod.uid)
            number = self._targets.ensure(
                entry.frontend, backend.id, address=address, port=entry.port, node=entry.node, pod=tag
            )
            self._targets.admit_new_flows(number, admits=entry.takes_new_flows)
        if refused or before:
            self._refusing.add(service.key)
        else:
            self._refusing.discard(service.key)
        return refused

    def retire_unlisted(self, service: ServiceRecord, open_flows: Records | None = None) -> None:
        """Retires the targets that the set no longer lists. A pod's target stays while it may have flows."""
        listed: dict[FrontendKey, set[int]] = {frontend: set() for frontend in service.frontends}
        for entry in service.programmed.targets if service.programmed else ():
            listed.get(entry.frontend, set()).add(entry.backend.id)
        unlisted = [
            number
            for frontend, backends in listed.items()
            for backend, number in self._targets.by_frontend.get(frontend, {}).items()
            if backend not in backends
        ]
        self._draining.discard(service.key)
        for number in unlisted:
            if self._targets.records["pod"][number] != NO_POD and (open_flows is None or open_flows[number]):
                self._targets.admit_new_flows(number, admits=False)
                self._draining.add(service.key)
            else:
                self._targets.retire(number)

    def retire_drained(self, open_flows: Records, changed_before: float) -> None:
        """Retires the unlisted targets that a sweep found with no flows."""
        for service in filter(None, map(self._services.get, list(self._draining))):
            if service.programmed and service.programmed.since < changed_before:
                self.retire_unlisted(service, open_flows)

    def retire_without_frontend(self) -> None:
        """Targets are made before their frontend, so they are left over if writing that fails."""
        for key in self._targets.by_frontend.keys() - self._services.frontends.numbers.keys():
            self._targets.retire_frontend(key)

    def forget(self, key: str) -> None:
        self._refusing.discard(key)
        self._draining.discard(key)

    def _retire_pod(self, tag: int, *, keep: tuple[str, ...]) -> None:
        for number in list(self._targets.by_pod.get(tag, ())):
            if self._targets.local[number][0] not in keep:
                self._targets.retire(number)

    def _admit_again(self, but_for: Set[str]) -> None:
        frontends, self._targets.lost_a_target = self._targets.lost_a_target, set()
        owners = {service.key for service in filter(None, map(self._services.owner_of, frontends))}
        for service in filter(None, map(self._services.get, (self._refusing | owners) - but_for)):
            if programmed := service.programmed:
                wanted = [each for each in programmed.targets if each.frontend in service.frontends]
                programmed.refused = self.admit(service, programmed.published.namespace, wanted)
