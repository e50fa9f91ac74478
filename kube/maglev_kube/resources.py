"""The kinds of object that we read or write, and how one is named."""

from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

# An object as the API server's JSON has it. The client's model classes are too slow.
Object = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Resource:
    group: str
    version: str
    plural: str
    kind: str

    @property
    def api_version(self) -> str:
        return f"{self.group}/{self.version}" if self.group else self.version

    def path(self, namespace: str | None = None, name: str | None = None, subresource: str = "") -> str:
        parts = ["/apis" if self.group else "/api", self.api_version]
        if namespace:
            parts += ["namespaces", quote(namespace, safe="")]
        parts += [self.plural, quote(name or "", safe=""), subresource]
        return "/".join(part for part in parts if part)


def key_of(obj: Object) -> str:
    """An object's "namespace/name", or its name alone if it is cluster-scoped."""
    metadata = obj["metadata"]
    name: str = metadata["name"]
    return f"{metadata['namespace']}/{name}" if metadata.get("namespace") else name


def version_of(obj: Object) -> int:
    """Versions of one resource are comparable integers; the API guarantees it since Kubernetes 1.35."""
    return int(obj["metadata"]["resourceVersion"])


def service_key_of(endpoint_slice: Object) -> str:
    metadata = endpoint_slice["metadata"]
    return f"{metadata['namespace']}/{metadata['labels'][SERVICE_NAME_LABEL]}"


OPERATOR_LEASE = "maglev-operator"
SERVICE_NAME_LABEL = "kubernetes.io/service-name"

CONFIG_MAPS = Resource("", "v1", "configmaps", "ConfigMap")
EVENTS = Resource("", "v1", "events", "Event")
NAMESPACES = Resource("", "v1", "namespaces", "Namespace")
NODES = Resource("", "v1", "nodes", "Node")
PODS = Resource("", "v1", "pods", "Pod")
SECRETS = Resource("", "v1", "secrets", "Secret")
SERVICES = Resource("", "v1", "services", "Service")
DAEMON_SETS = Resource("apps", "v1", "daemonsets", "DaemonSet")
DEPLOYMENTS = Resource("apps", "v1", "deployments", "Deployment")
ENDPOINT_SLICES = Resource("discovery.k8s.io", "v1", "endpointslices", "EndpointSlice")
LEASES = Resource("coordination.k8s.io", "v1", "leases", "Lease")
BACKEND_SETS = Resource("maglev.lb", "v1alpha1", "maglevbackendsets", "MaglevBackendSet")
BGP_PEERS = Resource("maglev.lb", "v1alpha1", "maglevbgppeers", "MaglevBGPPeer")
MAGLEV_SERVICES = Resource("maglev.lb", "v1alpha1", "maglevservices", "MaglevService")
POOLS = Resource("maglev.lb", "v1alpha1", "maglevpools", "MaglevPool")
QUERIES = Resource("maglev.lb", "v1alpha1", "maglevqueries", "MaglevQuery")
ZONES = Resource("maglev.lb", "v1alpha1", "maglevzones", "MaglevZone")
