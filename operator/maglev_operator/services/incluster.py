"""Lets clients inside the cluster reach a MaglevService.

Their packets never pass their node's XDP hook, so kube-proxy must serve them. It does that for the
addresses of any Service of type LoadBalancer, so each MaglevService that has none gets one, with slices.
So does one whose own Service is hidden from kube-proxy, which would not apply all of its source ranges.
"""

import hashlib
from collections import defaultdict
from http import HTTPStatus

from maglev.api.backendset import BackendSet, BackendState, Port
from maglev.api.options import HashOn
from maglev.api.service import AffinitySpec
from maglev.base.addresses import family_of
from maglev.planner.access import for_kube_proxy
from maglev.planner.loadbalancer import LOAD_BALANCER_CLASS, current_addresses, is_hidden_from_kube_proxy
from maglev_kube.api import Api, ApiError
from maglev_kube.resources import ENDPOINT_SLICES, MAGLEV_SERVICES, SERVICE_NAME_LABEL, SERVICES, Object
from maglev_kube.store import Store
from maglev_operator.runtime.events import Recorder
from maglev_operator.runtime.ownership import controller_key, controller_of, is_managed, owned_metadata
from maglev_operator.runtime.workqueue import WorkQueue
from maglev_operator.watch.cluster import WatchedCluster
from maglev_operator.watch.objects import PublishedSet, WatchedService

MANAGED_BY_LABEL = "endpointslice.kubernetes.io/managed-by"
MAX_NAME_LENGTH = 63
MAX_ENDPOINTS_PER_SLICE = 1000
USUAL_ENDPOINTS_PER_SLICE = 250
# The API server takes no more in one slice.
MAX_PORTS_PER_SLICE = 100
# Lets the backend set reach the nodes first, and gathers a burst of changes into one write.
DELAY_SECONDS = 0.2
WORKERS = 2


def service_name(name: str) -> str:
    """A Service's name is shorter than a MaglevService's may be, and has no dots."""
    plain = f"maglev-{name}"
    if len(plain) <= MAX_NAME_LENGTH and "." not in plain:
        return plain
    return f"{plain.replace('.', '-')[: MAX_NAME_LENGTH - 9]}-{_hash(name)}"


