"""Everything that the operator watches. A standby replica watches too, so that it can take over at once."""

import asyncio
from typing import Any

from maglev.planner import WEIGHT_LABEL
from maglev.planner.pods import trimmed_pod
from maglev_kube import resources
from maglev_kube.api import Api, Selection
from maglev_kube.informer import Informer
from maglev_kube.resources import Object, Resource, service_key_of
from maglev_operator.settings import OperatorSettings
from maglev_operator.watch import objects

AGENT_LABELS = "app.kubernetes.io/name=maglev,app.kubernetes.io/component=agent"


class WatchedCluster:
    def __init__(self, api: Api, settings: OperatorSettings) -> None:
        # kopf watches our own resources, and `handlers.py` feeds these.
        self.maglev_services = Informer(api, Selection(resources.MAGLEV_SERVICES), objects.maglev_service)
        self.pools = Informer(api, Selection(resources.POOLS), objects.pool)
        self.bgp_peers = Informer(api, Selection(resources.BGP_PEERS), objects.bgp_peer)
        self.fed_by_kopf: dict[Resource, Informer[Any]] = {
            resources.MAGLEV_SERVICES: self.maglev_services,
            resources.POOLS: self.pools,
            resources.BGP_PEERS: self.bgp_peers,
        }

        # Kubernetes' own are numerous or busy, and kopf would start a task for each change.
        self.services = Informer(api, Selection(resources.SERVICES), objects.service)
        self.slices = Informer(api, Selection(resources.ENDPOINT_SLICES), objects.endpoint_slice)
        self.nodes = Informer(api, Selection(resources.NODES), objects.node)
        self.namespaces = Informer(api, Selection(resources.NAMESPACES), objects.labels)
        agents = Selection(resources.PODS, settings.namespace, labels=AGENT_LABELS)
        self.agent_pods = Informer(api, agents, objects.node_of_pod)
        self.weighted_pods = Informer(api, Selection(resources.PODS, labels=WEIGHT_LABEL), trimmed_pod)
        self._informers: list[Informer[Any]] = [
            self.services,
            self.slices,
            self.nodes,
            self.namespaces,
            self.agent_pods,
            self.weighted_pods,
        ]

        self._slices_by_service: dict[str, dict[str, Object]] = {}
        self.slices.subscribe(self._index_slice)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for informer in self._informers:
                tasks.create_task(informer.run())

    def slices_of(self, service_key: str) -> list[Object]:
        return list(self._slices_by_service.get(service_key, {}).values())

    def is_synced(self) -> bool:
        return all(store.synced.is_set() for store in self._stores())

    async def wait_until_synced(self) -> None:
        for store in self._stores():
            await store.synced.wait()

    def stale_seconds(self) -> float:
        return max(store.stale_seconds for store in self._stores())

    def _stores(self) -> list[Informer[Any]]:
        return [*self.fed_by_kopf.values(), *self._informers]

    def _index_slice(self, key: str, old: Object | None, new: Object | None) -> None:
        if old:
            service = service_key_of(old)
            del self._slices_by_service[service][key]
            if not self._slices_by_service[service]:
                del self._slices_by_service[service]
        if new:
            self._slices_by_service.setdefault(service_key_of(new), {})[key] = new
