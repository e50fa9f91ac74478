"""What the operator publishes for one MaglevService: the spec of a MaglevBackendSet."""

from enum import StrEnum
from typing import Any

from pydantic import Field

from maglev.api.limits import MAX_RING_SIZE
from maglev.api.options import (
    Algorithm,
    DeliveryMode,
    Forwarding,
    HashOn,
    LoadSignal,
    Locality,
    Protocol,
    Tracking,
    TrafficPolicy,
)
from maglev.base.spans import span_text
from maglev.base.wire import WireModel

# On a backend set: the spec that it was made of. It goes on serving if an edit is refused.
ACCEPTED_SPEC_ANNOTATION = "maglev.lb/accepted-spec"


class BackendState(StrEnum):
    ACTIVE = "Active"
    WARMING = "Warming"
    DRAINING = "Draining"
    DOWN = "Down"


class QuicSlice(WireModel):
    """The bytes of a server's connection id by which a connection is found under a later id."""

    id_offset: int = 0
    id_length: int = 4


class Port(WireModel):
    port: int = Field(description="The port that clients connect to.")
    protocol: Protocol = Field(description="TCP or UDP.")
    idle_timeout_seconds: int = Field(description="How long a silent flow is kept.")
    end_port: int | None = Field(default=None, description="The last port of a range that begins at `port`.")
    quic: QuicSlice | None = Field(default=None, description="Set if QUIC connections are followed.")

    @property
    def numbers(self) -> range:
        return range(self.port, (self.end_port or self.port) + 1)

    @property
    def label(self) -> str:
        return f"{self.protocol}/{span_text(self.port, self.end_port)}"


class Group(WireModel):
    """One entry of the MaglevService's `backends`."""

    name: str = Field(description="The Service's name, or the outside host's address.")
    weight: int | None = Field(default=None, description="Absent when only the backends' own weights count.")
    priority: int = Field(default=0, description="0 is preferred.")


class Backend(WireModel):
    id: int = Field(
        description="Names the backend in the tunnel header. Unique in its set, never 0, and the"
        " same for a pod's life."
    )
    addresses: tuple[str, ...] = Field(description="At most one for each IP family, in canonical form.")
    ports: tuple[int, ...] = Field(
        description="The target port for each of the set's `ports`; 0 where it does not serve that one."
        " For a range, its first port."
    )
    node: str | None = Field(default=None, description="The holder. Absent for a host outside the cluster.")
    pod: str | None = Field(default=None, description="The pod's name.")
    uid: str | None = Field(default=None, description="The pod's UID, to which its flows are bound.")
    groups: tuple[int, ...] = Field(
        default=(0,),
        description="Indexes into the set's `groups`; absent means [0]. Empty for a pod that left"
        " its Services but still holds flows.",
    )
    weight: int = Field(default=1, description="Its weight within its groups; absent means 1.")
    state: BackendState = Field(default=BackendState.ACTIVE, description="Absent means Active.")
    factor: float = Field(default=1.0, description="Multiplies its weight, by `balanceBy`; absent means 1.")
    ramp: float = Field(default=1.0, description="Multiplies its weight in a slow start; absent means 1.")
    ramp_since: int | None = Field(default=None, description="When its slow start began, in Unix time.")


class HealthCheck(WireModel):
    type: str
    # None probes each backend's first TCP target port.
    port: int | None = None
    path: str = "/"
    host: str | None = None
    interval_seconds: int = 1
    timeout_seconds: int = 1
    unhealthy_threshold: int = 3
    healthy_threshold: int = 2


class BalanceBy(WireModel):
    signal: LoadSignal
    # Only for Reported.
    header: str | None = None


class RingSize(WireModel):
    min_size: int = 1024
    max_size: int = MAX_RING_SIZE


class Anchor(WireModel):
    """AnchorHash's state for one weighted group, or for all unweighted groups together."""

    cohort: str = Field(default="", description="The weighted group's name, or empty.")
    owners: tuple[int, ...] = Field(
        default=(), description="The backend id in each bucket that was ever used; 0 if it is removed."
    )
    removed: tuple[int, ...] = Field(default=(), description="The removed buckets. The last is reused first.")


class BackendSet(WireModel):
    """Every address serves every port: each such pair is a frontend. Options are the MaglevService's."""

    addresses: tuple[str, ...] = Field(description="The virtual IPs.")
    ports: tuple[Port, ...] = Field(description="The ports that each address serves.")
    groups: tuple[Group, ...] = Field(default=(), description="The MaglevService's `backends`.")
    backends: tuple[Backend, ...] = Field(default=(), description="Every pod or host that may hold a flow.")
    algorithm: Algorithm = Algorithm.MAGLEV
    table_size: int = 65537
    hash_on: HashOn = HashOn.FLOW
    connection_tracking: Tracking = Tracking.JUST_ENOUGH
    forwarding: Forwarding = Forwarding.AUTO
    delivery: DeliveryMode | None = None
    external_traffic_policy: TrafficPolicy = TrafficPolicy.CLUSTER
    source_ranges: tuple[str, ...] = Field(
        default=(),
        description="The clients that are admitted: sourceRanges less deniedSourceRanges. Empty admits all.",
    )
    health_check: HealthCheck | None = None
    ring_hash: RingSize = RingSize()
    anchors: tuple[Anchor, ...] = ()
    slow_start_seconds: int | None = None
    balance_by: BalanceBy | None = None
    affinity_seconds: int | None = None
    locality: Locality | None = None
    drain_seconds: int | None = None

    @property
    def has_outside_host(self) -> bool:
        return any(backend.node is None for backend in self.backends)

    def quic_at(self, port: int, protocol: Protocol) -> QuicSlice | None:
        """A single port wins over a range."""
        serving = (each for each in self.ports if each.protocol is protocol and port in each.numbers)
        narrowest = min(serving, key=lambda each: len(each.numbers), default=None)
        return narrowest.quic if narrowest else None

    def as_spec(self) -> dict[str, Any]:
        """The form to publish. Backends leave out their defaults, so that thousands fit in one object."""
        # Agents of 0.1.0 do not know Auto, and take no `forwarding` for GRE.
        brief = {"backends", "forwarding"}
        spec = self.model_dump(mode="json", exclude_none=True, exclude=brief)
        return spec | {"backends": []} | self.model_dump(mode="json", exclude_defaults=True, include=brief)
