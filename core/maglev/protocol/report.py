"""What the operator and an agent tell each other in `POST /v1/report`."""

from enum import StrEnum

from maglev.api.status import BfdState, SessionState
from maglev.base.addresses import Family
from maglev.base.wire import WireModel
from maglev.protocol.roster import ClientLink


class Settlement(WireModel):
    """Lets an agent reset a TCP flow that nobody has claimed. Sent only while every ready node reports."""

    # Each ready node had delivered the claims for all flows that it held this long ago.
    age_seconds: float
    # The services, as "namespace/name", for which that does not hold: some node has another generation.
    unsettled: tuple[str, ...] = ()


class ReportRequest(WireModel):
    # The `cursor` of the last report read, to be told only of services that changed since.
    since: str | None = None
    settlement: Settlement | None = None
    # Whether the node may attach native XDP now (see `maglev.protocol.turns`).
    has_turn: bool = False
    # The nodes that may hold flows that they have not claimed. None leaves the last word standing.
    laggards: tuple[str, ...] | None = None


class HandshakeFault(StrEnum):
    # The pod answers with resets.
    REFUSED = "Refused"
    # It answers neither clients nor its own node.
    SILENT = "Silent"
    # It answers its node, so what is lost is the clients' packets or the replies to them.
    LOST = "Lost"


class Handshakes(WireModel):
    """The TCP handshakes of one backend at one frontend."""

    # The frontend's.
    address: str
    port: int
    answered: int = 0
    refused: int = 0
    unanswered: int = 0
    # Since the last that was answered.
    failures_in_a_row: int = 0
    # Set while those are many.
    fault: HandshakeFault | None = None


class BackendReport(WireModel):
    """Counted by the holder. Totals start again from 0 when a node reboots."""

    id: int
    connections: int = 0
    bytes: int = 0
    open_connections: int = 0
    # The verdict of `healthCheck`; None without a check, or before its first result.
    healthy: bool | None = None
    # Why the node delivers nothing to this backend.
    refused: str | None = None
    # Why the kernel routes its packets, although its service asks for Direct delivery.
    not_direct: str | None = None
    # Only for the frontends at which it has had any.
    handshakes: tuple[Handshakes, ...] = ()
    # For `balanceBy`: what it has lately reported to the health check.
    load: float | None = None


class Obstacle(WireModel):
    """Something outside Maglev that keeps a node from serving some of a service's clients."""

    # For the service's condition. The message is "cause: cure".
    reason: str
    message: str
    # Whether it holds back Ready. Otherwise the service is Degraded.
    stops_service: bool = False


class ServiceReport(WireModel):
    # `metadata.uid` and `metadata.generation` of the MaglevBackendSet that the node forwards by.
    uid: str
    generation: int
    # `maglev.tables.digest_of` its frontends.
    digest: str
    # Whether the flows held here are claimed, and counted, under this generation's tables.
    settled: bool = False
    # Why the newest generation is not programmed.
    error: str | None = None
    backends: tuple[BackendReport, ...] = ()
    obstacles: tuple[Obstacle, ...] = ()


class Attachment(WireModel):
    interface: str
    # "native", "tc" or "generic"; None if the program is not attached.
    mode: str | None
    # Why it is not native, or not attached.
    reason: str | None = None
    # The bridge that the interface is a port of.
    bridge: str | None = None


class SessionReport(WireModel):
    # The MaglevBGPPeer's name.
    peer: str
    state: SessionState
    # How many routes the router has been sent.
    routes: int = 0
    # The IP families that an established session can carry. An agent of version 0.1 does not say.
    families: tuple[Family, ...] | None = None
    # Why it is not established, or why some of its routes are not sent.
    error: str | None = None
    # None for a peer without BFD.
    bfd: BfdState | None = None


class NodeReport(WireModel):
    node: str
    version: str
    cursor: str
    # False if `services` holds only what changed since the request's cursor.
    complete: bool = True
    # By "namespace/name". None stands for a service that was removed.
    services: dict[str, ServiceReport | None]
    attachments: tuple[Attachment, ...] = ()
    # Why the node does not forward, with the cure. Empty when it does.
    problems: tuple[str, ...] = ()
    # What needs attention although the node forwards, with the cure.
    warnings: tuple[str, ...] = ()
    wants_turn: bool = False
    # The largest packet that reaches every other node. None on a lone node.
    path_mtu: int | None = None
    # All flows held this long ago have been claimed. None until that has been true once.
    claims_age_seconds: float | None = None
    # Nodes that do not answer this node's probes.
    unreachable_nodes: tuple[str, ...] = ()
    # One for each MaglevBGPPeer that selects the node.
    sessions: tuple[SessionReport, ...] = ()
    # How long the agent has been out of touch with the API server.
    stale_seconds: float = 0.0
    # Whether another node has shown a later view of the cluster, which this one is slow to get.
    is_behind: bool = False
    # See `maglev.protocol.features`.
    features: tuple[str, ...] = ()
    # The `id` of the key that the data plane uses, and then of any other that it accepts.
    key_ids: tuple[str, ...] = ()
    # The version of its pinned state. None until that is loaded, and during a migration.
    state_version: int | None = None
    # Of its uplinks.
    macs: tuple[str, ...] = ()
    subnets: tuple[str, ...] = ()
    links: tuple[ClientLink, ...] | None = None
    # The layer 2 addresses that it would announce but does not: each with the MAC of the host that has it, or
    # with None while it is asking.
    withheld: dict[str, str | None] = {}  # noqa: RUF012
