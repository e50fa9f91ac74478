"""The real gdnsd gives what the pure functions say, for any zone that the models accept."""

import dataclasses
import os
import random
import signal
import socket
from collections import Counter
from contextlib import suppress
from ipaddress import ip_address, ip_network

import dns.edns
import dns.message
import dns.query
import pytest

from devtools import tools
from maglev.api import limits
from maglev.api.zone import ZoneSpec
from maglev.base.problems import Refused
from maglev.steering.answers import gather
from maglev.steering.geography import open_geography
from maglev.steering.regions import region_of
from maglev_dns.config import ZoneWriter, write_files
from maglev_dns.gdnsd import Gdnsd, RefusedError
from tests.lab.harness.namespace import Namespace
from tests.lab.harness.sites import addresses_in, query
from tests.lab.harness.waiting import Background, wait_until
from tests.unit.core.zones import DOMAIN, WWW, offer, report, write_database, write_geography, zone

PORT = 1053
VIPS = {"fra": "192.0.2.80", "nyc": "198.51.100.80", "sin": "203.0.113.80"}
REPORTS = {site: report(offer(vip)) for site, vip in VIPS.items()}


class Server:
    def __init__(self, directory):
        self.host = Namespace("gdnsd")
        self.background = Background(self.host)
        self.gdnsd = Gdnsd(directory, PORT)

    def load(self, spec, reports=REPORTS, geo_database=None):
        files = write_files([(ZoneWriter(spec, geo_database), gather(spec, reports, set()))])
        return self.background.run(self.gdnsd.load(files))

    def ask(self, *question, **options):
        return query(self.host, "127.0.0.1", *question, port=PORT, **options)

    def site_for(self, client):
        """And the scope of that answer."""
        reply = self.ask(subnet=f"{client}/{client.max_prefixlen}")
        [site] = (site for site, vip in VIPS.items() if (vip,) == addresses_in(reply))
        return site, reply.options[0].scopelen


