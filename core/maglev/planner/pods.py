"""What Pods add to their endpoints: a weight and, offline, the proof that an endpoint is theirs."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from maglev.api.limits import MAX_WEIGHT
from maglev.base.addresses import routable
from maglev.planner.inputs import KubeObject

WEIGHT_LABEL = "maglev.lb/weight"


@dataclass(frozen=True, slots=True)
class Pod:
    name: str
    uid: str | None
    node: str | None
    addresses: frozenset[str]
    weight_label: str | None

    @property
    def weight(self) -> int | None:
        """None if the label cannot be read."""
        label = "1" if self.weight_label is None else self.weight_label
        return int(label) if label.isdecimal() and len(label) < 64 and int(label) <= MAX_WEIGHT else None


class PodIndex:
    def __init__(self, objects: Iterable[KubeObject]) -> None:
        self._by_name: dict[str, Pod] = {}
        self._by_address: dict[str, list[Pod]] = defaultdict(list)
        for each in objects:
            if (each.get("status") or {}).get("phase") in ("Succeeded", "Failed"):
                continue
            pod = _read(each)
            self._by_name[pod.name] = pod
            for address in pod.addresses:
                self._by_address[address].append(pod)

    def find(self, address: str, name: str | None, uid: str | None) -> Pod | None:
        """The pod that an endpoint stands for. What the endpoint or the pod leaves out is not compared."""
        if name is None:
            return min(self._by_address.get(address, ()), key=lambda pod: pod.name, default=None)
        pod = self._by_name.get(name)
        if (
            pod is None
            or (uid and pod.uid and uid != pod.uid)
            or (pod.addresses and address not in pod.addresses)
        ):
            return None
        return pod


def trimmed_pod(pod: KubeObject) -> dict[str, Any]:
    """All that the planner reads of it, in the API's own shape."""
    parts = {
        "metadata": ("namespace", "name", "uid", "labels"),
        "spec": ("nodeName",),
        "status": ("phase", "podIP", "podIPs"),
    }
    return {
        part: {it: pod[part][it] for it in names if it in pod.get(part, ())} for part, names in parts.items()
    }


def _read(pod: KubeObject) -> Pod:
    metadata, status = pod["metadata"], pod.get("status") or {}
    addresses = set()
    for text in (status.get("podIP"), *(entry.get("ip") for entry in status.get("podIPs") or ())):
        with suppress(ValueError):
            addresses.add(routable(text or ""))
    return Pod(
        name=metadata["name"],
        uid=metadata.get("uid"),
        node=(pod.get("spec") or {}).get("nodeName"),
        addresses=frozenset(addresses),
        weight_label=(metadata.get("labels") or {}).get(WEIGHT_LABEL),
    )