class InClusterServices:
    def __init__(
        self, api: Api, cluster: WatchedCluster, sets: Store[PublishedSet], recorder: Recorder
    ) -> None:
        self._api = api
        self._cluster = cluster
        self._sets = sets
        self._recorder = recorder
        self._queue = WorkQueue("in_cluster_service", self._reconcile, workers=WORKERS)
        self._last_warning: dict[str, str] = {}

    async def run(self) -> None:
        self._queue.add_all(self._sets.items)
        for store in (self._cluster.services, self._cluster.slices):
            for key, obj in store.items.items():
                self._note_object(key, None, obj)
        with (
            self._sets.subscribed(lambda key, *_: self._queue.add_after(key, DELAY_SECONDS)),
            self._cluster.services.subscribed(self._note_object),
            self._cluster.services.subscribed(self._note_load_balancer),
            self._cluster.slices.subscribed(self._note_object),
        ):
            await self._queue.run()

    def _note_object(self, _: str, old: Object | None, new: Object | None) -> None:
        if not self._queue.is_working() and (owner := self._owner_of(new or old or {})):
            self._queue.add(owner)

    def _note_load_balancer(self, key: str, old: Object | None, new: Object | None) -> None:
        was_hidden, is_hidden = (is_hidden_from_kube_proxy(each or {}) for each in (old, new))
        if was_hidden != is_hidden and key in self._sets.items:
            self._queue.add(key)

    def _is_served_by_own_service(self, service: WatchedService) -> bool:
        load_balancer = self._cluster.services.items.get(service.key, {})
        return service.owner_uid is not None and not is_hidden_from_kube_proxy(load_balancer)

    def _owner_of(self, obj: Object) -> str | None:
        """A restore may have taken the reference away. The name then tells, unless it had to be shortened."""
        if not is_managed(obj):
            return controller_key(obj, MAGLEV_SERVICES)
        metadata = obj["metadata"]
        service = metadata["labels"].get(SERVICE_NAME_LABEL, metadata["name"])
        guess = f"{metadata['namespace']}/{service.removeprefix('maglev-')}"
        return controller_key(obj, MAGLEV_SERVICES) or guess

    async def _reconcile(self, key: str) -> None:
        namespace, name = key.split("/")
        service_key = f"{namespace}/{service_name(name)}"
        owner, published = self._cluster.maglev_services.items.get(key), self._sets.items.get(key)
        service = self._cluster.services.items.get(service_key)
        is_ours = service is not None and _is_made_for(service, key)
        slices = {
            each["metadata"]["name"]: each
            for each in self._cluster.slices_of(service_key)
            if _is_made_for(each, key)
        }
        has_only_ranges = published and published.spec and all(port.end_port for port in published.spec.ports)
        if published is None or has_only_ranges or (owner and self._is_served_by_own_service(owner)):
            self._last_warning.pop(key, None)
            if service and is_ours:
                await self._api.delete(SERVICES, namespace, service_name(name), service["metadata"]["uid"])
            for slice_name in slices:
                await self._api.delete(ENDPOINT_SLICES, namespace, slice_name)
        elif owner and published.spec:
            try:
                if service and not is_ours:
                    raise ApiError(
                        HTTPStatus.CONFLICT, f"a Service named {service_name(name)} exists already"
                    )
                # A Service that exists goes first, so that no refused slice keeps its source ranges wide.
                if service:
                    await self._write_service(owner, published.spec, service)
                await self._write_slices(owner, published.spec, slices)
                if not service:
                    await self._write_service(owner, published.spec, None)
            except ApiError as error:
                if error.is_rejection or (service and not is_ours):
                    self._warn(owner, f"Clients inside the cluster may not reach the service: {error}")
                raise
            self._last_warning.pop(key, None)

    async def _write_service(self, owner: WatchedService, spec: BackendSet, service: Object | None) -> None:
        metadata = owned_metadata(MAGLEV_SERVICES, owner.key, owner.uid, service_name(owner.name))
        is_sticky = spec.hash_on is HashOn.CLIENT_IP
        timeout = spec.affinity_seconds or AffinitySpec().timeout_seconds
        wanted = {
            "ports": [
                _port(port, port.port) | {"targetPort": port.port} for port in spec.ports if not port.end_port
            ],
            "sessionAffinity": "ClientIP" if is_sticky else "None",
            "sessionAffinityConfig": {"clientIP": {"timeoutSeconds": timeout}} if is_sticky else None,
            "loadBalancerSourceRanges": for_kube_proxy(spec.source_ranges, spec.addresses) or None,
        }
        if service is None:
            fixed = {
                "type": "LoadBalancer",
                "loadBalancerClass": LOAD_BALANCER_CLASS,
                "allocateLoadBalancerNodePorts": False,
                "ipFamilyPolicy": "PreferDualStack",
            }
            service = await self._api.create(SERVICES, {"metadata": metadata, "spec": fixed | wanted})
            self._cluster.services.note_write(service)
        elif not _is_owned_by(service, owner) or any(
            service["spec"].get(field) != value for field, value in wanted.items()
        ):
            service = await self._api.patch(SERVICES, {"metadata": metadata, "spec": wanted})
            self._cluster.services.note_write(service)
        if current_addresses(service) != spec.addresses:
            status = {"loadBalancer": {"ingress": [{"ip": address} for address in spec.addresses]}}
            patch = {"metadata": {"namespace": owner.namespace, "name": metadata["name"]}, "status": status}
            self._cluster.services.note_write(await self._api.patch(SERVICES, patch, "status"))

    async def _write_slices(
        self, owner: WatchedService, spec: BackendSet, existing: dict[str, Object]
    ) -> None:
        wanted = slices_of(service_name(owner.name), spec)
        for name, content in wanted.items():
            metadata = owned_metadata(MAGLEV_SERVICES, owner.key, owner.uid, name)
            metadata["labels"] |= {
                SERVICE_NAME_LABEL: service_name(owner.name),
                MANAGED_BY_LABEL: "maglev.lb",
            }
            obj = {"metadata": metadata} | content
            if name not in existing:
                self._cluster.slices.note_write(await self._api.create(ENDPOINT_SLICES, obj))
            elif not _is_owned_by(existing[name], owner) or any(
                existing[name].get(field) != value for field, value in content.items()
            ):
                self._cluster.slices.note_write(await self._api.replace(ENDPOINT_SLICES, obj))
        for name in existing.keys() - wanted.keys():
            await self._api.delete(ENDPOINT_SLICES, owner.namespace, name)

    def _warn(self, owner: WatchedService, message: str) -> None:
        if self._last_warning.get(owner.key) != message:
            self._last_warning[owner.key] = message
            self._recorder.record(
                MAGLEV_SERVICES, owner.key, owner.uid, "NoInClusterService", message, warning=True
            )


def _is_made_for(obj: Object, key: str) -> bool:
    return controller_key(obj, MAGLEV_SERVICES) == key or (
        is_managed(obj) and not obj["metadata"].get("ownerReferences")
    )


def _is_owned_by(obj: Object, owner: WatchedService) -> bool:
    return controller_of(obj, MAGLEV_SERVICES) == owner.uid


def slices_of(service: str, spec: BackendSet) -> dict[str, Object]:
    """By name. A slice has one family and one target for each port; kube-proxy keeps open connections."""
    # Backends are dealt out by id, so that a change to a large service rewrites one slice and not all.
    parts = 1 << (len(spec.backends) // USUAL_ENDPOINTS_PER_SLICE).bit_length()
    groups: dict[tuple[str, tuple[int, ...], int], list[Object]] = defaultdict(list)
    for backend in spec.backends:
        if backend.state is BackendState.ACTIVE:
            for address in backend.addresses:
                endpoint = {"addresses": [address], "conditions": {"ready": True}}
                placed = endpoint | {"nodeName": backend.node} if backend.node else endpoint
                groups[family_of(address).value, backend.ports, backend.id % parts].append(placed)
    slices = {}
    for (family, targets, part), endpoints in groups.items():
        # kube-proxy has no ranges.
        pairs = zip(spec.ports, targets, strict=True)
        ports = [_port(port, target) for port, target in pairs if target and not port.end_port]
        for first in range(0, len(endpoints), MAX_ENDPOINTS_PER_SLICE):
            for first_port in range(0, len(ports), MAX_PORTS_PER_SLICE):
                slices[f"{service}-{_hash(f'{family} {targets} {first + part} {first_port}')}"] = {
                    "addressType": family,
                    "ports": ports[first_port : first_port + MAX_PORTS_PER_SLICE],
                    "endpoints": endpoints[first : first + MAX_ENDPOINTS_PER_SLICE],
                }
    return slices


def _port(port: Port, number: int) -> Object:
    return {"name": f"{port.protocol.lower()}-{port.port}", "port": number, "protocol": port.protocol.value}


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:8]
