"""The ConfigMaps through which the operator tells its name servers, and the next leader, what to serve."""

import logging
from typing import Generic, TypeVar

from maglev.protocol.sites import NAME_SERVER, Packed
from maglev_kube.api import Api, Selection
from maglev_kube.informer import Informer
from maglev_kube.resources import CONFIG_MAPS, SERVICES, Object
from maglev_operator.runtime.ownership import reference_to
from maglev_operator.watch.cluster import WatchedCluster

logger = logging.getLogger(__name__)

P = TypeVar("P", bound=Packed)

LABELS = {"app.kubernetes.io/name": "maglev", "app.kubernetes.io/component": "dns"}


def chart_owned(cluster: WatchedCluster, namespace: str, name: str) -> Object | None:
    """Metadata by which an object goes with the chart's Service, in an uninstall or a rollback.

    None once that is gone. The operator outlives it by a moment, and what it wrote then would stay.
    """
    if (service := cluster.services.items.get(f"{namespace}/{NAME_SERVER}")) is None:
        return None
    owner = reference_to(SERVICES, NAME_SERVER, service["metadata"]["uid"])
    return {"namespace": namespace, "name": name, "labels": LABELS, "ownerReferences": [owner]}


class Document(Generic[P]):
    def __init__(self, api: Api, cluster: WatchedCluster, namespace: str, name: str, empty: P) -> None:
        selection = Selection(CONFIG_MAPS, namespace, fields=f"metadata.name={name}")
        self.watch = Informer(api, selection, lambda obj: obj)
        self._api, self._cluster = api, cluster
        self._namespace, self._name = namespace, name
        self._empty = empty
        # What it last held, which outlasts a deletion, and that packed.
        self._content, self._data = empty, empty.pack()

    @property
    def _stored(self) -> Object | None:
        return self.watch.items.get(f"{self._namespace}/{self._name}")

    def read(self) -> P:
        if (stored := self._stored) and stored.get("binaryData") != self._data:
            try:
                self._content, self._data = self._empty.unpack(stored), stored["binaryData"]
            except (KeyError, ValueError, OSError, EOFError):
                logger.warning("The ConfigMap %s cannot be read, and is written anew", self._name)
        return self._content

    async def write(self, content: P) -> None:
        """It is not made until there is something to say."""
        stored, metadata = self._stored, chart_owned(self._cluster, self._namespace, self._name)
        if metadata is None:
            return
        data = self._data if content == self._content else content.pack()
        obj = {"metadata": metadata, "binaryData": data}
        if stored is None and content != self._empty:
            self.watch.note_write(await self._api.create(CONFIG_MAPS, obj))
        elif stored and (stored.get("binaryData"), _owners(stored)) != (data, _owners(obj)):
            metadata["resourceVersion"] = stored["metadata"]["resourceVersion"]
            self.watch.note_write(await self._api.replace(CONFIG_MAPS, obj))
        self._content, self._data = content, data


def _owners(obj: Object) -> object:
    return obj["metadata"].get("ownerReferences")
