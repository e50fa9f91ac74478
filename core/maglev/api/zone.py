"""The spec of a MaglevZone."""

import hashlib
from functools import cached_property, lru_cache
from ipaddress import IPv6Network
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, ConfigDict, Field, StrictBool, StrictInt, StrictStr, model_validator

from maglev.api import limits
from maglev.api.naming import DomainName, Label
from maglev.base.addresses import is_ipv6, parse_network
from maglev.base.schema import FieldError, RoutableAddress, SpecModel, cel, check_distinct, suggestion
from maglev.base.selector import LabelSelector

# A site's name server is SITE.ns.DOMAIN, so no service may take a name below this label.
NAME_SERVERS_LABEL = "ns"
# IPv6 addresses that stand for an IPv4 one, and how many bits follow it. The name server goes by that one.
TEREDO = IPv6Network("2001::/32")
EMBEDDING_IPV4 = {
    IPv6Network("::/96"): 0,
    IPv6Network("::ffff:0:0/96"): 0,
    IPv6Network("::ffff:0:0:0/96"): 0,
    IPv6Network("64:ff9b::/96"): 0,
    IPv6Network("2002::/16"): 80,
    TEREDO: 0,
}
# What a reply has beside its records: the header, the question's type and class, and EDNS with a client
# subnet and a cookie.
REPLY_OVERHEAD_BYTES = 12 + 4 + 11 + 24 + 28
MAX_REPLY_BYTES = 512
_SOME_CLIENTS = "set clients, countries or continents"
_KNOWN_SITES = "a region names a site that the zone does not have"
_BY_NAME: dict[str, Any] = {"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["name"]}
_SET = {"x-kubernetes-list-type": "set"}


# An edit such as a drain brings all of a zone's prefixes again.
@lru_cache(maxsize=limits.MAX_CLIENT_PREFIXES)
def _check_prefix(text: str) -> str:
    network = parse_network(text)
    if isinstance(network, IPv6Network) and any(
        network.prefixlen >= each.prefixlen and network.network_address in each for each in EMBEDDING_IPV4
    ):
        raise ValueError(f"{text} stands for IPv4 addresses: list those")
    return str(network)


ClientPrefix = Annotated[
    StrictStr, Field(max_length=49, json_schema_extra={"format": "cidr"}), AfterValidator(_check_prefix)
]
Country = Annotated[StrictStr, Field(max_length=2, pattern="^[A-Z]{2}$")]
Continent = Literal["AF", "AN", "AS", "EU", "NA", "OC", "SA"]


class Site(SpecModel):
    name: Label = Field(description="The chart's value `site` in that cluster.")
    addresses: tuple[RoutableAddress, ...] = Field(
        min_length=1,
        max_length=limits.MAX_ADDRESSES_PER_NAME_SERVER,
        description="Its name server's virtual IPs, from one of its pools.",
        json_schema_extra={**_SET},
    )
    drain: StrictBool = Field(default=False, description="Whether to send its clients to other sites.")


class Region(SpecModel):
    model_config = ConfigDict(
        json_schema_extra=cel(
            (
                " || ".join(
                    f"has(self.{each}) && size(self.{each}) > 0"
                    for each in ("clients", "countries", "continents")
                ),
                _SOME_CLIENTS,
            )
        )
    )

    name: Label = Field(description="The region's name.")
    clients: tuple[ClientPrefix, ...] = Field(
        default=(),
        max_length=limits.MAX_CLIENT_PREFIXES,
        description="The CIDRs of its clients and their resolvers. The longest prefix of any region wins.",
    )
    countries: tuple[Country, ...] = Field(
        default=(), max_length=256, description="ISO 3166 codes such as DE, for clients that no CIDR has."
    )
    continents: tuple[Continent, ...] = Field(
        default=(), max_length=7, description="For clients that no CIDR and no country has."
    )
    sites: tuple[Label, ...] = Field(
        min_length=1,
        max_length=limits.MAX_SITES_PER_ZONE,
        description="Nearest first. A site that is left out is never given to this region.",
        json_schema_extra={**_SET},
    )

    @model_validator(mode="after")
    def _check_lists(self) -> Self:
        if not (self.clients or self.countries or self.continents):
            raise ValueError(_SOME_CLIENTS)
        check_distinct("sites", self.sites)
        return self


class ZoneSpec(SpecModel):
    """A domain, the sites that serve it, and which of them is near to whom. Every site has the same."""

    model_config = ConfigDict(
        json_schema_extra=cel(
            (
                "!has(self.regions)"
                " || self.regions.all(r, r.sites.all(n, self.sites.exists(s, s.name == n)))",
                _KNOWN_SITES,
            )
        )
    )

    domain: DomainName = Field(description="The domain that is delegated to the sites' name servers.")
    ttl_seconds: StrictInt = Field(
        default=20, ge=1, le=3600, description="How long resolvers may keep an answer."
    )
    namespace_selector: LabelSelector = Field(
        default=LabelSelector(), description="The namespaces that may take names in it. Empty selects all."
    )
    sites: tuple[Site, ...] = Field(
        min_length=1,
        max_length=limits.MAX_SITES_PER_ZONE,
        description="The clusters. Each runs a name server, called SITE.ns.DOMAIN.",
        json_schema_extra={**_BY_NAME},
    )
    regions: tuple[Region, ...] = Field(
        default=(),
        max_length=limits.MAX_REGIONS_PER_ZONE,
        description="Groups of clients. A client in none gets every site, by weight.",
        json_schema_extra={**_BY_NAME},
    )

    @model_validator(mode="before")
    @classmethod
    def _count_prefixes(cls, document: object) -> object:
        """Before any is parsed, which is what takes the time."""
        regions = document.get("regions") if isinstance(document, dict) else None
        lists = (
            (each.get("clients") for each in regions if isinstance(each, dict))
            if type(regions) is list
            else ()
        )
        count = sum(len(each) for each in lists if isinstance(each, list))
        if count > limits.MAX_CLIENT_PREFIXES:
            raise FieldError(
                "regions", f"has {count} client prefixes; the limit is {limits.MAX_CLIENT_PREFIXES}"
            )
        return document

    @model_validator(mode="after")
    def _check_sites(self) -> Self:
        names = [site.name for site in self.sites]
        check_distinct("sites", names)
        check_distinct("regions", (region.name for region in self.regions))
        owners: dict[str, str] = {}
        for index, site in enumerate(self.sites):
            check_distinct(f"sites[{index}].addresses", site.addresses)
            for address in site.addresses:
                if owners.setdefault(address, site.name) != site.name:
                    raise FieldError(f"sites[{index}].addresses", f"{address} is also {owners[address]}'s")
            if len(self.name_server_of(site)) > 253:
                raise FieldError(f"sites[{index}].name", "makes its name server's name too long for DNS")
        for index, region in enumerate(self.regions):
            for name in region.sites:
                if name not in names:
                    message = f"the zone has no site {name}; {suggestion(name, names)}"
                    raise FieldError(f"regions[{index}].sites", message)
        if (size := self._name_servers_bytes()) > MAX_REPLY_BYTES:
            raise FieldError(
                "sites",
                f"the list of name servers would take {size} bytes, and a reply has {MAX_REPLY_BYTES}:"
                " use fewer sites, or shorter names",
            )
        return self

    @model_validator(mode="after")
    def _check_regions_apart(self) -> Self:
        for field in ("clients", "countries", "continents"):
            owners: dict[str, str] = {}
            for index, region in enumerate(self.regions):
                for each in getattr(region, field):
                    if owners.setdefault(each, region.name) != region.name:
                        message = f"{each} is also in the region {owners[each]}"
                        raise FieldError(f"regions[{index}].{field}", message)
        return self

    def _name_servers_bytes(self) -> int:
        records = sum(12 + 1 + len(site.name) + 2 for site in self.sites) + 1 + len(NAME_SERVERS_LABEL)
        glue = sum(28 if is_ipv6(each) else 16 for site in self.sites for each in site.addresses)
        return REPLY_OVERHEAD_BYTES + len(self.domain) + 2 + records + glue

    def name_server_of(self, site: Site) -> str:
        return f"{site.name}.{NAME_SERVERS_LABEL}.{self.domain}"

    def site(self, name: str | None) -> Site | None:
        return next((each for each in self.sites if each.name == name), None)

    def holds(self, name: str) -> bool:
        return f".{name}".endswith(f".{self.domain}")

    @property
    def needs_geography(self) -> bool:
        return any(region.countries or region.continents for region in self.regions)

    @cached_property
    def digest(self) -> str:
        """Sites compare this. A later release's new fields change it only once they are set."""
        return hashlib.sha256(self.model_dump_json(exclude_defaults=True).encode()).hexdigest()[:16]
