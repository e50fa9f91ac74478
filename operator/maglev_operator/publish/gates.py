"""The readiness gate. A pod that lists it becomes ready only once every live node can send it traffic.

Kubernetes calls such a pod's endpoints unready until then, so the planner is told when its containers are
ready. No watch can select pods by their gates, so each pod that is not ready is read, and read again for as
long as it waits for ours.
"""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from maglev.api.backendset import Backend, BackendSet, BackendState
from maglev.api.options import Forwarding
from maglev.base.listing import first_few
from maglev_kube.api import Api
from maglev_kube.resources import PODS, Object
from maglev_kube.store import Store
from maglev_operator.nodes.reports import NodeState, Reports
from maglev_operator.runtime.events import timestamp
from maglev_operator.runtime.workqueue import WorkQueue
from maglev_operator.watch.objects import PublishedSet

GATE = "maglev.lb/serving"
WORKERS = 4
# A pod is read again after a tenth of the time since it last changed, within these bounds.
SHORTEST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.25, 5.0
# A pod that has waited this long is told why.
EXPLAIN_AFTER_SECONDS = 5.0
# Once the gate is open, the pod counts as ready for this long while its kubelet and its endpoints catch up.
CATCH_UP_SECONDS = 30.0


@dataclass(slots=True)
class _UnreadyPod:
    name: str
    # The keys of the MaglevServices that list it. Each has the generation from which the pod has its place.
    services: dict[str, int | None] = field(default_factory=dict)
    is_ready_but_for_gate: bool = False
    changed_at: float = field(default_factory=time.monotonic)


