"""The types of the fields that we read, which in a cluster the API server has already checked.

Kubernetes's own kinds may have any other field, since each release adds some.
"""

from typing import Annotated, Any

from pydantic import AfterValidator, ConfigDict, Field, StrictBool, StrictStr

from maglev.base.addresses import Family, canonical
from maglev.base.schema import ObjectName, PortNumber, SpecModel

# The length also makes pydantic refuse lone surrogates, which JSON can spell but nothing can print.
Text = Annotated[StrictStr, Field(max_length=1024)] | None
Address = Annotated[StrictStr, AfterValidator(canonical)]


class Shape(SpecModel):
    model_config = ConfigDict(extra="ignore")


class Owner(Shape):
    kind: Text = None


class Metadata(Shape):
    name: Text = None
    generate_name: Text = None
    namespace: Text = None
    uid: Text = None
    creation_timestamp: Text = None
    labels: dict[str, Any] = Field(default={})
    annotations: dict[str, Any] = Field(default={})
    owner_references: list[Owner] = Field(default=[])


class Object(Shape):
    metadata: Metadata


class OwnMetadata(Metadata):
    model_config = ConfigDict(extra="forbid")

    name: ObjectName | None = None
    namespace: Annotated[StrictStr, Field(pattern="^[-a-z0-9]*$")] | None = None
    deletion_grace_period_seconds: Any = None
    deletion_timestamp: Any = None
    finalizers: Any = None
    generation: Any = None
    managed_fields: Any = None
    owner_references: Any = None
    resource_version: Any = None
    self_link: Any = None


class OwnStatus(Shape):
    addresses: tuple[Address, ...] = ()


class OwnObject(SpecModel):
    """One of our kinds. Its spec is read by its model."""

    api_version: Text = None
    kind: StrictStr
    metadata: OwnMetadata
    spec: Any = None
    status: OwnStatus = OwnStatus()


class PortShape(Shape):
    name: Text = None
    protocol: Annotated[StrictStr, Field(pattern="^(TCP|UDP|SCTP)?$")] | None = None
    port: PortNumber


class Ip(Shape):
    ip: Address | None = None


class ServiceSpecShape(Shape):
    type: Text = None
    ports: tuple[PortShape, ...] = ()
    ip_families: tuple[Family, ...] = ()
    cluster_ip: Text = Field(default=None, alias="clusterIP")
    load_balancer_ip: Text = Field(default=None, alias="loadBalancerIP")
    load_balancer_source_ranges: tuple[StrictStr, ...] = Field(default=(), fail_fast=True)


class LoadBalancerStatus(Shape):
    ingress: tuple[Ip, ...] = ()


class ServiceStatusShape(Shape):
    load_balancer: LoadBalancerStatus | None = None


class Service(Object):
    spec: ServiceSpecShape | None = None
    status: ServiceStatusShape | None = None


class Conditions(Shape):
    ready: StrictBool | None = None
    serving: StrictBool | None = None
    terminating: StrictBool | None = None


class Reference(Shape):
    namespace: Text = None
    name: Text = None
    uid: Text = None


class OnNode(Shape):
    node_name: Text = None
    target_ref: Reference | None = None


class Endpoint(OnNode):
    addresses: tuple[StrictStr, ...]
    conditions: Conditions | None = None


class SlicePort(PortShape):
    port: PortNumber | None = None  # type: ignore[assignment]


class EndpointSlice(Object):
    ports: tuple[SlicePort, ...] = ()
    endpoints: tuple[Endpoint, ...] = ()


class SubsetAddress(OnNode):
    ip: Address


class Subset(Shape):
    addresses: tuple[SubsetAddress, ...] = ()
    not_ready_addresses: tuple[SubsetAddress, ...] = ()
    ports: tuple[PortShape, ...] = ()


class Endpoints(Object):
    subsets: tuple[Subset, ...] = ()


class PodStatus(Shape):
    pod_ip: Text = Field(default=None, alias="podIP")
    pod_ips: tuple[Ip, ...] = Field(default=(), alias="podIPs")


class PodShape(Object):
    spec: OnNode | None = None
    status: PodStatus | None = None


class NodeAddress(Shape):
    type: StrictStr
    address: StrictStr


class NodeStatus(Shape):
    addresses: tuple[NodeAddress, ...] = ()


class Node(Object):
    status: NodeStatus | None = None
