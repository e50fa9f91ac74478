"""The nodes that run an agent, and what they announce. Published so that no agent watches all Nodes."""

from enum import StrEnum
from typing import Any, Self

from pydantic import model_validator

from maglev.api.bgp import PeerInterface, PeerSpec, PeerType, is_ipv6_link_local
from maglev.api.pool import Announcement, AnnouncementType, Community, RangeText
from maglev.base.addresses import Family, family_of
from maglev.base.schema import UnicastAddress
from maglev.base.selector import LabelSelector
from maglev.base.wire import WireModel

ROSTER_CONFIG_MAP = "maglev-roster"
ROSTER_KEY = "roster.json"


class Withdrawal(StrEnum):
    """Why a node forwards but should draw no traffic."""

    # The node still announces an address if no other node would.
    CORDONED = "Cordoned"
    EXCLUDED = "Excluded"
    SHUTTING_DOWN = "ShuttingDown"


class ClientLink(WireModel):
    """An uplink on which its node can answer for layer 2 addresses."""

    name: str
    # If it is a bridge, its way out, by which an announcement may name it too.
    port: str | None = None
    subnets: tuple[str, ...] = ()
    down: bool = False


class RosterNode(WireModel):
    name: str
    # The node's internal addresses. Tunnels use the first whose family the sender has too.
    addresses: tuple[str, ...]
    # False once Kubernetes calls the node not ready and no other node can reach it. Then nobody waits
    # for its claims.
    ready: bool = True
    zone: str | None = None
    # Only the labels that some selector of the roster reads.
    labels: dict[str, str] = {}  # noqa: RUF012
    withdrawal: Withdrawal | None = None
    # Whether its agent has been away, or unable to forward, for longer than a restart takes.
    impaired: bool = False
    # Whether it has had no agent pod for long. It stays listed so that its open flows go on, but its pods
    # get no new flows.
    agentless: bool = False
    # Whether no other node can reach it, though some reach each other. It is withdrawn as if cordoned.
    isolated: bool = False
    # The MACs of its uplinks, listed while some pool is announced on layer 2. An answer from one of these
    # comes from a node, so it is no sign that another host has the address.
    macs: tuple[str, ...] = ()
    # Listed at the same times. None if its agent does not report them, and so chooses owners without them.
    links: tuple[ClientLink, ...] | None = None


class Rule(WireModel):
    """One of a pool's `announcements`."""

    type: AnnouncementType
    node_selector: LabelSelector = LabelSelector()
    interfaces: tuple[str, ...] = ()
    check_addresses: bool | None = None
    peers: tuple[str, ...] = ()
    communities: tuple[Community, ...] = ()
    local_pref: int | None = None
    aggregation_length: int | None = None
    aggregation_length_v6: int | None = None

    @classmethod
    def of(cls, announcement: Announcement) -> Self:
        return cls.model_validate(dict(announcement))


class AnnouncedRanges(WireModel):
    """A pool, or addresses that are still held after their pool has let go of them."""

    addresses: tuple[RangeText, ...]
    rules: tuple[Rule, ...]


class BgpPeer(WireModel):
    """A MaglevBGPPeer. Whatever goes into BIRD's configuration is a number, an address or a plain name."""

    name: str
    # None for an unnumbered peer.
    address: UnicastAddress | None = None
    dual_stack: bool | None = None
    interface: PeerInterface | None = None
    # None stands for any but `local_asn`.
    asn: int | None = None
    local_asn: int
    port: int = 179
    source_address: UnicastAddress | None = None
    node_selector: LabelSelector = LabelSelector()
    # The Secret's name and field.
    password: tuple[str, str] | None = None
    hold_time_seconds: int = 90
    keepalive_seconds: int | None = None
    multihop: bool = False
    communities: tuple[Community, ...] = ()
    graceful_restart: bool = False
    # The interval in milliseconds, and the multiplier.
    bfd: tuple[int, int] | None = None

    @classmethod
    def of(cls, name: str, spec: PeerSpec) -> Self:
        secret, bfd = spec.password_secret_ref, spec.bfd
        converted = {
            "name": name,
            "asn": spec.local_asn if spec.peer_type is PeerType.INTERNAL else spec.asn,
            "password": secret and (secret.name, secret.key),
            "bfd": bfd and (bfd.interval_milliseconds, bfd.multiplier),
        }
        return cls.model_validate(dict(spec) | converted)

    @property
    def is_link_local(self) -> bool:
        return self.address is None or is_ipv6_link_local(self.address)

    @property
    def session_family(self) -> Family:
        """The IP family of the session's own TCP connection."""
        return family_of(self.address) if self.address else Family.IPV6

    @property
    def default_families(self) -> tuple[Family, ...]:
        """The IP families of its routes, were `dual_stack` not set."""
        return tuple(Family) if self.is_link_local else (self.session_family,)

    @property
    def families(self) -> tuple[Family, ...]:
        """The IP families of its routes."""
        return tuple(Family) if self.dual_stack else self.default_families


class Roster(WireModel):
    nodes: tuple[RosterNode, ...] = ()
    announced: tuple[AnnouncedRanges, ...] = ()
    bgp_peers: tuple[BgpPeer, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _join_peer_lists(cls, document: Any) -> Any:
        """An operator of version 0.1 lists some peers apart. Each replaces its namesake in `bgpPeers`."""
        if isinstance(document, dict) and "newerBgpPeers" in document:
            listed = (*document.get("bgpPeers", ()), *document["newerBgpPeers"])
            return document | {"bgpPeers": list({peer["name"]: peer for peer in listed}.values())}
        return document

    @property
    def peers_by_name(self) -> dict[str, BgpPeer]:
        return {peer.name: peer for peer in self.bgp_peers}
