"""Objects as the controllers and kubelets, which do not run here, would write them."""

from collections.abc import Iterable, Mapping, Sequence

from maglev_kube.resources import NODES, PODS, Object
from tests.apiserver.harness.client import Client
from tests.apiserver.harness.server import NAMESPACE

AGENT_LABELS = {"app.kubernetes.io/name": "maglev", "app.kubernetes.io/component": "agent"}
HTTP_PORT = {"name": "http", "port": 80, "targetPort": 8080}


def add_node(client: Client, name: str, addresses: Iterable[str]) -> None:
    """A ready node with an agent pod."""
    client.create(NODES, {"metadata": {"name": name}})
    listed = [{"type": "InternalIP", "address": address} for address in addresses]
    client.patch(NODES, None, name, status={"addresses": listed})
    set_node_ready(client, name, ready=True)
    add_agent_pod(client, name)


def set_node_ready(client: Client, name: str, *, ready: bool) -> None:
    client.patch(NODES, None, name, status={"conditions": [{"type": "Ready", "status": str(ready)}]})


def add_agent_pod(client: Client, node: str) -> None:
    add_pod(client, NAMESPACE, f"agent-{node}", node, labels=AGENT_LABELS)


def add_pod(
    client: Client,
    namespace: str,
    name: str,
    node: str,
    address: str = "",
    labels: Mapping[str, str] | None = None,
    **spec: object,
) -> Object:
    metadata = {"namespace": namespace, "name": name, "labels": labels}
    spec |= {"nodeName": node, "containers": [{"name": "main", "image": "none"}]}
    pod = client.create(PODS, {"metadata": metadata, "spec": spec})
    if address:
        status = {"phase": "Running", "podIP": address, "podIPs": [{"ip": address}]}
        pod = client.patch(PODS, namespace, name, status=status)
    return pod


def endpoint_of(pod: Object, **conditions: bool) -> Object:
    reference = {field: pod["metadata"][field] for field in ("namespace", "name", "uid")}
    return {
        "addresses": [pod["status"]["podIP"]],
        "nodeName": pod["spec"]["nodeName"],
        "targetRef": {"kind": "Pod"} | reference,
        "conditions": {"ready": True} | conditions,
    }


def endpoint_slice(namespace: str, name: str, service: str, endpoints: Sequence[Object]) -> Object:
    return {
        "metadata": {"namespace": namespace, "name": name, "labels": {"kubernetes.io/service-name": service}},
        "addressType": "IPv4",
        "ports": [{"name": "http", "port": 8080}],
        "endpoints": endpoints,
    }


def make_editor(client, namespace, user="editor"):
    """No controller aggregates roles here, so the chart's two are bound directly."""
    for role in ("maglev-view", "maglev-edit"):
        client.create_any(
            {
                "apiVersion": "rbac.authorization.k8s.io/v1",
                "kind": "RoleBinding",
                "metadata": {"namespace": namespace, "name": role},
                "roleRef": {"apiGroup": "rbac.authorization.k8s.io", "kind": "ClusterRole", "name": role},
                "subjects": [{"kind": "User", "name": user}],
            }
        )
