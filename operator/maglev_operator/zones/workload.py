"""Starts the chart's name server when there is a zone, and puts it behind the zones' addresses."""

from collections.abc import Sequence

from maglev.api.service import ServiceSpec
from maglev.base.problems import Refused
from maglev.protocol.sites import DNS_PORT, NAME_SERVER, REPORTS_PORT
from maglev_kube.api import Api, Selection
from maglev_kube.informer import Informer
from maglev_kube.resources import DEPLOYMENTS, MAGLEV_SERVICES
from maglev_operator.settings import OperatorSettings
from maglev_operator.watch.cluster import WatchedCluster
from maglev_operator.watch.objects import parse_spec
from maglev_operator.zones.documents import LABELS, chart_owned

_PORTS = [{"port": DNS_PORT, "protocol": "UDP"}, {"port": DNS_PORT}, {"port": REPORTS_PORT}]


class Workload:
    def __init__(self, api: Api, settings: OperatorSettings, cluster: WatchedCluster) -> None:
        self.key = f"{settings.namespace}/{NAME_SERVER}"
        selection = Selection(DEPLOYMENTS, settings.namespace, fields=f"metadata.name={NAME_SERVER}")
        self.replicas: Informer[int] = Informer(api, selection, lambda obj: obj["spec"].get("replicas", 0))
        self._api = api
        self._settings = settings
        self._cluster = cluster

    async def bring_in_line(self, addresses: Sequence[str]) -> None:
        """With no address, nothing runs."""
        namespace, wanted = self._settings.namespace, self._settings.dns_replicas if addresses else 0
        # The operator may only scale it. To write a pod's spec here would be to own the nodes.
        if self.replicas.items.get(self.key, wanted) != wanted:
            metadata = {"namespace": namespace, "name": NAME_SERVER}
            scale = {"apiVersion": "autoscaling/v1", "kind": "Scale", "metadata": metadata}
            await self._api.patch(DEPLOYMENTS, scale | {"spec": {"replicas": wanted}}, "scale")

        services = self._cluster.maglev_services
        found = services.items.get(self.key)
        if not addresses:
            if found and LABELS.items() <= found.labels.items():
                await self._api.delete(MAGLEV_SERVICES, namespace, NAME_SERVER, found.uid)
            return
        spec = {"backends": [{"service": NAME_SERVER}], "addresses": list(addresses), "ports": _PORTS}
        if (owned := chart_owned(self._cluster, namespace, NAME_SERVER)) is None:
            return
        obj = {"metadata": owned, "spec": spec}
        if found is None:
            services.note_write(await self._api.create(MAGLEV_SERVICES, obj))
        elif _ours(parse_spec(found.spec)) != _ours(ServiceSpec.parse(spec)):
            services.note_write(await self._api.patch(MAGLEV_SERVICES, obj))


def _ours(spec: ServiceSpec | Refused) -> object:
    """The other fields, such as `forwarding`, are the administrator's to set."""
    return (spec.backends, spec.addresses, spec.ports) if isinstance(spec, ServiceSpec) else None
