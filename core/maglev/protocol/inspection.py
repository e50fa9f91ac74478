"""What the `maglev` command asks an agent, and the answers. They travel through `pods/exec`, or for a
tenant through a MaglevQuery and the operator.
"""

from typing import Annotated, Literal

from pydantic import Field, IPvAnyAddress, IPvAnyNetwork

from maglev.api.options import Protocol
from maglev.base.wire import WireModel
from maglev.protocol.report import NodeReport

# The list is built in the agent, within its memory limit.
MAX_FLOWS_LISTED = 10_000
MAX_FRONTENDS_EXPLAINED = 16

PortNumber = Annotated[int, Field(ge=0, le=65535)]


class FlowFilter(WireModel):
    """An absent field matches every flow."""

    clients: IPvAnyNetwork | None = None
    client_port: PortNumber | None = None
    address: IPvAnyAddress | None = None
    port: PortNumber | None = None
    protocol: Protocol | None = None


class FrontendName(WireModel):
    address: IPvAnyAddress
    port: PortNumber
    protocol: Protocol


class BackendName(WireModel):
    id: int
    # The pod's name, an outside host's address, or the id if the set no longer lists it.
    name: str
    node: str | None = None


class Flow(WireModel):
    client: str
    client_port: int
    address: str
    port: int
    protocol: Protocol
    backend: BackendName
    # The node that has the flow: the pod's, or with NAT forwarding the ingress node.
    holder: str
    state: Literal["opening", "open", "closing", "closed"]
    age_seconds: int
    idle_seconds: int
    # In hex: the slice of a QUIC connection's id by which it would be found at another address.
    quic_key: str | None = None


class TrafficQuestion(WireModel):
    kind: Literal["traffic"] = "traffic"
    # As "namespace/name", here and below.
    service: str


class BackendTraffic(WireModel):
    id: int
    connections: int = 0
    open_connections: int = 0
    connections_per_second: float = 0.0
    bytes_per_second: float = 0.0


class Traffic(WireModel):
    backends: tuple[BackendTraffic, ...] = ()


class ExplainQuestion(WireModel):
    kind: Literal["explain"] = "explain"
    service: str
    client: IPvAnyAddress
    client_port: PortNumber
    frontends: tuple[FrontendName, ...] = Field(max_length=MAX_FRONTENDS_EXPLAINED)
    # In hex: the connection id in the packet's short header.
    quic_id: Annotated[str, Field(pattern=r"^([0-9a-fA-F]{2}){1,20}$")] | None = None


class QuicLookup(WireModel):
    """What one node knows of a connection id."""

    backend: BackendName | None = None
    claimed_by: str | None = None
    # How much of the id is known: all of it, or at least more than the slice.
    is_whole: bool = False
    is_wide: bool = False
    # Whether several of this node's pods have connections with that much of it.
    is_shared: bool = False


class Lookup(WireModel):
    """What one node's loaded program finds for one flow."""

    served: bool
    slot: int | None = None
    owner: BackendName | None = None
    # The owner, or its stand-in while its node is down.
    chosen: BackendName | None = None
    tracked: BackendName | None = None
    claimed_by: str | None = None
    held: Flow | None = None
    quic: QuicLookup | None = None
    # With affinity: the pod of this node that the client had last, while it still gets its new connections.
    last_pod: BackendName | None = None


class Lookups(WireModel):
    # One for each of the question's frontends.
    lookups: tuple[Lookup, ...]


class FlowsQuestion(WireModel):
    kind: Literal["flows"] = "flows"
    service: str
    filter: FlowFilter = FlowFilter()
    backend: str | None = None
    limit: int = Field(ge=1, le=MAX_FLOWS_LISTED)


class Flows(WireModel):
    flows: tuple[Flow, ...] = ()
    # Including those past the limit.
    matched: int = 0


class DisconnectQuestion(WireModel):
    """The only one that changes anything: it ends the flows that match."""

    kind: Literal["disconnect"] = "disconnect"
    service: str
    filter: FlowFilter = FlowFilter()
    backend: str | None = None
    dry_run: bool = False


class Disconnected(WireModel):
    count: int


class CheckupQuestion(WireModel):
    kind: Literal["checkup"] = "checkup"


class Card(WireModel):
    name: str
    # For receiving.
    queues: int
    # Whether a UDP packet's source port helps to choose its queue. None if the driver does not say.
    hashes_udp_ports: bool | None = None


class Interface(WireModel):
    name: str
    mtu: int
    # As the kernel applies it: the larger of its own setting and that of `all`.
    rp_filter: int
    cards: tuple[Card, ...] = ()


class Path(WireModel):
    """The way from one node to another, as real packets found it."""

    node: str
    address: str
    # The largest packet that the data plane would send. None if the next hop is not known.
    mtu: int | None = None
    gre: bool = False
    gre_in_udp: bool = False
    # The largest packet that went there and back, if a small one did.
    largest: int | None = None
    agent_port_open: bool = False


class Trial(WireModel):
    """What became of a client's SYN that the node gave itself, for one of its own pods."""

    service: str
    backend: str
    vip: str
    client: str
    # The step that failed: the node did not pass it on, the pod said nothing, or the reply went wrong.
    failed: Literal["delivery", "pod", "reply"] | None = None
    # Where the reply left the node, and with which source.
    link: str | None = None
    source: str | None = None


class Checkup(WireModel):
    # Without its services, and without the warnings that `interceptions` and `paths` stand for.
    report: NodeReport
    kernel: str
    loaded: bool
    agent_port: int
    interfaces: tuple[Interface, ...] = ()
    # Which other programs take our packets, each as "cause: cure".
    interceptions: tuple[str, ...] = ()
    # Empty while the programs are not attached, since they are what hears the answers.
    paths: tuple[Path, ...] = ()
    # Whether a service has that as its `forwarding`.
    uses_gre: bool = False
    uses_gre_in_udp: bool = False
    # The filled fraction of each flow table.
    fill: dict[str, float] = Field(default_factory=dict)
    # Why a service is not programmed.
    errors: dict[str, str] = Field(default_factory=dict)
    # One for each IP family in which the node has a pod that takes TCP connections.
    trials: tuple[Trial, ...] = ()


INSPECT_PATH = "/v1/inspect"

ServiceQuestion = TrafficQuestion | ExplainQuestion | FlowsQuestion | DisconnectQuestion
Question = Annotated[ServiceQuestion | CheckupQuestion, Field(discriminator="kind")]
