"""The agent's figures, for its metrics."""

from dataclasses import dataclass, field

from maglev.protocol.report import Attachment, SessionReport
from maglev_agent.services.figures import FrontendFigures


@dataclass(frozen=True, slots=True)
class ServiceFigures:
    namespace: str
    name: str
    frontends: tuple[FrontendFigures, ...]
    # Of the backends on this node.
    open_connections: int


@dataclass(frozen=True, slots=True)
class Fill:
    entries: int
    capacity: int


@dataclass(frozen=True, slots=True)
class DataPlaneFigures:
    # Packets by "<verdict>_<reason>". The verdicts are pass, forward, reply, agent and drop;
    # names that begin with "event" are counted beside a verdict.
    outcomes: dict[str, int] = field(default_factory=dict)
    # What the slow path did, such as "reassembled" or "timed_out".
    slow_path: dict[str, int] = field(default_factory=dict)
    # By a name such as "tcp", "half_open", "tracking" or "claims".
    tables: dict[str, Fill] = field(default_factory=dict)
    slot_bytes: int = 0


@dataclass(frozen=True, slots=True)
class PeerFigures:
    count: int = 0
    unreachable: tuple[str, ...] = ()
    path_mtu: int | None = None
    path_warnings: tuple[str, ...] = ()
    is_behind: bool = False
    # Claims that other nodes have acknowledged and that still stand.
    claims_made: int = 0
    claims_age_seconds: float | None = None
    # Claims and datagrams that were forged, replayed or meant for another node.
    refused_messages: int = 0


@dataclass(frozen=True, slots=True)
class Statistics:
    data_plane: DataPlaneFigures = field(default_factory=DataPlaneFigures)
    peers: PeerFigures = field(default_factory=PeerFigures)
    services: tuple[ServiceFigures, ...] = ()
    failed_services: int = 0
    attachments: tuple[Attachment, ...] = ()
    sessions: tuple[SessionReport, ...] = ()
    layer2_addresses: int = 0
