"""Finds other balancers' objects in a cluster. It only reads."""

import json
from http import HTTPStatus

from maglev_cli.importing.files import Documents
from maglev_cli.importing.kinds import CILIUM, METALLB, NOT_READ, READ
from maglev_cli.importing.kubevip.workloads import runs_kube_vip
from maglev_cli.live.cluster import LiveCluster
from maglev_kube.api import Api, ApiError, Selection
from maglev_kube.resources import CONFIG_MAPS, DAEMON_SETS, NAMESPACES, PODS, SERVICES, Object, Resource

# Only where the balancers are installed by default, since any tenant can make such a ConfigMap.
_CONFIG_MAPS = (
    ("metallb-system", "config"),
    ("metallb-system", "metallb"),
    ("metallb-system", "bgpextras"),
    ("kube-system", "kubevip"),
)


async def read_cluster(cluster: LiveCluster) -> Documents:
    api = cluster.api
    resources = [*await _installed(api, METALLB), *await _installed(api, CILIUM), NAMESPACES, SERVICES]
    selections = [Selection(resource) for resource in resources] + [
        Selection(CONFIG_MAPS, namespace, fields=f"metadata.name={name}") for namespace, name in _CONFIG_MAPS
    ]
    selections += [Selection(resource, "kube-system") for resource in (DAEMON_SETS, PODS)]
    return [
        ("", {"apiVersion": selection.resource.api_version, "kind": selection.resource.kind} | each)
        for selection in selections
        for each in await api.list(selection)
        if selection.resource not in (DAEMON_SETS, PODS) or _is_kube_vip(each)
    ]


def _is_kube_vip(workload: Object) -> bool:
    """A DaemonSet's pods are left out, since they repeat it. A static pod is owned by its Node."""
    if any(owner["kind"] == "DaemonSet" for owner in workload["metadata"].get("ownerReferences", ())):
        return False
    pod = workload["spec"].get("template", workload)["spec"]
    return any(runs_kube_vip(each.get("image", "")) for each in pod["containers"])


async def _installed(api: Api, group: str) -> list[Resource]:
    """Each kind once. One that is served only in an unknown version is listed too, to be refused by name."""
    served: dict[str, dict[str, Resource]] = {}
    for version in (each["version"] for each in (await _discover(api, group)).get("versions", ())):
        for entry in (await _discover(api, f"{group}/{version}")).get("resources", ()):
            kind, plural = entry["kind"], entry["name"]
            if (kind in READ or kind in NOT_READ) and "/" not in plural:
                served.setdefault(kind, {})[version] = Resource(group, version, plural, kind)
    chosen = []
    for kind, by_version in served.items():
        order = (*(READ[kind].versions if kind in READ else ()), *by_version)
        chosen.append(next(by_version[version] for version in order if version in by_version))
    return chosen


async def _discover(api: Api, path: str) -> Object:
    try:
        answer: Object = json.loads(await api.request("GET", f"/apis/{path}"))
    except ApiError as error:
        if error.status != HTTPStatus.NOT_FOUND:
            raise
        return {}
    return answer
