"""The spec of a MaglevBGPPeer."""

from enum import StrEnum
from typing import Annotated, Self

from pydantic import ConfigDict, Field, StrictBool, StrictInt, StrictStr, model_validator

from maglev.api.pool import Community
from maglev.base.addresses import family_of, is_ipv6, parse_address
from maglev.base.schema import FieldError, ObjectName, PortNumber, SpecModel, UnicastAddress, cel
from maglev.base.selector import LabelSelector

_SAME_FAMILY = "sourceAddress must be of the same IP family as address"
_KEEPALIVE_IS_SHORTER = "keepaliveSeconds must be at most half of holdTimeSeconds"
_WHERE = "address or interface is required"
_LINK_LOCAL = "an IPv6 link-local address or sourceAddress needs an interface"
_ONE_HOP = "multihop does not go with interface"
_SOURCE_NEEDS_ADDRESS = "sourceAddress needs address"
_WHICH_AS = "asn or peerType is required"
_TYPE_FITS = "peerType must be Internal if asn equals localASN, and External if not"

# Narrower than what Linux allows, since BIRD's strings have no escapes.
PeerInterface = Annotated[StrictStr, Field(max_length=15, pattern=r"^[a-zA-Z0-9_][-a-zA-Z0-9_.@+]*$")]
AsNumber = Annotated[StrictInt, Field(ge=1, le=2**32 - 2, json_schema_extra={"format": "int64"})]


def is_ipv6_link_local(address: str) -> bool:
    return is_ipv6(address) and parse_address(address).is_link_local


def _is_not_ipv6_link_local(field: str) -> str:
    """In CEL."""
    return f"(!has({field}) || !isIP({field}) || !cidr('fe80::/10').containsIP({field}))"


class PeerType(StrEnum):
    INTERNAL = "Internal"
    EXTERNAL = "External"


class SecretKey(SpecModel):
    name: ObjectName = Field(description="A Secret in the namespace that Maglev is installed in.")
    key: StrictStr = Field(
        default="password", max_length=253, pattern=r"^[-._a-zA-Z0-9]+$", description="The field to read."
    )


class Bfd(SpecModel):
    interval_milliseconds: StrictInt = Field(
        default=200, ge=10, le=60_000, description="The least time between two packets, in each direction."
    )
    multiplier: StrictInt = Field(
        default=3, ge=2, le=255, description="How many of a node's packets the router may miss in a row."
    )


class PeerSpec(SpecModel):
    """A router that nodes announce addresses to."""

    model_config = ConfigDict(
        json_schema_extra=cel(
            ("has(self.address) || has(self.interface)", _WHERE),
            ("has(self.asn) || has(self.peerType)", _WHICH_AS),
            (
                "!has(self.asn) || !has(self.peerType)"
                " || (self.asn == self.localASN) == (self.peerType == 'Internal')",
                _TYPE_FITS,
            ),
            (
                f"has(self.interface) || {_is_not_ipv6_link_local('self.address')}"
                f" && {_is_not_ipv6_link_local('self.sourceAddress')}",
                _LINK_LOCAL,
            ),
            ("!has(self.interface) || !self.multihop", _ONE_HOP),
            ("!has(self.sourceAddress) || has(self.address)", _SOURCE_NEEDS_ADDRESS),
            (
                "!has(self.sourceAddress) || !has(self.address)"
                " || self.sourceAddress.contains(':') == self.address.contains(':')",
                _SAME_FAMILY,
            ),
            (
                "!has(self.keepaliveSeconds) || 2 * self.keepaliveSeconds <= self.holdTimeSeconds",
                _KEEPALIVE_IS_SHORTER,
            ),
        )
    )

    address: UnicastAddress | None = Field(
        default=None,
        description="The router's address. The session carries its IP family, or both if it is in fe80::/10.",
    )
    dual_stack: StrictBool | None = Field(
        default=None,
        description="Whether the session carries the routes of both IP families, whichever its address has."
        " Defaults to false.",
    )
    interface: PeerInterface | None = Field(
        default=None,
        description="The nodes' interface that the router is on. With no address, the session is unnumbered:"
        " the router is found by its advertisements, and is sent both IP families.",
    )
    asn: AsNumber | None = Field(default=None, description="The router's AS number.")
    peer_type: PeerType | None = Field(
        default=None, description="In place of asn. Internal is the nodes' own AS, and External any other."
    )
    local_asn: AsNumber = Field(alias="localASN", description="The nodes' AS number. The same gives iBGP.")
    port: PortNumber = Field(default=179, description="The router's TCP port.")
    source_address: UnicastAddress | None = Field(
        default=None, description="The address to connect from. For a peer that selects one node."
    )
    node_selector: LabelSelector = Field(
        default=LabelSelector(), description="The nodes that have a session with it. Empty selects all."
    )
    password_secret_ref: SecretKey | None = Field(default=None, description="The TCP MD5 password.")
    hold_time_seconds: StrictInt = Field(
        default=90, ge=3, le=65_535, description="How long a silent session lasts."
    )
    keepalive_seconds: StrictInt | None = Field(
        default=None, ge=1, le=32_767, description="The default is a third of the agreed hold time."
    )
    multihop: StrictBool = Field(default=False, description="Whether the router is on no link of the node.")
    communities: tuple[Community, ...] = Field(
        default=(), max_length=32, description="Added to every route that this router is sent."
    )
    graceful_restart: StrictBool = Field(
        default=False, description="Whether the router is asked to keep a node's routes if BIRD crashes."
    )
    bfd: Bfd | None = Field(default=None, description="Turns BFD on. `{}` takes the defaults.")

    @model_validator(mode="after")
    def _check_way_to_router(self) -> Self:
        if not self.address and not self.interface:
            raise FieldError("address", _WHERE)
        if self.interface and self.multihop:
            raise FieldError("multihop", _ONE_HOP)
        for field, address in (("address", self.address), ("sourceAddress", self.source_address)):
            if address and is_ipv6_link_local(address) and not self.interface:
                raise FieldError(field, _LINK_LOCAL)
        if self.source_address:
            if not self.address:
                raise FieldError("sourceAddress", _SOURCE_NEEDS_ADDRESS)
            if family_of(self.source_address) != family_of(self.address):
                raise FieldError("sourceAddress", _SAME_FAMILY)
        return self

    @model_validator(mode="after")
    def _check_numbers(self) -> Self:
        if not self.asn and not self.peer_type:
            raise FieldError("asn", _WHICH_AS)
        is_internal = self.peer_type is PeerType.INTERNAL
        if self.asn and self.peer_type and (self.asn == self.local_asn) != is_internal:
            raise FieldError("peerType", _TYPE_FITS)
        if self.keepalive_seconds and 2 * self.keepalive_seconds > self.hold_time_seconds:
            raise FieldError("keepaliveSeconds", _KEEPALIVE_IS_SHORTER)
        return self
