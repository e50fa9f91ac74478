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
class Statistics:
    # Packets by "<verdict>_<reason>". The verdicts are pass, forward, reply, agent and drop;
    # names that begin with "event" are counted beside a verdict.
    outcomes: dict[str, int] = field(default_factory=dict)
    # "tcp", "udp", "half_open", "brief", "tracking" and "claims".
    tables: dict[str, Fill] = field(default_factory=dict)
    services: tuple[ServiceFigures, ...] = ()
    attachments: tuple[Attachment, ...] = ()
    table_bytes: int = 0
    failed_services: int = 0
    peers: int = 0
    unreachable_peers: int = 0
    # Claims that other nodes have acknowledged and that still stand.
    claims_held_by_peers: int = 0
    claims_age_seconds: float | None = None
    # What the slow path did, such as "reassembled" or "timed_out".
    slow_path: dict[str, int] = field(default_factory=dict)
    # Claims and datagrams that were forged, replayed or meant for another node.
    refused_messages: int = 0
    sessions: tuple[SessionReport, ...] = ()
    layer2_addresses: int = 0
