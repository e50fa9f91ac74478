"""Decides which backends this node delivers to: only its own pods, of the service's own namespace."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from maglev.api.backendset import BackendState
from maglev.tables.frontend import Target
from maglev_agent.bpf.layout import C, Records
from maglev_agent.dataplane.tables.frontends import FrontendKey
from maglev_agent.dataplane.tables.targets import NO_POD, Targets, pod_tag
from maglev_agent.desired.snapshots import changed_keys
from maglev_agent.desired.wanted import LocalPod


@dataclass(frozen=True, slots=True)
class Delivery:
    """A backend that a set asks this node to deliver to."""

    frontend: FrontendKey
    target: Target
    # Where it runs: here, or with NAT forwarding anywhere. An outside host counts as here.
    node: int


@dataclass(frozen=True, slots=True)
class Refusal:
    reason: str
    since: float


class Deliveries:
    def __init__(self, targets: Targets) -> None:
        self._targets = targets
        self._pods: Mapping[str, LocalPod] | None = None
        self._by_address: dict[tuple[str, str], list[LocalPod]] = {}

    def use_pods(self, pods: Mapping[str, LocalPod]) -> bool:
        """Retires the targets of pods that have left. Returns whether the pods changed."""
        if pods is self._pods:
            return False
        if self._pods is None:
            for tag in self._targets.by_pod.keys() - set(map(pod_tag, pods)):
                self._retire_pod(tag, keep=())
        before, self._pods = self._pods or {}, pods
        changed = changed_keys(before, pods)
        gone, come = ([each[uid] for uid in changed if uid in each] for each in (before, pods))
        for pod in gone:
            for key in {(pod.namespace, address) for address in pod.addresses}:
                self._by_address[key].remove(pod)
                if not self._by_address[key]:
                    del self._by_address[key]
            if pod.uid not in pods:
                self._retire_pod(pod_tag(pod.uid), keep=())
        for pod in come:
            for address in set(pod.addresses):
                self._by_address.setdefault((pod.namespace, address), []).append(pod)
            # A pod whose sandbox was made anew keeps its UID, and its old address may go to anyone.
            # One that shows no address, as for a moment when its kubelet restarts, has not moved.
            if pod.addresses:
                self._retire_pod(pod_tag(pod.uid), keep=pod.addresses)
        return bool(gone or come)

    def _retire_pod(self, tag: int, *, keep: tuple[str, ...]) -> None:
        for number in list(self._targets.by_pod.get(tag, ())):
            if self._targets.local[number][0] not in keep:
                self._targets.retire(number)

    def admit(
        self, namespace: str, deliveries: Iterable[Delivery], refused_before: Mapping[int, Refusal]
    ) -> dict[int, Refusal]:
        """Makes a target for each delivery that is allowed. Returns the others, by backend id."""
        refused = {}
        for delivery in deliveries:
            target, backend, tag = delivery.target, delivery.target.backend, NO_POD
            if backend.node is not None and delivery.node == C.THIS_NODE:
                candidates = self._by_address.get((namespace, target.address), ())
                pod = next((pod for pod in candidates if backend.uid in (None, pod.uid)), None)
                if pod is None:
                    reason = (
                        f"no pod of namespace {namespace} on node {backend.node} has address {target.address}"
                    )
                    refused[backend.id] = refused_before.get(backend.id) or Refusal(reason, time.monotonic())
                    continue
                tag = pod_tag(pod.uid)
            number = self._targets.ensure(
                delivery.frontend,
                backend.id,
                address=target.address,
                port=target.port,
                node=delivery.node,
                pod=tag,
            )
            # A node with older tables may choose a pod that is leaving, and one with newer a Warming one.
            self._targets.admit_new_flows(
                number, admits=backend.state in (BackendState.ACTIVE, BackendState.WARMING)
            )
        return refused

    def retire_unlisted(self, frontend: FrontendKey, listed: set[int], open_flows: Records | None) -> bool:
        """Retires the targets that their set no longer lists. A pod's stays while it may have flows.

        Returns whether any stayed.
        """
        stayed = False
        for backend, number in list(self._targets.by_frontend.get(frontend, {}).items()):
            if backend in listed:
                continue
            if self._targets.records["pod"][number] != NO_POD and (open_flows is None or open_flows[number]):
                self._targets.admit_new_flows(number, admits=False)
                stayed = True
            else:
                self._targets.retire(number)
        return stayed
