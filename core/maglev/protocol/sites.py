"""What steering by DNS passes around: from an operator to its name servers, between sites, and back."""

import base64
import gzip
from typing import Annotated, Any, Self

from pydantic import Field

from maglev.api import limits
from maglev.api.naming import DomainName, Label, Policy, Weight
from maglev.api.status import SiteStatus
from maglev.api.zone import ZoneSpec
from maglev.base.schema import UnicastAddress
from maglev.base.wire import WireModel

# The name of the name server's Deployment, Service and MaglevService.
NAME_SERVER = "maglev-dns"
# The operator writes these two. One changes with every failure, and the other is large.
ZONES_CONFIG_MAP = "maglev-dns-zones"
REPORTS_CONFIG_MAP = "maglev-dns-reports"
SITES_SECRET = "maglev-dns-keys"
DNS_PORT = 53
# On the name server's VIP.
REPORTS_PORT = 9473
REPORTS_PATH = "/v1/sites"
REPORTS_PURPOSE = "sites"
# On the pod's own address only.
STATUS_PORT = 9472
VIEW_PATH = "/v1/view"
RESOLVE_PATH = "/v1/resolve"
_DATA_KEY = "json.gz"

Amount = Annotated[float, Field(ge=0, le=1e30)]


class Load(WireModel):
    """The figures are averages over a few TTLs."""

    connections: Amount = 0
    # Of its capacity; None if it states none.
    used: Amount | None = None
    # The fraction of its answers that it leaves to others.
    given_up: float = Field(0, ge=0, lt=1)


class Offer(WireModel):
    """One service's part in a name. Its fields are checked, since they go into gdnsd's configuration."""

    name: DomainName
    namespace: Label
    service: str
    # When its namespace took the name in this site, in seconds since 1970. The earliest holds it.
    since: float = Field(ge=0, le=1e18)
    addresses: tuple[UnicastAddress, ...] = Field(max_length=limits.MAX_ADDRESSES_PER_SERVICE)
    healthy: bool
    policy: Policy = Policy.NEAREST
    weight: Weight = 100
    # A TCP port that anyone may connect to, by which other sites tell that this one lives.
    probe_port: int | None = Field(None, ge=1, le=65535)
    max_connections: Amount | None = None
    max_bit_rate: Amount | None = None
    load: Load = Load()


class SiteReport(WireModel):
    """What one site serves in one zone."""

    # Grows with each change.
    serial: int
    zone_digest: str
    # A site that drains itself is drained everywhere, even before the others' zones say so.
    drained: bool = False
    offers: tuple[Offer, ...] = Field((), max_length=limits.MAX_NAMED_SERVICES)


class Packed(WireModel):
    """Kept compressed, as a ConfigMap's `binaryData`."""

    def pack(self) -> dict[str, str]:
        text = self.model_dump_json(exclude_defaults=True).encode()
        return {_DATA_KEY: base64.b64encode(gzip.compress(text, compresslevel=4, mtime=0)).decode()}

    @classmethod
    def unpack(cls, config_map: dict[str, Any]) -> Self:
        return cls.model_validate_json(gzip.decompress(base64.b64decode(config_map["binaryData"][_DATA_KEY])))


class AcceptedZones(Packed):
    # By the MaglevZone's name.
    zones: dict[str, ZoneSpec] = {}  # noqa: RUF012


class OwnReports(Packed):
    # By domain.
    reports: dict[str, SiteReport] = {}  # noqa: RUF012


class ReportsRequest(WireModel):
    """The body of a request to another site."""

    domain: str
    # The serial of each site's report that the asker has.
    known: dict[str, int] = {}  # noqa: RUF012


class RelayedReport(WireModel):
    """What the answering site knows of one site, which may be itself."""

    serial: int
    # How long ago the site last gave this report to anyone.
    age_seconds: Amount
    # None if the asker has it.
    report: SiteReport | None = None


class ReportsReply(WireModel):
    """The body of the reply."""

    sites: dict[str, RelayedReport]


class ServedZone(WireModel):
    digest: str
    sites: tuple[SiteStatus, ...]
    # The namespace that holds each name.
    holders: dict[str, str]
    # Why its countries and continents are ignored.
    geography_fault: str | None = None


class NameServerStatus(WireModel):
    """What a name server tells its operator."""

    # By domain.
    zones: dict[str, ServedZone]
    # Why gdnsd's answers are out of date.
    fault: str | None = None
