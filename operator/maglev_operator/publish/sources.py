"""Finds the objects that a MaglevService is made of, and wakes it when one of them changes."""

import asyncio
from collections.abc import Callable, Iterable, Iterator, Sequence

from maglev.api.backendset import BackendSet
from maglev.api.options import Forwarding
from maglev.api.service import ServiceSpec
from maglev.planner import Sources, Vetting
from maglev.planner.pods import PodIndex, trimmed_pod
from maglev_kube.api import Api, Selection
from maglev_kube.informer import Informer
from maglev_kube.resources import PODS, Object, service_key_of
from maglev_operator.runtime.workqueue import WorkQueue
from maglev_operator.watch import objects
from maglev_operator.watch.cluster import WatchedCluster


class SourceFinder:
    def __init__(self, api: Api, cluster: WatchedCluster, wake: Callable[[str], None]) -> None:
        self._api = api
        self._cluster = cluster
        self._wake = wake
        # The Services of each MaglevService, and the other way round.
        self._services_of: dict[str, set[str]] = {}
        self._users_of: dict[str, set[str]] = {}
        # Those Services, by namespace.
        self._used_in: dict[str, set[str]] = {}
        # All of a namespace's Pods are watched only while one of its MaglevServices needs them.
        self._in_need_of_pods: set[str] = set()
        self._namespace_pods: dict[str, tuple[Informer[Object], asyncio.Task[None]]] = {}
        self._pod_watches = WorkQueue("pod_watch", self._reconcile_pod_watch)
        self._tasks = asyncio.TaskGroup()

    async def run(self) -> None:
        with (
            self._cluster.services.subscribed(self._note_service),
            self._cluster.slices.subscribed(self._note_slice),
            self._cluster.weighted_pods.subscribed(self._note_weighted_pod),
        ):
            async with self._tasks:
                await self._pod_watches.run()

    def follow(self, key: str, specs: Sequence[ServiceSpec]) -> bool:
        """Notes what a MaglevService depends on. Returns whether all of that has been listed."""
        namespace = key.partition("/")[0]
        wanted = {f"{namespace}/{name}" for spec in specs for name in spec.service_names}
        for service in self._services_of.pop(key, set()):
            self._users_of[service].discard(key)
            if not self._users_of[service]:
                del self._users_of[service]
                self._used_in[namespace].remove(service)
        for service in wanted:
            self._services_of.setdefault(key, set()).add(service)
            self._users_of.setdefault(service, set()).add(key)
            self._used_in.setdefault(namespace, set()).add(service)
        if not self._used_in.get(namespace):
            self._used_in.pop(namespace, None)

        needs_pods = any(self._needs_pods(namespace, spec) for spec in specs)
        if needs_pods != (key in self._in_need_of_pods):
            self._in_need_of_pods ^= {key}
            self._pod_watches.add(namespace)
        return not needs_pods or self._listed_pods(namespace) is not None

    def gather(self, namespace: str, spec: ServiceSpec) -> Sources:
        keys = {name: f"{namespace}/{name}" for name in spec.service_names}
        known = self._cluster.services.items
        services = {name: known[key] for name, key in keys.items() if key in known}
        slices = {name: self._cluster.slices_of(key) for name, key in keys.items()}
        all_pods = self._listed_pods(namespace)
        if all_pods is not None and self._needs_pods(namespace, spec):
            return Sources(services, slices, list(all_pods.items.values()), vetting=Vetting.BY_PODS)
        weighted = self._cluster.weighted_pods.items
        names = {_pod_name(endpoint) for endpoint in self._endpoints(keys.values())} if weighted else set()
        pods = [pod for name in names if (pod := weighted.get(f"{namespace}/{name}"))]
        return Sources(services, slices, pods)

    def endpoints_of(self, key: str) -> Iterator[Object]:
        return self._endpoints(self._services_of.get(key, ()))

    def _endpoints(self, services: Iterable[str]) -> Iterator[Object]:
        for service in services:
            for endpoint_slice in self._cluster.slices_of(service):
                yield from endpoint_slice.get("endpoints") or ()

    def _needs_pods(self, namespace: str, spec: ServiceSpec) -> bool:
        """No holder vets an endpoint that names no node, nor any under NAT, where every node delivers."""
        services = [f"{namespace}/{name}" for name in spec.service_names]
        if spec.forwarding is Forwarding.NAT:
            return bool(services)
        return not all(endpoint.get("nodeName") for endpoint in self._endpoints(services))

    def _listed_pods(self, namespace: str) -> Informer[Object] | None:
        watch = self._namespace_pods.get(namespace)
        return watch[0] if watch and watch[0].synced.is_set() else None

    async def _reconcile_pod_watch(self, namespace: str) -> None:
        is_needed = bool(self._needy_in(namespace))
        if is_needed and namespace not in self._namespace_pods:
            pods = Informer(self._api, Selection(PODS, namespace), trimmed_pod)
            self._namespace_pods[namespace] = pods, self._tasks.create_task(self._watch_pods(namespace, pods))
        elif not is_needed and namespace in self._namespace_pods:
            self._namespace_pods.pop(namespace)[1].cancel()

    async def _watch_pods(self, namespace: str, pods: Informer[Object]) -> None:
        def wake(*_: object) -> None:
            for key in self._needy_in(namespace):
                self._wake(key)

        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(pods.run())
            await pods.synced.wait()
            pods.subscribe(wake)
            wake()

    def _needy_in(self, namespace: str) -> list[str]:
        return [key for key in self._in_need_of_pods if key.startswith(f"{namespace}/")]

    def _wake_users(self, service: str) -> None:
        for key in self._users_of.get(service, ()):
            self._wake(key)

    def _note_service(self, key: str, old: Object | None, new: Object | None) -> None:
        if not (old and new and old["spec"] == new["spec"]):
            self._wake_users(key)
        # A MaglevService that stands for it reads its labels and its source ranges from it.
        if key in self._cluster.maglev_services.items and old and new and _settings(old) != _settings(new):
            self._wake(key)

    def _note_slice(self, _: str, old: Object | None, new: Object | None) -> None:
        for endpoint_slice in filter(None, (old, new)):
            self._wake_users(service_key_of(endpoint_slice))

    def _note_weighted_pod(self, key: str, *_: object) -> None:
        namespace, name = key.split("/")
        for service in self._used_in.get(namespace, ()):
            if name in map(_pod_name, self._endpoints([service])):
                self._wake_users(service)


def without_unvetted(previous: BackendSet, spec: ServiceSpec, sources: Sources) -> BackendSet:
    """On a change to NAT, a backend that only its holder kept out must not stay on as Draining."""
    if spec.forwarding is not Forwarding.NAT or previous.forwarding is Forwarding.NAT:
        return previous
    pods = PodIndex(sources.pods)
    kept = (
        b for b in previous.backends if b.node is None or all(pods.find(a, b.pod, b.uid) for a in b.addresses)
    )
    return previous.model_copy(update={"backends": tuple(kept)})


def _settings(service: Object) -> object:
    return service["spec"], objects.labels(service), service["metadata"].get("annotations")


def _pod_name(endpoint: Object) -> str | None:
    name: str | None = (endpoint.get("targetRef") or {}).get("name")
    return name
