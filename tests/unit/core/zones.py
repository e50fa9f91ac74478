"""Zones, offers and a geography database, for the tests of steering by DNS."""

from mmdb_writer import MMDBWriter
from netaddr import IPSet

from maglev.api.zone import ZoneSpec
from maglev.protocol.sites import Load, Offer, SiteReport

DOMAIN = "lb.example.com"
WWW = f"www.{DOMAIN}"
SITES = [
    {"name": "fra", "addresses": ["192.0.2.53"]},
    {"name": "nyc", "addresses": ["198.51.100.53"]},
    {"name": "sin", "addresses": ["2001:db8:5::53"]},
]
EUROPE = {"name": "europe", "clients": ["203.0.113.0/25", "2001:db8:e::/48"], "sites": ["fra", "nyc"]}
ZONE = {"domain": DOMAIN, "sites": SITES, "regions": [EUROPE]}


def with_region(**fields):
    return ZONE | {"regions": [EUROPE, {"name": "other", "sites": ["nyc"]} | fields]}


GOOD_ZONES = [
    ZONE,
    {"domain": DOMAIN, "sites": SITES[:1], "ttlSeconds": 1, "namespaceSelector": {}},
    with_region(countries=["US"], continents=["NA"]),
    with_region(clients=[f"10.{n // 256}.{n % 256}.0/24" for n in range(19_998)]),
]

# Each with the field at fault and part of the message.
BAD_ZONES = [
    (ZONE | {"domain": "lb.example.com."}, "spec.domain", "no dot at its end"),
    (ZONE | {"domain": 'lb"}.example.com'}, "spec.domain", "must be a DNS name"),
    (ZONE | {"domain": "lb.example.com\n"}, "spec.domain", "must be a DNS name"),
    (ZONE | {"ttlSeconds": 0}, "spec.ttlSeconds", "greater than or equal to 1"),
    (ZONE | {"sites": [*SITES, SITES[0]]}, "spec.sites[3]", "listed twice"),
    (ZONE | {"sites": [{"name": "a b", "addresses": ["192.0.2.1"]}]}, "spec.sites[0].name", "must match"),
    (ZONE | {"sites": [{"name": "a", "addresses": ["127.0.0.1"]}]}, "spec.sites[0].addresses[0]", "loopback"),
    (with_region(), "spec.regions[1]", "set clients, countries or continents"),
    (with_region(clients=["10.0.0.1"]), "spec.regions[1].clients[0]", "not a CIDR"),
    (with_region(countries=["de"]), "spec.regions[1].countries[0]", "must match"),
    (with_region(countries=["US"], sites=["nyk"]), "spec.regions[1].sites", "did you mean nyc?"),
]

# The API server cannot tell; these show in a condition.
SUBTLY_BAD_ZONES = [
    (with_region(clients=["203.0.113.7/25"]), "spec.regions[1].clients", "also in the region europe"),
    (with_region(clients=["2002:a00::/24"]), "spec.regions[1].clients[0]", "stands for IPv4"),
    (
        with_region(clients=["10.0.0.0/8"] * 19_999),
        "spec.regions",
        "20001 client prefixes; the limit is 20000",
    ),
    (ZONE | {"sites": [*SITES, SITES[0] | {"name": "b"}]}, "spec.sites[3].addresses", "is also fra's"),
    (
        {
            "domain": DOMAIN,
            "sites": [{"name": f"{n:x>63}", "addresses": [f"192.0.2.{n}"]} for n in range(1, 9)],
        },
        "spec.sites",
        "a reply has 512",
    ),
]


def zone(**fields):
    return ZoneSpec.parse(ZONE | fields)


def offer(*addresses, name=WWW, given_up=0.0, used=None, connections=0, **fields):
    load = Load(given_up=given_up, used=used, connections=connections)
    defaults = {"namespace": "shop", "service": f"at-{addresses[0]}", "since": 1, "healthy": True}
    return Offer(name=name, addresses=addresses, load=load, **defaults | fields)


def report(*offers, serial=1, **fields):
    return SiteReport(serial=serial, zone_digest="", offers=offers, **fields)


def write_geography(path, places):
    """`places` has the continent and the country of each prefix."""
    records = {
        prefix: {"continent": {"code": continent}, "country": {"iso_code": country}}
        for prefix, (continent, country) in places.items()
    }
    return write_database(path, records)


def write_database(path, records):
    writer = MMDBWriter(ip_version=6, ipv4_compatible=True, database_type="Test-Country")
    for prefix, record in records.items():
        writer.insert_network(IPSet([prefix]), record)
    writer.to_db_file(str(path))
    return path
