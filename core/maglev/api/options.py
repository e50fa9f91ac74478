"""The choices that a MaglevService offers."""

from enum import StrEnum


class Protocol(StrEnum):
    TCP = "TCP"
    UDP = "UDP"


class Algorithm(StrEnum):
    MAGLEV = "Maglev"
    RING_HASH = "RingHash"
    RENDEZVOUS = "Rendezvous"
    ANCHOR_HASH = "AnchorHash"
    ROUND_ROBIN = "RoundRobin"
    LEAST_CONNECTIONS = "LeastConnections"
    RANDOM = "Random"

    @property
    def chooses_per_flow(self) -> bool:
        """Whether a new flow's backend is chosen when it starts, and not read from its slot."""
        return self in (Algorithm.ROUND_ROBIN, Algorithm.LEAST_CONNECTIONS, Algorithm.RANDOM)


class HashOn(StrEnum):
    FLOW = "Flow"
    CLIENT_IP = "ClientIP"


class Locality(StrEnum):
    ANY = "Any"
    ZONE = "Zone"
    NODE = "Node"


class Tracking(StrEnum):
    JUST_ENOUGH = "JustEnough"
    FULL = "Full"
    NONE = "None"


class Forwarding(StrEnum):
    AUTO = "Auto"
    GRE = "GRE"
    GRE_IN_UDP = "GREInUDP"
    IPIP = "IPIP"
    L2 = "L2"
    NAT = "NAT"


class DeliveryMode(StrEnum):
    ROUTED = "Routed"
    DIRECT = "Direct"


class TrafficPolicy(StrEnum):
    CLUSTER = "Cluster"
    LOCAL = "Local"


class LoadSignal(StrEnum):
    CONNECTIONS = "Connections"
    REPORTED = "Reported"
