"""The spec of a MaglevService. Each CEL rule has a twin in Python, for files and annotations."""

from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    ConfigDict,
    Field,
    PlainValidator,
    StrictBool,
    StrictInt,
    StrictStr,
    WithJsonSchema,
    model_validator,
)

from maglev.api import limits
from maglev.api.naming import DnsSpec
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
from maglev.base.addresses import Family, family_of
from maglev.base.primes import is_prime, next_prime
from maglev.base.schema import (
    Cidr,
    FieldError,
    ObjectName,
    PortNumber,
    RoutableAddress,
    SpecModel,
    UnicastAddress,
    cel,
    check_distinct,
)
from maglev.base.spans import first_common

_ONE_KIND = "set either service or address"
_RING_BOUNDS = "minSize must not exceed maxSize"
_ALL_WEIGHTS = "set a weight on every entry or on none"
_PORTS_NEEDED = "ports is required when no backend is a Service"
_HASHING = "needs a hashing algorithm: Maglev, RingHash, Rendezvous or AnchorHash"
_CLIENT_IP, _AFFINITY = f"hashOn ClientIP {_HASHING}", f"affinity {_HASHING}"
_L2 = "L2 forwarding needs a hashing algorithm, because a frame cannot name the backend that was chosen"
_IPIP = "IPIP is for outside hosts only, because its header cannot name a pod: use Auto"
_DIRECT = "Direct delivery bypasses conntrack, which NAT forwarding needs"
_OUTSIDE_PORT = (
    "outside hosts receive packets unchanged, so servicePort must equal port unless forwarding is NAT"
)
_RANGE_BOUNDS = "endPort must not be below port"
_RANGE_TARGET = "a range reaches the port that was dialled, so it takes no servicePort"
_RANGES_APART = "ranges of one protocol must not overlap"
_FAMILIES = "ipFamilies must include the family of every address"
_HEADER = "header is for the signal Reported"
_REPORTED = "the signal Reported is read from the reply to a healthCheck of type HTTP or HTTPS: add one"
_WHOLE_BUCKETS = "AnchorHash has only whole weights, so it takes neither slowStartSeconds nor balanceBy"
_QUIC_UDP = "quic is for a port with protocol UDP"
_QUIC_SLICE = f"idOffset and idLength must add up to at most {limits.MAX_QUIC_ID_BYTES}, the longest id"
_QUIC_HOLDER = (
    "quic needs the pod's own node to hold its flows, so it takes no NAT forwarding or outside host"
)

_PER_FLOW = f"self.algorithm in {[each.value for each in Algorithm if each.chooses_per_flow]}"
# For more ports the rule would cost too much, and the operator alone refuses an overlap.
_NO_OVERLAP = (
    "size(self) > 100 || self.all(a, !has(a.endPort) || self.all(b, !has(b.endPort)"
    " || a.protocol != b.protocol || b.port <= a.port || b.port > a.endPort))"
)
_SMALL_PRIMES = [number for number in range(round(limits.MAX_TABLE_SIZE**0.5)) if is_prime(number)]


def _check_prime(size: int) -> int:
    if not is_prime(size):
        raise ValueError(f"{size} is not a prime; the next one is {next_prime(size)}")
    return size


def _check_service_port(value: object) -> int | str:
    if isinstance(value, str) and 0 < len(value) <= 63:
        return value
    if type(value) is int and 0 < value < 2**16:
        return value
    raise ValueError("must be the name or the number (1 to 65535) of one of the Service's ports")


