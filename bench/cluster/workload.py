"""Services with synthetic EndpointSlices. Real agents also need a Pod object for each backend."""

import itertools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from ipaddress import IPv4Address

from bench.cluster import pods
from bench.cluster.rig import Rig
from maglev_kube.resources import BACKEND_SETS, ENDPOINT_SLICES, MAGLEV_SERVICES, NAMESPACES, SERVICES, Object
from tests.apiserver.harness import objects

SERVICES_PER_NAMESPACE = 100
# What the EndpointSlice controller puts in one.
ENDPOINTS_PER_SLICE = 100
FIRST_POD_ADDRESS = IPv4Address("10.128.0.1")
WRITERS = 8


@dataclass
class Service:
    namespace: str
    name: str
    endpoints: list[Object]

    @property
    def key(self) -> str:
        return f"{self.namespace}/{self.name}"


class Workload:
    def __init__(self, rig: Rig, nodes: Sequence[str] = (), *, with_pods: bool = True) -> None:
        self.services: list[Service] = []
        self._nodes = nodes or [node.name for node in rig.nodes]
        self._with_pods = with_pods
        self._client = rig.client
        self._etcd_url = rig.server.etcd_url
        self._pod_numbers = itertools.count()

    def add_services(self, count: int, backends: int, **spec: object) -> None:
        numbers = range(len(self.services), len(self.services) + count)
        for number in numbers:
            if number % SERVICES_PER_NAMESPACE == 0:
                self._client.create(NAMESPACES, {"metadata": {"name": _namespace(number)}})
        template = objects.add_pod(self._client, _namespace(numbers[0]), *self._next_pod())
        made = [
            pods.copy_of(template, _namespace(n), *self._next_pod()) for n in numbers for _ in range(backends)
        ]
        if self._with_pods:
            pods.store(self._etcd_url, made)
        endpoints = map(objects.endpoint_of, made)
        added = [
            Service(_namespace(n), f"web-{n}", list(itertools.islice(endpoints, backends))) for n in numbers
        ]
        with ThreadPoolExecutor(WRITERS) as pool:
            list(pool.map(lambda service: self._create(service, spec), added))
        self.services += added

    def add_pod(self, namespace: str) -> Object:
        """Returns its endpoint."""
        return objects.endpoint_of(objects.add_pod(self._client, namespace, *self._next_pod()))

    def _next_pod(self) -> tuple[str, str, str]:
        """Its name, node and address. Pods go to the nodes in turn."""
        number = next(self._pod_numbers)
        return f"pod-{number}", self._nodes[number % len(self._nodes)], str(FIRST_POD_ADDRESS + number)

    def generation(self, service: Service) -> int:
        published = self._client.get(BACKEND_SETS, service.namespace, service.name)
        return int(published["metadata"]["generation"]) if published else 0

    def write_first_slice(self, service: Service) -> None:
        endpoints = service.endpoints[:ENDPOINTS_PER_SLICE]
        self._client.patch(ENDPOINT_SLICES, service.namespace, f"{service.name}-0", endpoints=endpoints)

    def _create(self, service: Service, spec: dict[str, object]) -> None:
        metadata = {"namespace": service.namespace, "name": service.name}
        headless = {"ports": [objects.HTTP_PORT], "clusterIP": "None", "ipFamilyPolicy": "SingleStack"}
        self._client.create(SERVICES, {"metadata": metadata, "spec": headless})
        for first in range(0, len(service.endpoints), ENDPOINTS_PER_SLICE):
            part = service.endpoints[first : first + ENDPOINTS_PER_SLICE]
            name = f"{service.name}-{first}"
            self._client.create(
                ENDPOINT_SLICES, objects.endpoint_slice(service.namespace, name, service.name, part)
            )
        spec = {"backends": [{"service": service.name}]} | spec
        self._client.create(MAGLEV_SERVICES, {"metadata": metadata, "spec": spec})


def _namespace(service_number: int) -> str:
    return f"tenant-{service_number // SERVICES_PER_NAMESPACE}"