@pytest.fixture
def server(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("PATH", f"{tools.server('gdnsd')}:{os.environ['PATH']}")
    made = Server(tmp_path_factory.mktemp("gdnsd") / 'a "b" {c}')
    yield made
    made.background.run(made.gdnsd.stop())
    made.background.close()
    made.host.close()


def assert_agrees(server, spec, clients, geography=None):
    """Only fra and nyc have regions, and only sin has a weight."""
    for client in clients:
        region, _ = region_of(spec, client, geography)
        wanted = region.sites[0] if region else "sin"
        site, scope = server.site_for(client)
        assert site == wanted, client
        # A cache will give this answer to everyone within the scope.
        if client.version == 4 or client in ip_network("2001:db8::/32"):
            within = ip_network((client, scope), strict=False)
            for other in (within[0], within[-1], within[within.num_addresses // 3]):
                assert server.site_for(other)[0] == site, (client, scope)


ONLY_SIN_ELSEWHERE = {site: report(offer(vip, weight=int(site == "sin"))) for site, vip in VIPS.items()}


@pytest.mark.parametrize("seed", range(6))
def test_the_longest_prefix_wins_and_its_scope_holds_for_all_within(server, seed):
    draw = random.Random(seed)
    prefixes = {
        str(ip_network((f"10.0.0.{draw.randrange(256)}", draw.randint(25, 29)), False)) for _ in range(40)
    }
    prefixes |= {
        str(ip_network((f"2001:db8:{draw.randrange(64):x}::", draw.randint(43, 48)), False))
        for _ in range(40)
    }
    prefixes |= set(
        [(), ("::/0",), ("0.0.0.0/0",), ("::/0", "0.0.0.0/0"), ("2000::/3",), ("::/1", "0.0.0.0/1")][seed]
    )
    owners = {prefix: draw.choice(("fra", "nyc")) for prefix in sorted(prefixes)}
    spec = zone(
        regions=[
            {"name": site, "sites": [site], "clients": [each for each in owners if owners[each] == site]}
            for site in ("fra", "nyc")
        ]
    )
    server.load(spec, ONLY_SIN_ELSEWHERE)

    clients = [f"10.0.0.{n}" for n in range(0, 256, 8)] + [f"2001:db8:{n:x}::1" for n in range(0, 70, 2)]
    clients += [
        "11.0.0.1",
        "200.0.0.1",
        "2a00::1",
        "fd00::1",
        "64:ff9b::a00:9",
        "2002:a00:81::1",
        "2001::f5ff:ff7e",
    ]
    assert_agrees(server, spec, map(ip_address, clients))


@pytest.mark.parametrize("catch_all", [[], ["::/0"]])
def test_a_prefix_goes_before_a_country_and_that_before_a_continent(server, tmp_path, catch_all):
    places = {"10.1.0.0/16": ("EU", "DE"), "10.2.0.0/16": ("EU", "IS"), "10.3.0.0/16": ("AS", "JP")}
    database = write_geography(tmp_path / "a b.mmdb", places | {"2001:db8:1::/48": ("EU", "IS")})
    regions = [
        {"name": "europe", "sites": ["fra"], "continents": ["EU"], "clients": ["10.2.7.0/24", *catch_all]},
        {"name": "atlantic", "sites": ["nyc"], "countries": ["IS"]},
    ]
    spec = zone(regions=regions)
    server.load(spec, ONLY_SIN_ELSEWHERE, database)

    clients = [
        *map(ip_address, ("10.1.0.1", "10.2.0.1", "10.2.7.1", "10.3.0.1", "10.4.0.1", "2001:db8:1::1"))
    ]
    assert [server.site_for(each)[0] for each in clients[:5]] == ["fra", "nyc", "fra", "sin", "sin"]
    assert_agrees(server, spec, clients, open_geography(database))


def test_odd_records_among_good_ones_are_read_as_gdnsd_reads_them(server, tmp_path):
    records = [
        {"registered_country": {"iso_code": "IS"}},
        {"country": {"iso_code": "IS"}},
        {"continent": {"code": "EU"}, "country": "IS"},
        {"continent": {"code": "eu"}, "country": {"iso_code": "is"}},
        {"continent": {"code": "XX"}, "country": {"iso_code": "IS"}},
        {"continent": {"code": "EU"}, "country": {"iso_code": "IS"}},
    ]
    database = write_database(tmp_path / "odd.mmdb", {f"10.{n}.0.0/16": it for n, it in enumerate(records)})
    regions = [
        {"name": "europe", "sites": ["fra"], "continents": ["EU"]},
        {"name": "atlantic", "sites": ["nyc"], "countries": ["IS"]},
    ]
    server.load(spec := zone(regions=regions), ONLY_SIN_ELSEWHERE, database)

    clients = [ip_address(f"10.{n}.0.1") for n in range(len(records))]
    assert_agrees(server, spec, clients, open_geography(database))


def test_an_answer_has_one_services_addresses_whatever_their_number(server):
    many = tuple(f"192.0.2.{n}" for n in range(10, 22))
    server.load(zone(), {"fra": report(offer(*many)), "nyc": report(offer(VIPS["nyc"], "2001:db8::80"))})

    given = Counter(addresses_in(server.ask()) for _ in range(600))
    assert given.keys() == {many[:8], (VIPS["nyc"],)}
    assert 220 < given[many[:8]] < 380
    assert addresses_in(server.ask(WWW, "AAAA", subnet="203.0.113.0/25")) == ("2001:db8::80",)


def test_a_region_without_the_name_gets_no_other_site_and_the_apex_can_be_a_name(server):
    server.load(zone(), {"sin": report(offer(VIPS["sin"], name=DOMAIN))})
    assert addresses_in(server.ask(DOMAIN)) == (VIPS["sin"],)
    assert addresses_in(server.ask(DOMAIN, subnet="203.0.113.0/25")) == ()


def largest_zone(domain, name_length):
    sites = []
    for number in range(1, limits.MAX_SITES_PER_ZONE + 1):
        more = [
            *sites,
            {"name": f"{number:x>{name_length}}", "addresses": [f"192.0.2.{number}", f"2001:db8::{number}"]},
        ]
        try:
            spec, sites = ZoneSpec.parse({"domain": domain, "sites": more}), more
        except Refused:
            break
    return spec


@pytest.mark.parametrize(
    ("domain", "name_length"), [("a.b", 2), (DOMAIN, 63), (f"{'d' * 60}.{'e' * 60}.{'f' * 60}", 63)]
)
def test_no_reply_is_over_512_bytes(server, domain, name_length):
    spec = largest_zone(domain, name_length)
    longest = ".".join(["n" * 50] * 5)[: 252 - len(domain)].rstrip(".") + f".{domain}"
    addresses = [f"2001:db8:f::{n}" for n in range(1, 17)]
    server.load(spec, {spec.sites[0].name: report(offer(*addresses, name=longest))})
    options = [dns.edns.ECSOption("2001:db8::1", 128), dns.edns.GenericOption(dns.edns.COOKIE, b"8 bytes!")]

    questions = [(longest, "AAAA"), (longest, "ANY"), (longest, "MX"), ("x" + longest[1:], "A")]
    for name, kind in [*questions, (domain, "NS"), (domain, "SOA")]:
        with server.host.socket(socket.AF_INET, socket.SOCK_DGRAM) as asking:
            asking.settimeout(5)
            question = dns.message.make_query(name, kind, use_edns=0, payload=4096, options=options)
            asking.sendto(question.to_wire(), ("127.0.0.1", PORT))
            wire = asking.recv(4096)
        reply = dns.message.from_wire(wire)
        assert len(wire) <= 512, (name, kind)
        assert reply.answer or reply.authority or kind == "ANY"


def test_the_most_names_regions_and_services_of_a_name_are_served(server):
    regions = [
        {
            "name": f"r{r}",
            "sites": [("fra", "nyc", "sin")[r % 3]],
            "clients": [f"10.{r}.{n // 4}.{n % 4 * 64}/27" for n in range(625)],
        }
        for r in range(limits.MAX_REGIONS_PER_ZONE)
    ]
    crowd = [offer(f"192.0.2.{n}") for n in range(1, limits.MAX_SERVICES_PER_NAME + 9)]
    names = [offer(f"2001:db8:f::{n:x}", name=f"n{n}.{DOMAIN}") for n in range(limits.MAX_NAMED_SERVICES)]
    server.load(zone(regions=regions), {"fra": report(*crowd), "nyc": report(*names)})

    assert addresses_in(server.ask(f"n4095.{DOMAIN}", "AAAA", subnet="10.31.156.0/27")) == (
        "2001:db8:f::fff",
    )
    assert len({addresses_in(server.ask()) for _ in range(1500)}) == limits.MAX_SERVICES_PER_NAME


def test_files_that_gdnsd_refuses_leave_the_old_answers(server):
    server.load(zone(), {"fra": REPORTS["fra"]})
    broken = dataclasses.replace(server.gdnsd.loaded, zones={DOMAIN: "www DYNA geoip!none\n"})
    with pytest.raises(RefusedError, match="load of zone data failed"):
        server.background.run(server.gdnsd.load(broken))

    assert addresses_in(server.ask()) == (VIPS["fra"],)

    def takes_the_next():
        # For a second, it has not noticed that the other is gone.
        with suppress(RefusedError):
            return server.load(zone(), {"nyc": REPORTS["nyc"]})

    wait_until(takes_the_next, "it takes good files")
    assert not server.load(zone(), {"nyc": REPORTS["nyc"]})


def test_a_tcp_client_outlasts_one_change_and_is_not_waited_for_at_the_next(server):
    server.load(zone(), {})
    with server.host.socket(socket.AF_INET) as idle:
        idle.connect(("127.0.0.1", PORT))
        idle.setblocking(False)
        question = dns.message.make_query(DOMAIN, "SOA")
        assert dns.query.tcp(question, "127.0.0.1", 5, sock=idle).answer
        [first] = server.gdnsd._running
        server.load(zone(), {"fra": REPORTS["fra"]})
        assert dns.query.tcp(question, "127.0.0.1", 5, sock=idle).answer
        server.load(zone(), {"nyc": REPORTS["nyc"]})

    assert first.returncode == -signal.SIGKILL


def test_its_counts_outlast_a_change(server):
    server.load(zone(), {})
    server.ask()
    server.load(zone())
    wait_until(lambda: len(server.gdnsd._running) == 1, "the old one has ended")
    server.ask()
    counts = server.background.run(server.gdnsd.statistics())
    assert (counts["nxdomain"], counts["noerror"]) == (1, 1)