ServicePort = Annotated[
    int | str,
    PlainValidator(_check_service_port),
    WithJsonSchema(
        {"x-kubernetes-int-or-string": True, "minimum": 1, "maximum": 65_535, "minLength": 1, "maxLength": 63}
    ),
]
ServiceName = Annotated[StrictStr, Field(max_length=63, pattern=r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?$")]
Seconds = Annotated[StrictInt, Field(ge=1, le=3600)]
Threshold = Annotated[StrictInt, Field(ge=1, le=100)]
TableSize = Annotated[StrictInt, Field(ge=2, le=limits.MAX_TABLE_SIZE), AfterValidator(_check_prime)]
DeniedRanges = Annotated[tuple[Cidr, ...], Field(max_length=limits.MAX_SOURCE_RANGES_PER_SERVICE)]
RingPoints = Annotated[StrictInt, Field(ge=1, le=limits.MAX_RING_SIZE)]


class BackendEntry(SpecModel):
    model_config = ConfigDict(json_schema_extra=cel(("has(self.service) != has(self.address)", _ONE_KIND)))

    service: ServiceName | None = Field(default=None, description="A Service in this namespace.")
    address: RoutableAddress | None = Field(
        default=None, description="A host outside the cluster, within the pool's externalBackendRanges."
    )
    weight: Annotated[StrictInt, Field(ge=0, le=limits.MAX_WEIGHT)] | None = Field(
        default=None,
        description="This entry's share of new connections, split among its pods. Set it on every entry or on"
        " none. 0 drains the entry. One with no active pod gives its share to the others.",
    )
    priority: StrictInt = Field(
        default=0,
        ge=0,
        le=127,
        description="0 is preferred. A higher number is used only while no lower one has an active backend.",
    )

    @model_validator(mode="after")
    def _check_one_kind(self) -> Self:
        if (self.service is None) == (self.address is None):
            raise ValueError(_ONE_KIND)
        return self

    @property
    def name(self) -> str:
        return self.service or self.address or ""


class QuicSpec(SpecModel):
    model_config = ConfigDict(
        json_schema_extra=cel((f"self.idOffset + self.idLength <= {limits.MAX_QUIC_ID_BYTES}", _QUIC_SLICE))
    )

    id_offset: StrictInt = Field(
        default=0,
        ge=0,
        le=limits.MAX_QUIC_ID_BYTES - 1,
        description="The first byte of the slice: the part that a server keeps in all of a connection's ids.",
    )
    id_length: StrictInt = Field(
        default=4, ge=1, le=limits.MAX_QUIC_KEY_BYTES, description="The number of bytes in the slice."
    )

    @model_validator(mode="after")
    def _check_slice(self) -> Self:
        if self.id_offset + self.id_length > limits.MAX_QUIC_ID_BYTES:
            raise FieldError("idOffset", _QUIC_SLICE)
        return self


class PortSpec(SpecModel):
    model_config = ConfigDict(
        json_schema_extra=cel(
            ("!has(self.endPort) || self.endPort >= self.port", _RANGE_BOUNDS),
            ("!has(self.endPort) || !has(self.servicePort)", _RANGE_TARGET),
            ("!has(self.quic) || self.protocol == 'UDP'", _QUIC_UDP),
        )
    )

    port: PortNumber = Field(description="The port that clients connect to, or the first of a range.")
    end_port: PortNumber | None = Field(
        default=None,
        description="The last port of a range. Backends get each packet on the port that was dialled.",
    )
    protocol: Protocol = Field(default=Protocol.TCP, description="TCP or UDP.")
    service_port: ServicePort | None = Field(
        default=None, description="The name or number of the backend Services' port. Defaults to `port`."
    )
    idle_timeout_seconds: Annotated[StrictInt, Field(ge=1, le=limits.MAX_IDLE_TIMEOUT_SECONDS)] | None = (
        Field(
            default=None,
            description="How long a silent flow is kept. Defaults to 7800 for TCP, 30 for UDP port 53,"
            " else 300.",
        )
    )

    quic: QuicSpec | None = Field(
        default=None,
        description="Keeps a QUIC connection on its pod when the client's address or port changes.",
    )

    @model_validator(mode="after")
    def _check_quic(self) -> Self:
        if self.quic and self.protocol is not Protocol.UDP:
            raise FieldError("quic", _QUIC_UDP)
        return self

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.end_port and self.end_port < self.port:
            raise FieldError("endPort", _RANGE_BOUNDS)
        if self.end_port and self.service_port:
            raise FieldError("servicePort", _RANGE_TARGET)
        return self


class HealthCheckSpec(SpecModel):
    type: Literal["TCP", "HTTP", "HTTPS"] = Field(
        description="TCP passes when it connects. HTTP and HTTPS pass on a status from 200 to 399."
    )
    port: PortNumber | None = Field(
        default=None, description="The backend's port to probe. Defaults to its first TCP target port."
    )
    path: StrictStr = Field(
        default="/", max_length=1024, pattern=r"^/[!-~]*$", description="The path to request."
    )
    host: Annotated[StrictStr, Field(max_length=260, pattern=r"^[-A-Za-z0-9._:\[\]]+$")] | None = Field(
        default=None, description="The Host header. Defaults to the backend's address."
    )
    interval_seconds: Seconds = Field(default=1, description="The time between probes.")
    timeout_seconds: Seconds = Field(default=1, description="How long a probe may take.")
    unhealthy_threshold: Threshold = Field(
        default=3, description="Failures in a row that take a backend out."
    )
    healthy_threshold: Threshold = Field(default=2, description="Successes in a row that bring it back.")


class BalanceBySpec(SpecModel):
    model_config = ConfigDict(
        json_schema_extra=cel(("!has(self.header) || self.signal == 'Reported'", _HEADER))
    )

    signal: LoadSignal = Field(
        description="Connections evens out open connections. Reported evens out a number that each backend"
        " gives in its reply to the health check."
    )
    header: Annotated[StrictStr, Field(max_length=128, pattern=r"^[-A-Za-z0-9_.]+$")] | None = Field(
        default=None, description="The header that has the number. Higher means busier. Defaults to X-Load."
    )

    @model_validator(mode="after")
    def _check_header(self) -> Self:
        if self.header and self.signal is not LoadSignal.REPORTED:
            raise FieldError("header", _HEADER)
        return self


class AffinitySpec(SpecModel):
    timeout_seconds: StrictInt = Field(
        default=10_800,
        ge=1,
        le=limits.MAX_AFFINITY_SECONDS,
        description="A client that has been silent for this long is balanced afresh.",
    )


class RingSpec(SpecModel):
    model_config = ConfigDict(json_schema_extra=cel(("self.minSize <= self.maxSize", _RING_BOUNDS)))

    min_size: RingPoints = Field(default=1024, description="Points are doubled until the ring has this many.")
    max_size: RingPoints = Field(
        default=limits.MAX_RING_SIZE, description="Points are halved until the ring has at most this many."
    )

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        if self.min_size > self.max_size:
            raise FieldError("minSize", _RING_BOUNDS)
        return self


def _forwards_by(mode: Forwarding) -> str:
    return f"(has(self.forwarding) && self.forwarding == '{mode}')"


class ServiceSpec(SpecModel):
    """The addresses and ports to serve, and the backends that serve them."""

    model_config = ConfigDict(
        json_schema_extra=cel(
            (
                "self.backends.exists(b, has(b.service)) || has(self.ports) && size(self.ports) > 0",
                _PORTS_NEEDED,
            ),
            (f"!({_PER_FLOW}) || self.hashOn != 'ClientIP'", _CLIENT_IP),
            (f"!({_PER_FLOW}) || !has(self.affinity)", _AFFINITY),
            (f"!({_PER_FLOW}) || !{_forwards_by(Forwarding.L2)}", _L2),
            (f"!{_forwards_by(Forwarding.IPIP)} || self.backends.all(b, has(b.address))", _IPIP),
            (f"!{_forwards_by(Forwarding.NAT)} || !has(self.delivery) || self.delivery != 'Direct'", _DIRECT),
            (
                f"{_forwards_by(Forwarding.NAT)} || !has(self.ports)"
                " || !self.backends.exists(b, has(b.address))"
                " || self.ports.all(p, !has(p.servicePort) || type(p.servicePort) == string"
                " || p.servicePort == p.port)",
                _OUTSIDE_PORT,
            ),
            (
                "!has(self.addresses) || !has(self.ipFamilies) || size(self.ipFamilies) == 0"
                " || self.addresses.all(a, (a.contains(':') ? 'IPv6' : 'IPv4') in self.ipFamilies)",
                _FAMILIES,
            ),
            (
                "!has(self.balanceBy) || self.balanceBy.signal != 'Reported'"
                " || has(self.healthCheck) && self.healthCheck.type != 'TCP'",
                _REPORTED,
            ),
            (
                "self.algorithm != 'AnchorHash'"
                " || !has(self.balanceBy) && (!has(self.slowStartSeconds) || self.slowStartSeconds == 0)",
                _WHOLE_BUCKETS,
            ),
            (
                "!has(self.ports) || self.ports.all(p, !has(p.quic))"
                f" || !{_forwards_by(Forwarding.NAT)} && self.backends.all(b, has(b.service))",
                _QUIC_HOLDER,
            ),
        )
    )

    backends: tuple[BackendEntry, ...] = Field(
        min_length=1,
        max_length=limits.MAX_ENTRIES_PER_SERVICE,
        description="Where connections go. The pod label maglev.lb/weight weights a pod within its Service.",
        json_schema_extra=cel(
            ("self.all(b, has(b.weight)) || self.all(b, !has(b.weight))", _ALL_WEIGHTS),
            (
                "self.all(a, self.exists_one(b, has(a.service) ? has(b.service) && a.service == b.service"
                " : !has(a.address) || has(b.address) && a.address == b.address))",
                "a Service or an address is listed twice",
            ),
        ),
    )
    addresses: tuple[UnicastAddress, ...] = Field(
        default=(),
        max_length=limits.MAX_ADDRESSES_PER_SERVICE,
        description="The virtual IPs, which must lie in a MaglevPool. Omit to be given one for each family.",
        json_schema_extra={"x-kubernetes-list-type": "set"},
    )
    pool: ObjectName | None = Field(default=None, description="The MaglevPool to take addresses from.")
    ip_families: tuple[Family, ...] = Field(
        default=(),
        max_length=2,
        description="The families to serve. Defaults to those of `addresses`, else of the first Service.",
        json_schema_extra={"x-kubernetes-list-type": "set"},
    )
    sharing_key: Annotated[StrictStr, Field(min_length=1, max_length=253)] | None = Field(
        default=None,
        description="Services with the same key may share an address, on different ports. They must be of one"
        " namespace, unless the pool says otherwise.",
    )
    ports: tuple[PortSpec, ...] = Field(
        default=(),
        max_length=limits.MAX_PORTS_PER_SERVICE,
        description="The ports to serve. Defaults to every TCP and UDP port of the first Service.",
        json_schema_extra={
            "x-kubernetes-list-type": "map",
            "x-kubernetes-list-map-keys": ["port", "protocol"],
            **cel((_NO_OVERLAP, _RANGES_APART)),
        },
    )
    external_traffic_policy: TrafficPolicy = Field(
        default=TrafficPolicy.CLUSTER,
        description="Local announces the address only from nodes that have a backend.",
    )
    algorithm: Algorithm = Field(default=Algorithm.MAGLEV, description="How a new flow's backend is chosen.")
    table_size: TableSize = Field(
        default=65_537,
        description="The number of slots: a prime, best over 100 times the number of backends.",
        json_schema_extra=cel(
            (
                f"{_SMALL_PRIMES}.all(p, self == p || self % p != 0)",
                "must be a prime, such as 65537 or 655373",
            )
        ),
    )
    ring_hash: RingSpec = Field(
        default=RingSpec(),
        description="Bounds on RingHash's ring, which has 1024 points for each unit of weight.",
    )
    hash_on: HashOn = Field(
        default=HashOn.FLOW,
        description="Flow hashes addresses and ports. ClientIP keeps a client on one backend, until the"
        " backends change.",
    )
    affinity: AffinitySpec | None = Field(
        default=None,
        description="Sends a client's new connections to its last pod, for as long as that pod is active.",
    )
    locality: Locality | None = Field(
        default=None,
        description="Whether new connections prefer pods in the zone of the node that they reach, or on that"
        " node. Defaults to Any, but to Node with externalTrafficPolicy Local under BGP.",
    )
    drain_seconds: Annotated[StrictInt, Field(ge=0, le=limits.MAX_DRAIN_SECONDS)] | None = Field(
        default=None,
        description="How long a flow may stay on a pod that takes no new ones. Then TCP is reset, and UDP"
        " moves. Defaults to no limit.",
    )
    connection_tracking: Tracking = Field(
        default=Tracking.JUST_ENOUGH,
        description="Which flows an ingress node remembers. JustEnough: those that a backend which"
        " is about to"
        " join would move. Connections survive with any setting; tracking saves them a detour.",
    )
    warm_up_seconds: StrictInt = Field(
        default=0,
        ge=0,
        le=3600,
        description="The least time that a new backend stays Warming, unless its entry has no active"
        " backend.",
    )
    forwarding: Forwarding | None = Field(
        default=None,
        description="How a packet reaches its backend's node. Defaults to Auto, which is GREInUDP to the"
        " nodes that it reaches, and otherwise GRE.",
    )
    delivery: DeliveryMode | None = Field(
        default=None,
        description="Direct hands packets straight to the pod's device, past conntrack, the node's firewall"
        " and NetworkPolicy. The pool must have allowDirectDelivery. Defaults to Routed.",
    )
    source_ranges: tuple[Cidr, ...] = Field(
        default=(),
        max_length=limits.MAX_SOURCE_RANGES_PER_SERVICE,
        description="The CIDRs that clients may come from. Empty allows all.",
    )
    denied_source_ranges: DeniedRanges | None = Field(
        default=None, description="The CIDRs whose clients are dropped, even if sourceRanges admits them."
    )
    health_check: HealthCheckSpec | None = Field(
        default=None, description="Probes each backend from its node, in addition to the pod's readiness."
    )

    passive_health: StrictBool | None = Field(
        default=None,
        description="Whether a backend whose TCP handshakes fail, while others' succeed, is taken out for a"
        " while. Defaults to true.",
    )
    slow_start_seconds: Annotated[StrictInt, Field(ge=0, le=3600)] | None = Field(
        default=None,
        description="The time in which a newly active backend goes from a tenth of its weight to all.",
    )
    balance_by: BalanceBySpec | None = Field(
        default=None, description="Adjusts the backends' weights until their loads are even."
    )
    dns: DnsSpec | None = Field(
        default=None, description="A name in a MaglevZone, under which clients are steered to this service."
    )

    @model_validator(mode="after")
    def _check_lists(self) -> Self:
        check_distinct("backends", (entry.name for entry in self.backends))
        check_distinct("addresses", self.addresses)
        check_distinct("ipFamilies", self.ip_families)
        check_distinct("ports", (f"{port.port}/{port.protocol}" for port in self.ports))
        for protocol in Protocol:
            ranges = ((p.port, p.end_port) for p in self.ports if p.end_port and p.protocol is protocol)
            if common := first_common(ranges):
                raise FieldError("ports", f"{_RANGES_APART}, and two have {common}/{protocol}")
        for index, entry in enumerate(self.backends):
            if entry.weight is None and any(other.weight is not None for other in self.backends):
                raise FieldError(f"backends[{index}].weight", _ALL_WEIGHTS)
        if self.ip_families and not set(map(family_of, self.addresses)) <= set(self.ip_families):
            raise FieldError("ipFamilies", _FAMILIES)
        if not self.ports and not self.service_names:
            raise FieldError("ports", _PORTS_NEEDED)
        return self

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        if self.algorithm.chooses_per_flow and self.hash_on is HashOn.CLIENT_IP:
            raise FieldError("hashOn", _CLIENT_IP)
        if self.algorithm.chooses_per_flow and self.affinity:
            raise FieldError("affinity", _AFFINITY)
        if self.algorithm.chooses_per_flow and self.forwarding is Forwarding.L2:
            raise FieldError("forwarding", _L2)
        if self.forwarding is Forwarding.IPIP and self.service_names:
            raise FieldError("forwarding", _IPIP)
        if self.forwarding is Forwarding.NAT and self.delivery is DeliveryMode.DIRECT:
            raise FieldError("delivery", _DIRECT)
        if self.forwarding is not Forwarding.NAT and any(entry.address for entry in self.backends):
            for index, port in enumerate(self.ports):
                if isinstance(port.service_port, int) and port.service_port != port.port:
                    raise FieldError(f"ports[{index}].servicePort", _OUTSIDE_PORT)
        return self

    @model_validator(mode="after")
    def _check_quic(self) -> Self:
        if self.forwarding is Forwarding.NAT or any(entry.address for entry in self.backends):
            for index, port in enumerate(self.ports):
                if port.quic:
                    raise FieldError(f"ports[{index}].quic", _QUIC_HOLDER)
        return self

    @model_validator(mode="after")
    def _check_weighing(self) -> Self:
        is_reported = self.balance_by and self.balance_by.signal is LoadSignal.REPORTED
        if is_reported and (self.health_check is None or self.health_check.type == "TCP"):
            raise FieldError("balanceBy.signal", _REPORTED)
        if self.algorithm is Algorithm.ANCHOR_HASH and (self.balance_by or self.slow_start_seconds):
            raise FieldError("algorithm", _WHOLE_BUCKETS)
        return self

    @property
    def service_names(self) -> tuple[str, ...]:
        return tuple(entry.service for entry in self.backends if entry.service)
