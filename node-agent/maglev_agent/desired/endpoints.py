"""Watches what the planner reads, for the services of the published sets and no others."""

import asyncio
import json
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

from maglev.api.options import Forwarding
from maglev.api.service import ServiceSpec
from maglev.planner import WEIGHT_LABEL, Sources, Vetting
from maglev.planner.pods import trimmed_pod
from maglev_kube.api import Api, Selection
from maglev_kube.informer import Informer
from maglev_kube.resources import (
    ENDPOINT_SLICES,
    PODS,
    SERVICE_NAME_LABEL,
    SERVICES,
    Object,
    key_of,
    service_key_of,
)


class EndpointWatch:
    def __init__(self, api: Api, specs: Mapping[str, ServiceSpec], on_change: Callable[[str], None]) -> None:
        """`on_change` gets the key of each MaglevService that a change may touch."""
        self._specs = specs
        self._on_change = on_change
        # The MaglevServices of each Service, and of each namespace.
        self._users: dict[str, set[str]] = defaultdict(set)
        for key, spec in specs.items():
            namespace = key.partition("/")[0]
            for used in (namespace, *(f"{namespace}/{name}" for name in spec.service_names)):
                self._users[used].add(key)
        self._services = Informer(api, Selection(SERVICES), self._read_service)
        self._slices = Informer(api, Selection(ENDPOINT_SLICES, labels=SERVICE_NAME_LABEL), self._read_slice)
        self._slices_of: dict[str, dict[str, bytes]] = defaultdict(dict)
        self._weighted_pods = Informer(api, Selection(PODS, labels=WEIGHT_LABEL), trimmed_pod)
        # With NAT, no holder makes sure that an endpoint is a pod of the service's own namespace.
        with_nat = {key.partition("/")[0] for key, spec in specs.items() if spec.forwarding is Forwarding.NAT}
        self._all_pods = {each: Informer(api, Selection(PODS, each), trimmed_pod) for each in with_nat}

        self._services.subscribe(lambda key, *_: self._wake(key))
        self._slices.subscribe(self._note_slice)
        for pods in (self._weighted_pods, *self._all_pods.values()):
            pods.subscribe(lambda key, *_: self._wake(key.partition("/")[0]))
        self._informers: list[Informer[Any]] = [self._services, self._slices, self._weighted_pods]
        self._informers += self._all_pods.values()

    @property
    def version(self) -> int:
        return max(each.changed_at_version for each in self._informers)

    async def start(self, tasks: asyncio.TaskGroup) -> None:
        """Returns once everything has been listed."""
        for informer in self._informers:
            tasks.create_task(informer.run())
        for informer in self._informers:
            await informer.synced.wait()

    def sources_of(self, key: str) -> Sources | None:
        """None for a service whose endpoints only the operator can vet."""
        namespace, spec = key.partition("/")[0], self._specs[key]
        keys = {name: f"{namespace}/{name}" for name in spec.service_names}
        services = {name: self._services.items[it] for name, it in keys.items() if it in self._services.items}
        slices = {name: list(map(json.loads, self._slices_of[it].values())) for name, it in keys.items()}
        if spec.forwarding is Forwarding.NAT:
            return Sources(
                services, slices, list(self._all_pods[namespace].items.values()), vetting=Vetting.BY_PODS
            )
        endpoints = [it for own in slices.values() for each in own for it in each["endpoints"] or ()]
        if not all(each.get("nodeName") for each in endpoints):
            return None
        names = {f"{namespace}/{(each.get('targetRef') or {}).get('name')}" for each in endpoints}
        return Sources(services, slices, list(filter(None, map(self._weighted_pods.items.get, names))))

    def _wake(self, used: str) -> None:
        for key in self._users.get(used, ()):
            self._on_change(key)

    def _read_service(self, obj: Object) -> Object | None:
        return {"spec": {"ports": obj["spec"].get("ports")}} if key_of(obj) in self._users else None

    def _read_slice(self, obj: Object) -> tuple[str, bytes] | None:
        """As text, since the agent's memory is small."""
        if (service := service_key_of(obj)) not in self._users:
            return None
        return service, json.dumps({it: obj.get(it) for it in ("addressType", "ports", "endpoints")}).encode()

    def _note_slice(self, key: str, old: tuple[str, bytes] | None, new: tuple[str, bytes] | None) -> None:
        if old:
            del self._slices_of[old[0]][key]
            self._wake(old[0])
        if new:
            self._slices_of[new[0]][key] = new[1]
            self._wake(new[0])
