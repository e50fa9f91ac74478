"""The lab's nodes, pods and services, as the objects that Kubernetes and its users would keep for them."""

import base64
from collections.abc import Iterator

from maglev.protocol.keys import KEYS_FIELD, KEYS_SECRET, NEXT_FIELD, ClusterKeys
from maglev.protocol.roster import Withdrawal
from maglev_kube import resources
from maglev_kube.resources import Object, Resource, key_of
from maglev_operator.nodes.announcements import EXCLUDE_LABEL
from maglev_operator.watch.cluster import AGENT_LABELS
from tests.lab.harness.memory_api import MemoryApi
from tests.lab.harness.node import Node
from tests.lab.harness.pod import Pod
from tests.lab.harness.router import VIP_RANGES
from tests.lab.harness.service import Service

NAMESPACE = "maglev-system"
# Fixed, so that flows hash alike in every run.
KEYS = ClusterKeys(b"the lab's key, which guards nothing")
OUTSIDE_HOSTS = ("172.18.0.0/15", "fd00:18::/31")


class Kubernetes:
    def __init__(self, nodes: list[Node], pods: list[Pod], services: dict[str, Service]) -> None:
        self.api = MemoryApi()
        # The specs of the MaglevBGPPeers by name, and the `announcements` of the pool that all VIPs are from.
        self.bgp_peers: dict[str, Object] = {}
        self.announcements: list[Object] = []
        self.allows_direct_delivery = True
        self._nodes, self._pods, self._services = nodes, pods, services
        self._applied: dict[tuple[Resource, str, str | None], str] = {}
        self.api.put(
            resources.SECRETS,
            {
                "metadata": {"namespace": NAMESPACE, "name": KEYS_SECRET},
                "data": {KEYS_FIELD: base64.b64encode(KEYS.secret).decode()},
            },
        )

    @property
    def secret(self) -> Object:
        return self.api.objects[resources.SECRETS][f"{NAMESPACE}/{KEYS_SECRET}"]

    @property
    def is_rotating(self) -> bool:
        return len(self.secret["data"]) > 1

    def offer_key(self, key: bytes) -> None:
        """As `maglev rotate-key` does."""
        data = self.secret["data"] | {NEXT_FIELD: base64.b64encode(key).decode()}
        self.api.put(resources.SECRETS, self.secret | {"data": data})

    def apply(self) -> None:
        """Writes what has changed since the last time."""
        objects = {(kind, key_of(obj), obj["metadata"].get("uid")): obj for kind, obj in self._objects()}
        texts = {identity: repr(obj) for identity, obj in objects.items()}
        for kind, key, _ in self._applied.keys() - objects.keys():
            self.api.remove(kind, key)
        for identity, obj in objects.items():
            if texts[identity] != self._applied.get(identity):
                kind, key, _ = identity
                self.api.put(kind, self.api.objects[kind].get(key, {}) | obj)
        self._applied = texts

    def _objects(self) -> Iterator[tuple[Resource, Object]]:
        pool = {"addresses": VIP_RANGES, "externalBackendRanges": OUTSIDE_HOSTS}
        pool |= {"allowDirectDelivery": self.allows_direct_delivery}
        yield (
            resources.POOLS,
            {"metadata": {"name": "lab"}, "spec": pool | {"announcements": self.announcements}},
        )
        for name, spec in self.bgp_peers.items():
            yield resources.BGP_PEERS, {"metadata": {"name": name}, "spec": spec}
        for node in self._nodes:
            yield resources.NODES, _as_node(node)
            if node.has_agent_pod:
                yield resources.PODS, _as_agent_pod(node)
        for pod in list(self._pods):
            if not pod.gone:
                yield resources.PODS, pod.as_object()
        for service in list(self._services.values()):
            yield from service.objects()


def _as_node(node: Node) -> Object:
    excluded = {EXCLUDE_LABEL: ""} if node.withdrawal is Withdrawal.EXCLUDED else {}
    taints = [{"key": "node.kubernetes.io/out-of-service"}] * (node.withdrawal is Withdrawal.SHUTTING_DOWN)
    return {
        "metadata": {"name": node.name, "labels": node.labels | excluded},
        "spec": {"unschedulable": node.withdrawal is Withdrawal.CORDONED, "taints": taints},
        "status": {
            "addresses": [{"type": "InternalIP", "address": address} for address in node.internal_addresses],
            "conditions": [{"type": "Ready", "status": str(node.ready)}],
        },
    }


def _as_agent_pod(node: Node) -> Object:
    labels = dict(term.split("=") for term in AGENT_LABELS.split(","))
    return {
        "metadata": {"namespace": NAMESPACE, "name": f"agent-{node.name}", "labels": labels},
        "spec": {"nodeName": node.name},
    }