class Gates:
    def __init__(
        self, api: Api, sets: Store[PublishedSet], reports: Reports, wake: Callable[[str], None]
    ) -> None:
        """`wake` has a service planned anew."""
        self._api = api
        self._sets = sets
        self._reports = reports
        self._wake = wake
        # By "namespace/UID", and for each service those of its own.
        self._pods: dict[str, _UnreadyPod] = {}
        self._listed: dict[str, set[str]] = {}
        self._queue = WorkQueue("readiness_gate", self._reconcile, workers=WORKERS)

    async def run(self) -> None:
        await self._queue.run()

    def follow(self, service: str, endpoints: Iterable[Object]) -> frozenset[str]:
        """Takes all of a service's endpoints. Returns the UIDs of the pods that wait only for the gate."""
        namespace = service.partition("/")[0]
        unready = {f"{namespace}/{uid}": name for uid, name in _unready_pods(endpoints)}
        for key in self._listed.pop(service, set()) - unready.keys():
            del self._pods[key].services[service]
            if not self._pods[key].services:
                del self._pods[key]
        for key, name in unready.items():
            if key not in self._pods:
                self._pods[key] = _UnreadyPod(name)
                self._queue.add(key)
            self._pods[key].services.setdefault(service, None)
            self._listed.setdefault(service, set()).add(key)
        return frozenset(key.partition("/")[2] for key in unready if self._pods[key].is_ready_but_for_gate)

    async def _reconcile(self, key: str) -> None:
        namespace, uid = key.split("/")
        if (known := self._pods.get(key)) is None:
            return
        pod = await self._api.get(PODS, namespace, known.name)
        pod = pod if pod and pod["metadata"]["uid"] == uid else {"spec": {}}
        gates = {each["conditionType"] for each in pod["spec"].get("readinessGates") or ()}
        conditions = {each["type"]: each for each in pod.get("status", {}).get("conditions") or ()}
        passed = {name for name, each in conditions.items() if each["status"] == "True"}
        is_catching_up = (
            known.is_ready_but_for_gate and time.monotonic() < known.changed_at + CATCH_UP_SECONDS
        )
        is_ours = GATE in gates and (GATE not in passed or is_catching_up)
        is_ready = is_ours and passed >= gates - {GATE} | {"ContainersReady"}
        if is_ready != known.is_ready_but_for_gate:
            known.is_ready_but_for_gate, known.changed_at = is_ready, time.monotonic()
            known.services = dict.fromkeys(known.services)
            for service in known.services:
                self._wake(service)
        elif is_ready and GATE not in passed:
            await self._judge(known, pod, conditions)
        if is_ours:
            pause = (time.monotonic() - known.changed_at) / 10
            self._queue.add_after(key, min(max(pause, SHORTEST_PAUSE_SECONDS), LONGEST_PAUSE_SECONDS))

    async def _judge(self, known: _UnreadyPod, pod: Object, conditions: Mapping[str, Object]) -> None:
        uid = pod["metadata"]["uid"]
        if not known.services:
            return
        if why := next(filter(None, (self._why_not(known, uid, each) for each in known.services)), None):
            is_due = time.monotonic() > known.changed_at + EXPLAIN_AFTER_SECONDS
            if not is_due or conditions.get(GATE, {}).get("message") == why:
                return
        gate = {"type": GATE, "lastTransitionTime": timestamp()}
        gate |= {"status": "False", "reason": "Waiting", "message": why} if why else {"status": "True"}
        metadata = {name: pod["metadata"][name] for name in ("namespace", "name", "resourceVersion")}
        status = {"conditions": list({**conditions, GATE: gate}.values())}
        await self._api.patch(PODS, {"metadata": metadata, "status": status}, "status")
        if not why:
            known.changed_at = time.monotonic()

    def _why_not(self, known: _UnreadyPod, uid: str, service: str) -> str | None:
        name, published = service.partition("/")[2], self._sets.items.get(service)
        if published is None or (spec := published.spec) is None:
            return f"The MaglevService {name} is not served"
        backend = next((each for each in spec.backends if each.uid == uid), None)
        if backend is None:
            return f"The MaglevService {name} does not take it as a backend: see that service's status"
        nodes = self._reports.nodes
        holder = None if spec.forwarding is Forwarding.NAT else nodes.get(backend.node or "")
        if holder and not _confirms(holder, service, backend):
            return f"The agent on {backend.node} cannot deliver to it yet: {holder.error or 'see its log'}"
        if backend.state is not BackendState.ACTIVE and not _is_meant_to_idle(backend, spec):
            return f"It is {backend.state} in the MaglevService {name}"
        since = known.services[service] = known.services[service] or published.generation
        behind = [node for node, state in nodes.items() if _is_behind(state, service, published.uid, since)]
        return f"These nodes have yet to learn of it: {first_few(behind)}" if behind else None


def _unready_pods(endpoints: Iterable[Object]) -> Iterator[tuple[str, str]]:
    """Each one's UID and name. With publishNotReadyAddresses, only `serving` tells."""
    for endpoint in endpoints:
        conditions = endpoint.get("conditions") or {}
        if conditions.get("serving", conditions.get("ready")) is False and not conditions.get("terminating"):
            target = endpoint.get("targetRef") or {}
            if target.get("uid") and target.get("name") and "/" not in target["uid"]:
                yield target["uid"], target["name"]


def _confirms(holder: NodeState, service: str, backend: Backend) -> bool:
    report = holder.service(service)
    return any(each.id == backend.id and not each.refused for each in (report.backends if report else ()))


def _is_meant_to_idle(backend: Backend, spec: BackendSet) -> bool:
    """Whether it has the weight 0, or stands by. It would never become Active."""
    priorities = [spec.groups[it].priority for it in backend.groups if spec.groups[it].weight != 0]
    active = (each for each in spec.backends if each.state is BackendState.ACTIVE)
    in_use = min((spec.groups[it].priority for each in active for it in each.groups), default=None)
    return not (backend.weight and priorities) or (in_use is not None and min(priorities) > in_use)


def _is_behind(state: NodeState, service: str, uid: str, generation: int) -> bool:
    """A node that has lost its agent for good will never catch up, and only a rollout takes its pods away."""
    if not state.is_live or state.node.agentless:
        return False
    report = state.service(service)
    return report is None or report.uid != uid or report.generation < generation
