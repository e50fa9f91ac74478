"""The spec of a MaglevPool."""

from enum import StrEnum
from functools import cached_property
from typing import Annotated, Self

from pydantic import AfterValidator, ConfigDict, Field, StrictBool, StrictInt, StrictStr, model_validator

from maglev.base.addresses import AddressRange, Family
from maglev.base.schema import FieldError, ObjectName, SpecModel, cel
from maglev.base.selector import LabelSelector

_MAX_RANGES = 256
_FIELDS_BY_TYPE = "interfaces is for L2; peers and communities are for BGP"
_ROUTE_FIELDS = ("localPref", "aggregationLength", "aggregationLengthV6")
_ONLY_BGP = "localPref, aggregationLength and aggregationLengthV6 are for BGP"


def _check_range(text: str) -> str:
    AddressRange.parse(text)
    return text


def _check_community(text: str) -> str:
    parts = [int(part) for part in text.split(":")]
    if max(parts) >= (2**16 if len(parts) == 2 else 2**32):
        raise ValueError(f"{text} is out of range: a community has two 16-bit or three 32-bit numbers")
    return ":".join(map(str, parts))


RangeText = Annotated[
    StrictStr,
    Field(
        max_length=96,
        json_schema_extra=cel(
            (
                "isCIDR(self) || self.split('-', 2).all(part, isIP(part.trim()))",
                "must be a CIDR, an address, or a range such as 192.0.2.50-192.0.2.60",
            )
        ),
    ),
    AfterValidator(_check_range),
]
Community = Annotated[
    StrictStr, Field(max_length=32, pattern=r"^[0-9]+(:[0-9]+){1,2}$"), AfterValidator(_check_community)
]
InterfaceName = Annotated[StrictStr, Field(pattern=r"^[^\s/:]{1,15}$")]


class AnnouncementType(StrEnum):
    L2 = "L2"
    BGP = "BGP"


class Sharing(StrEnum):
    WITHIN_NAMESPACE = "WithinNamespace"
    ACROSS_NAMESPACES = "AcrossNamespaces"


class Announcement(SpecModel):
    model_config = ConfigDict(
        json_schema_extra=cel(
            (
                "self.type == 'L2'"
                " ? (!has(self.peers) || size(self.peers) == 0)"
                " && (!has(self.communities) || size(self.communities) == 0)"
                " : !has(self.interfaces) || size(self.interfaces) == 0",
                _FIELDS_BY_TYPE,
            ),
            (f"self.type == 'BGP' || {' && '.join(f'!has(self.{f})' for f in _ROUTE_FIELDS)}", _ONLY_BGP),
        )
    )

    type: AnnouncementType = Field(
        description="L2: one node answers ARP and NDP for each address. BGP: every node announces a route."
    )
    node_selector: LabelSelector = Field(
        default=LabelSelector(), description="The nodes that may announce. Empty selects all."
    )
    ip_family: Family | None = Field(
        default=None, description="Announces only the pool's addresses of this IP family. Defaults to both."
    )
    interfaces: tuple[InterfaceName, ...] = Field(
        default=(),
        max_length=32,
        description="For L2, the interfaces to answer on. Empty selects all uplinks.",
    )
    check_addresses: StrictBool | None = Field(
        default=None,
        description="For L2, whether to make sure that no other host has an address before announcing it."
        " Defaults to true.",
    )
    peers: tuple[ObjectName, ...] = Field(
        default=(),
        max_length=64,
        description="For BGP, the MaglevBGPPeers to announce to. Empty selects all.",
    )
    communities: tuple[Community, ...] = Field(
        default=(),
        max_length=32,
        description="For BGP, the routes' communities: standard (64500:100) or large (64500:1:100).",
    )
    local_pref: StrictInt | None = Field(
        default=None,
        ge=0,
        le=2**32 - 1,
        description="For BGP, the routes' local preference. Only routers of the nodes' own AS are told it.",
        json_schema_extra={"format": "int64"},
    )
    aggregation_length: StrictInt | None = Field(
        default=None,
        ge=1,
        le=32,
        description="For BGP, announces the IPv4 prefix of this length around each address. Defaults to 32.",
    )
    aggregation_length_v6: StrictInt | None = Field(
        default=None, ge=1, le=128, description="The same for IPv6. Defaults to 128."
    )

    @model_validator(mode="after")
    def _check_fields_fit_type(self) -> Self:
        for field in ("peers", "communities") if self.type is AnnouncementType.L2 else ("interfaces",):
            if getattr(self, field):
                raise FieldError(field, _FIELDS_BY_TYPE)
        misplaced = self.model_dump(exclude_none=True).keys() & _ROUTE_FIELDS
        if misplaced and self.type is AnnouncementType.L2:
            raise FieldError(min(misplaced), _ONLY_BGP)
        return self


class PoolSpec(SpecModel):
    """The addresses that services may use, and how the network learns of them."""

    addresses: tuple[RangeText, ...] = Field(
        min_length=1,
        max_length=_MAX_RANGES,
        description="CIDRs, single addresses, or ranges such as 192.0.2.50-192.0.2.60, of either family.",
    )
    auto_assign: StrictBool = Field(
        default=True,
        description="Whether a service that names no address and no pool may be given one from here.",
    )
    avoid_edge_addresses: StrictBool = Field(
        default=False, description="Whether to skip IPv4 addresses that end in .0 or .255."
    )
    namespace_selector: LabelSelector = Field(
        default=LabelSelector(), description="The namespaces that may use the pool. Empty selects all."
    )
    service_selector: LabelSelector | None = Field(
        default=None, description="The services that may use the pool, by their labels. Defaults to all."
    )
    priority: StrictInt | None = Field(
        default=None,
        ge=0,
        le=2**31 - 1,
        description="Addresses are assigned from the pool with the lowest number first, and last from"
        " those with none.",
    )
    sharing: Sharing | None = Field(
        default=None,
        description="Which services with the same sharingKey may share an address. Defaults to"
        " WithinNamespace.",
    )
    max_addresses_per_namespace: StrictInt | None = Field(
        default=None,
        ge=1,
        le=2**31 - 1,
        description="How many of its addresses one namespace may hold. Defaults to no limit.",
    )
    external_backend_ranges: tuple[RangeText, ...] = Field(
        default=(),
        max_length=_MAX_RANGES,
        description="Where the `address` backends of this pool's services may point. Empty allows none.",
    )
    allow_direct_delivery: StrictBool | None = Field(
        default=None,
        description="Whether its services may set `delivery: Direct`, which bypasses NetworkPolicy and the"
        " nodes' firewalls. Defaults to false.",
    )
    announcements: tuple[Announcement, ...] = Field(
        default=(),
        max_length=16,
        description="How addresses are announced. With none, the network needs static routes to the nodes.",
    )

    @cached_property
    def ranges(self) -> tuple[AddressRange, ...]:
        return tuple(map(AddressRange.parse, self.addresses))

    @cached_property
    def external_ranges(self) -> tuple[AddressRange, ...]:
        return tuple(map(AddressRange.parse, self.external_backend_ranges))
