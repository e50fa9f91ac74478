"""The `status` that the operator writes on each kind of resource."""

from enum import StrEnum
from typing import Literal

from pydantic import Field

from maglev.api.backendset import BackendState
from maglev.base.wire import WireModel

MAX_BACKENDS_IN_STATUS = 50
MAX_SESSIONS_IN_STATUS = 50


class SessionState(StrEnum):
    ESTABLISHED = "Established"
    CONNECTING = "Connecting"
    # The node cannot even try.
    FAILED = "Failed"
    # Only in a status: the node has not said.
    UNKNOWN = "Unknown"


class BfdState(StrEnum):
    """As in RFC 5880."""

    UP = "Up"
    INIT = "Init"
    DOWN = "Down"
    ADMIN_DOWN = "AdminDown"


class ConditionType(StrEnum):
    READY = "Ready"
    ACCEPTED = "Accepted"
    PROGRAMMED = "Programmed"
    ANNOUNCED = "Announced"
    BACKENDS_AVAILABLE = "BackendsAvailable"
    DEGRADED = "Degraded"
    ESTABLISHED = "Established"


class Condition(WireModel):
    type: str = Field(description="What the condition is about.")
    status: Literal["True", "False", "Unknown"] = Field(description="Whether it holds.")
    reason: str = Field(description="Why, in one word for programs.")
    message: str = Field("", description="The cause and the cure, for people.")
    observed_generation: int = Field(0, description="The generation of the spec that it describes.")
    last_transition_time: str = Field("", description="When `status` last changed.")


class NodeCounts(WireModel):
    programmed: int = Field(0, description="Nodes that forward by the newest backend set.")
    wanted: int = Field(0, description="Nodes that run an agent.")
    summary: str = Field("", description="Both numbers, as `programmed/wanted`.")
    mtu: int | None = Field(None, description="The largest packet that passes between all nodes, as probed.")


class BackendCounts(WireModel):
    active: int = Field(0, description="Backends that take new flows.")
    warming: int = Field(0, description="Backends that are about to take new flows.")
    draining: int = Field(0, description="Backends that only keep the flows they have.")
    down: int = Field(0, description="Backends that fail their health check or cannot be delivered to.")
    draining_connections: int = Field(0, description="Connections still open on draining backends.")


class BackendBalance(WireModel):
    address: str = Field(description="The backend's first address.")
    pod: str | None = Field(None, description="Its pod; absent for a host outside the cluster.")
    node: str | None = Field(None, description="The node that hosts the pod.")
    state: BackendState = Field(description="Whether it takes new flows.")
    slot_share: float = Field(0.0, description="Its fraction of the slots that take new flows.")
    connection_share: float = Field(0.0, description="Its fraction of the last minutes' connections.")
    byte_share: float = Field(0.0, description="Its fraction of the last minutes' bytes.")
    connections: int = Field(0, description="Connections delivered to it since it joined.")
    bytes: int = Field(0, description="Bytes of those connections.")
    open_connections: int = Field(0, description="Connections that it has now.")
    load: float | None = Field(None, description="With `balanceBy`: its signal, if it has a usable one.")
    factor: float | None = Field(None, description="With `balanceBy`: what its weight is multiplied by.")
    ramp: float | None = Field(
        None, description="In a slow start: the part of its weight that it has so far."
    )


class Balance(WireModel):
    backends: tuple[BackendBalance, ...] = Field(
        (), description=f"Each backend, or the {MAX_BACKENDS_IN_STATUS} with the most connections."
    )
    omitted_backends: int = Field(0, description="How many backends the list leaves out.")
    connections: int = Field(0, description="Connections delivered to all present backends.")
    bytes: int = Field(0, description="Bytes of those connections.")
    open_connections: int = Field(0, description="Connections open now.")
    max_oversubscription: float | None = Field(
        None,
        description="The busiest active backend's connections over its wanted share of them, "
        "since the shares last changed. 1 is perfect.",
    )
    last_change_moved: float | None = Field(
        None, description="The fraction of slots that the last change of the table moved."
    )


class NameState(StrEnum):
    SERVING = "Serving"
    DRAINED = "Drained"
    DOWN = "Down"
    REFUSED = "Refused"


class NameStatus(WireModel):
    name: str = Field(description="The name that the service asks for.")
    state: NameState = Field(description="What this site tells the name servers of it.")
    given_up: float = Field(0.0, description="The fraction of its answers that it leaves to others.")


class ServiceStatus(WireModel):
    addresses: tuple[str, ...] = Field((), description="The virtual addresses that the service holds.")
    observed_generation: int = Field(0, description="The generation of the spec that was last read.")
    conditions: tuple[Condition, ...] = Field(
        (), description="Accepted, Programmed, Announced, BackendsAvailable, Ready for all four, Degraded."
    )
    nodes: NodeCounts = Field(NodeCounts(), description="How many nodes forward for the service.")
    backends: BackendCounts = Field(BackendCounts(), description="How many backends are in each state.")
    balance: Balance = Field(Balance(), description="How traffic is spread, as the nodes counted it.")
    dns: NameStatus | None = Field(None, description="What became of `spec.dns`.")


class PoolStatus(WireModel):
    observed_generation: int = Field(0, description="The generation of the spec that was last read.")
    conditions: tuple[Condition, ...] = Field(
        (), description="Accepted: whether the spec is usable. Degraded: whether it overlaps another pool."
    )
    assigned: int = Field(0, description="Addresses that services hold.")
    available: int = Field(0, description="Addresses still free, counted up to 2^53.")
    services: int = Field(0, description="Services that hold an address of the pool.")


class NodeSession(WireModel):
    node: str = Field(description="The node's name.")
    state: SessionState = Field(description="Failed means that the node cannot even try.")
    routes: int = Field(0, description="Routes that the node announces to the router.")
    bfd: BfdState | None = Field(None, description="The state of BFD, if the peer has it.")
    message: str | None = Field(None, description="Why the session is not established.")


class PeerStatus(WireModel):
    observed_generation: int = Field(0, description="The generation of the spec that was last read.")
    conditions: tuple[Condition, ...] = Field(
        (), description="Accepted, and Established: whether every selected node has a session."
    )
    established: int = Field(0, description="Nodes that have a session.")
    wanted: int = Field(0, description="Nodes that are selected.")
    summary: str = Field("", description="Both numbers, as `established/wanted`.")
    sessions: tuple[NodeSession, ...] = Field(
        (), description=f"The first {MAX_SESSIONS_IN_STATUS} nodes, starting with those that have a fault."
    )


class SiteState(StrEnum):
    UP = "Up"
    # Nobody hears its reports, but its addresses answer, so its last report stands.
    SILENT = "Silent"
    DOWN = "Down"


class SiteStatus(WireModel):
    name: str = Field(description="The site's name.")
    state: SiteState = Field(description="Silent: it is not heard but answers, and its last report stands.")
    names: int = Field(0, description="Names in its last report.")
    same_zone: bool = Field(True, description="Whether it has the zone as this site has it.")
    message: str | None = Field(None, description="Why its report cannot be read.")


class ZoneStatus(WireModel):
    observed_generation: int = Field(0, description="The generation of the spec that was last read.")
    conditions: tuple[Condition, ...] = Field(
        (), description="Accepted. Ready: this site's name server answers. Degraded: a site needs attention."
    )
    site: str | None = Field(None, description="Which of the sites this cluster is.")
    names: int = Field(0, description="Names that this site serves.")
    summary: str = Field("", description="The sites that are heard, as `heard/all`.")
    sites: tuple[SiteStatus, ...] = Field((), description="Each site, as this site's name server sees it.")
