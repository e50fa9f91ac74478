"""`maglev resolve` from files, and what `maglev plan` says of zones and names."""

import json

import pytest

from tests.unit.cli.manifests import EXAMPLES, as_yaml, resource, web
from tests.unit.core.zones import DOMAIN, SITES, WWW, ZONE, with_region, write_database, write_geography

DNS = {"name": WWW}


def site(vip, *pods, zone=ZONE, dns=DNS, **options):
    return [resource("MaglevZone", "lb", spec=zone), *web(*pods, addresses=[vip], dns=dns, **options)]


FRA, NYC = site("192.0.2.80", 1), site("198.51.100.80", 1)


@pytest.fixture
def resolve(maglev, tmp_path):
    def run(*arguments, name=WWW, client="203.0.113.9", output="json", **sites):
        for each, documents in sites.items():
            (tmp_path / each).write_bytes(as_yaml(documents))
        options = (f"--site={each}={tmp_path / each}" for each in sites)
        return maglev("resolve", name, "--client", client, "-o", output, *options, *arguments)

    return run


def shares(result):
    return {each["site"]: each["share"] for each in result.json["answers"]}


def test_the_document_has_the_region_and_the_sites_with_a_share(resolve):
    result = resolve(name="WWW.lb.example.com.", fra=FRA, nyc=NYC)
    answer = {"site": "fra", "addresses": ["192.0.2.80"], "share": 1.0}
    assert (result.status, result.err) == (0, "")
    assert result.json == {"name": WWW, "region": "europe", "ttl": 20, "answers": [answer]}

    result = resolve(client="2001:db8::1", fra=FRA, nyc=site("198.51.100.80", 1, dns=DNS | {"weight": 300}))
    assert (result.json["region"], shares(result)) == (None, {"fra": 0.25, "nyc": 0.75})


def test_a_site_with_no_file_no_pod_or_a_drain_of_its_own_is_passed_over(resolve):
    drained = ZONE | {"sites": [SITES[0] | {"drain": True}, *SITES[1:]]}
    for others in ({}, {"fra": site("192.0.2.80")}, {"fra": site("192.0.2.80", 1, zone=drained)}):
        result = resolve(nyc=NYC, **others)
        assert shares(result) == {"nyc": 1}
    assert "fra has another version of the zone" in result.err


def test_the_text_says_why(resolve):
    out = resolve(output="text", fra=site("192.0.2.80"), nyc=NYC).out
    assert "nyc    100.0%   198.51.100.80" in out
    assert "203.0.113.9 is in the region europe, by 203.0.113.0/25" in out
    assert "fra: web takes no connections." in out


def test_the_namespace_that_was_first_holds_the_name_in_every_site(resolve):
    older = site("198.51.100.80", 1, namespace="shop")
    older[1]["metadata"]["creationTimestamp"] = "2020-01-01T00:00:00Z"
    result = resolve(fra=FRA, nyc=older)
    assert shares(result) == {"nyc": 1}
    assert f"default/web: spec.dns.name: {WWW} belongs to another namespace" in result.err


def test_a_load_balancer_service_takes_the_annotation(resolve):
    zone, _, service, listing = site("192.0.2.80", 1)
    service["spec"] |= {"type": "LoadBalancer", "loadBalancerIP": "192.0.2.81"}
    service["metadata"]["annotations"] = {"maglev.lb/dns": json.dumps(DNS)}
    assert resolve(fra=[zone, service, listing]).json["answers"][0]["addresses"] == ["192.0.2.81"]


def test_countries_need_the_database(resolve, tmp_path):
    database = write_geography(tmp_path / "geo.mmdb", {"10.1.0.0/16": ("NA", "US")})
    sites = {"nyc": site("198.51.100.80", 1, zone=with_region(countries=["US"])), "client": "10.1.2.3"}
    assert resolve("--geo-database", database, **sites).json["region"] == "other"
    assert "ignored without --geo-database" in resolve(**sites).err
    assert "is not a database" in resolve("--geo-database", tmp_path / "nyc", **sites).err


@pytest.mark.parametrize(
    ("record", "said"),
    [
        ({"country_code": "US"}, "has the fields country_code"),
        ({"country": "US", "continent": "NA"}, "has the fields continent, country"),
        ({"country": {"iso_code": "US"}}, "has the fields country.iso_code"),
        ({"autonomous_system_number": 64500}, "has the fields autonomous_system_number"),
        ({"continent": {"code": "America"}, "country": {"iso_code": "USA"}}, "such as EU and DE"),
        ("US", "has no fields"),
    ],
)
def test_a_database_with_other_records_than_maxminds_is_refused(resolve, tmp_path, record, said):
    database = write_database(tmp_path / "geo.mmdb", {"10.1.0.0/16": record})
    result = resolve(
        "--geo-database", database, nyc=site("198.51.100.80", 1, zone=with_region(countries=["US"]))
    )

    assert result.status != 0
    assert "continent.code and country.iso_code" in result.err and said in result.err


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"name": "www.example.org"}, f"www.example.org is outside the zones: {DOMAIN}"),
        ({"name": f"no.{DOMAIN}"}, "is no service's name"),
        ({"name": 'a"{}.lb.example.com'}, "must be a DNS name"),
        ({"client": "203.0.113.0/24"}, "--client: '203.0.113.0/24' is not an IP address"),
        ({"nyk": NYC}, "has no site 'nyk'; did you mean nyc?"),
        ({"fra": FRA[1:]}, "no site's files have a MaglevZone"),
        ({"fra": site("192.0.2.80", 1, zone=ZONE | {"ttl": 5})}, "MaglevZone lb: spec.ttl: unknown field"),
        ({"fra": site("192.0.2.80", 1, dns={"name": "a}.b"})}, "spec.dns.name: must be a DNS name"),
    ],
)
def test_bad_input_is_refused_with_the_reason(resolve, given, words):
    result = resolve(**{"fra": FRA} | given)
    assert (result.status, result.out) == (1, "")
    assert words in result.err


def test_plan_checks_zones_and_names(maglev):
    def plan(documents):
        result = maglev("plan", "-f", "-", stdin=as_yaml(documents))
        return result.status, result.err

    assert plan(FRA) == (0, "")
    for documents, status, words in (
        (FRA[1:], 0, "add the MaglevZone to the input"),
        (site("192.0.2.80", 1, dns={"name": "www.example.org"}), 1, "is in no MaglevZone"),
        (site("192.0.2.80", 1, zone=with_region()), 1, "MaglevZone lb: spec.regions[1]"),
    ):
        found = plan(documents)
        assert found[0] == status and words in found[1]


def test_the_manuals_example_resolves(maglev):
    files = (
        f"--site={each}={EXAMPLES / 'sites' / file}"
        for each in ("fra", "nyc")
        for file in ("zone.yaml", f"{each}.yaml")
    )
    result = maglev("resolve", WWW, "--client=203.0.113.9", "-o", "json", *files)
    assert (shares(result), result.err) == ({"fra": 1}, "")
