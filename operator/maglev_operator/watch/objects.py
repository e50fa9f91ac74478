"""What the operator keeps of each object that it watches: little, so that a large cluster fits in memory."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from maglev.api.backendset import ACCEPTED_SPEC_ANNOTATION, BackendSet
from maglev.api.bgp import PeerSpec
from maglev.api.limits import MAX_FRONTENDS
from maglev.api.pool import PoolSpec
from maglev.api.service import ServiceSpec
from maglev.api.status import PeerStatus, PoolStatus, ServiceStatus
from maglev.base.addresses import canonical
from maglev.base.problems import Problem, Refused
from maglev.base.schema import SpecModel
from maglev_kube.resources import MAGLEV_SERVICES, SERVICE_NAME_LABEL, SERVICES, Object, key_of
from maglev_operator.runtime.held import noted_addresses
from maglev_operator.runtime.ownership import controller_of, is_managed

AUTOSCALER_TAINT = "ToBeDeletedByClusterAutoscaler"
SHUTDOWN_TAINTS = {"node.kubernetes.io/out-of-service", "node.cloudprovider.kubernetes.io/shutdown"}
# All that a kubelet shows of a graceful shutdown, in its Ready condition.
SHUTDOWN_MESSAGE = "node is shutting down"

Model = TypeVar("Model", bound=BaseModel)
Spec = TypeVar("Spec", bound=SpecModel)


@dataclass(frozen=True, slots=True)
class WatchedService:
    version: str
    key: str
    uid: str
    generation: int
    created: str
    # In the form that `parse_spec` reads.
    spec: str
    status: ServiceStatus
    # The UID of the LoadBalancer Service that it stands for.
    owner_uid: str | None
    # As its annotation has them.
    noted_addresses: tuple[str, ...] = ()
    # Whether the operator made it. A restore may have taken its owner away.
    is_managed: bool = False
    labels: Mapping[str, str] = field(default_factory=dict)

    @property
    def namespace(self) -> str:
        return self.key.partition("/")[0]

    @property
    def name(self) -> str:
        return self.key.partition("/")[2]


@dataclass(frozen=True, slots=True)
class PublishedSet:
    version: str
    uid: str
    generation: int
    created: str
    owner_uid: str | None
    # None if it was edited into something unreadable.
    spec: BackendSet | None
    accepted_spec: str | None
    # The UIDs of its other owners, which wait for its addresses.
    waiting_uids: frozenset[str] = frozenset()

    @property
    def accepted(self) -> ServiceSpec | None:
        spec = parse_spec(self.accepted_spec) if self.accepted_spec else None
        return spec if isinstance(spec, ServiceSpec) else None


@dataclass(frozen=True, slots=True)
class WatchedPool:
    version: str
    uid: str
    generation: int
    spec: PoolSpec | Refused
    status: PoolStatus


@dataclass(frozen=True, slots=True)
class WatchedPeer:
    version: str
    uid: str
    generation: int
    spec: PeerSpec | Refused
    status: PeerStatus


@dataclass(frozen=True, slots=True)
class WatchedNode:
    name: str
    addresses: tuple[str, ...]
    ready: bool
    labels: dict[str, str]
    unschedulable: bool
    shutting_down: bool = False


def is_same_spec(
    old: WatchedService | WatchedPool | WatchedPeer | None,
    new: WatchedService | WatchedPool | WatchedPeer | None,
) -> bool:
    """The generation alone does not tell: after a restore of etcd, one is given out twice."""
    if old is None or new is None or (old.uid, old.generation) != (new.uid, new.generation):
        return False
    return old.spec == new.spec or (isinstance(old.spec, Refused) and isinstance(new.spec, Refused))


@lru_cache(maxsize=2 * MAX_FRONTENDS)
def parse_spec(text: str) -> ServiceSpec | Refused:
    try:
        return ServiceSpec.parse(json.loads(text))
    except Refused as refusal:
        return refusal.with_traceback(None)
    except ValueError:
        return Refused(Problem("InvalidSpec", "is not JSON", "spec"))


def maglev_service(obj: Object) -> WatchedService | None:
    metadata = obj["metadata"]
    if metadata.get("deletionTimestamp"):
        return None
    return WatchedService(
        version=metadata["resourceVersion"],
        key=key_of(obj),
        uid=metadata["uid"],
        generation=metadata["generation"],
        created=metadata["creationTimestamp"],
        spec=json.dumps(obj.get("spec") or {}, sort_keys=True, separators=(",", ":")),
        status=_readable(ServiceStatus, obj.get("status")) or ServiceStatus(),
        owner_uid=controller_of(obj, SERVICES),
        noted_addresses=noted_addresses(obj),
        is_managed=is_managed(obj),
        labels=labels(obj),
    )


def published_set(obj: Object) -> PublishedSet:
    metadata = obj["metadata"]
    return PublishedSet(
        version=metadata["resourceVersion"],
        uid=metadata["uid"],
        generation=metadata["generation"],
        created=metadata["creationTimestamp"],
        owner_uid=controller_of(obj, MAGLEV_SERVICES),
        spec=_readable(BackendSet, obj.get("spec")),
        accepted_spec=(metadata.get("annotations") or {}).get(ACCEPTED_SPEC_ANNOTATION),
        waiting_uids=frozenset(
            each["uid"] for each in metadata.get("ownerReferences") or () if not each.get("controller")
        ),
    )


def pool(obj: Object) -> WatchedPool:
    metadata, spec = obj["metadata"], _spec_or_refusal(PoolSpec, obj)
    status = _readable(PoolStatus, obj.get("status")) or PoolStatus()
    return WatchedPool(metadata["resourceVersion"], metadata["uid"], metadata["generation"], spec, status)


def bgp_peer(obj: Object) -> WatchedPeer:
    metadata, spec = obj["metadata"], _spec_or_refusal(PeerSpec, obj)
    status = _readable(PeerStatus, obj.get("status")) or PeerStatus()
    return WatchedPeer(metadata["resourceVersion"], metadata["uid"], metadata["generation"], spec, status)


def node(obj: Object) -> WatchedNode:
    spec, status = obj.get("spec") or {}, obj.get("status") or {}
    taints = {taint["key"] for taint in spec.get("taints") or ()}
    messages = (c.get("message", "") for c in status.get("conditions") or () if c["type"] == "Ready")
    listed = status.get("addresses") or ()
    internal = [entry["address"] for entry in listed if entry["type"] == "InternalIP"]
    external = [entry["address"] for entry in listed if entry["type"] == "ExternalIP"]
    return WatchedNode(
        name=obj["metadata"]["name"],
        addresses=tuple(canonical(address) for address in internal or external),
        ready=any(c["type"] == "Ready" and c["status"] == "True" for c in status.get("conditions") or ()),
        labels=labels(obj),
        unschedulable=bool(spec.get("unschedulable")) or AUTOSCALER_TAINT in taints,
        shutting_down=bool(taints & SHUTDOWN_TAINTS) or any(SHUTDOWN_MESSAGE in each for each in messages),
    )


def labels(obj: Object) -> dict[str, str]:
    return obj["metadata"].get("labels") or {}


def node_of_pod(obj: Object) -> str | None:
    name: str | None = obj["spec"].get("nodeName")
    return name


def service(obj: Object) -> Object:
    metadata = {name: value for name, value in obj["metadata"].items() if name != "managedFields"}
    (metadata.get("annotations") or {}).pop("kubectl.kubernetes.io/last-applied-configuration", None)
    return {"metadata": metadata, "spec": obj["spec"], "status": obj.get("status") or {}}


def endpoint_slice(obj: Object) -> Object | None:
    if SERVICE_NAME_LABEL not in labels(obj):
        return None
    metadata = _only(
        obj["metadata"], "namespace", "name", "uid", "resourceVersion", "labels", "ownerReferences"
    )
    return {"metadata": metadata} | _only(obj, "addressType", "ports", "endpoints")


def _only(obj: Object, *names: str) -> Object:
    return {name: obj[name] for name in names if name in obj}


def _spec_or_refusal(model: type[Spec], obj: Object) -> Spec | Refused:
    try:
        return model.parse(obj.get("spec") or {})
    except Refused as refusal:
        return refusal


def _readable(model: type[Model], data: object) -> Model | None:
    try:
        return model.model_validate(data)
    except ValidationError:
        return None
