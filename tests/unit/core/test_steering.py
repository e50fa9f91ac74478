"""What each client is told, and who gets which name."""

from ipaddress import ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from maglev.api import limits
from maglev.api.backendset import BackendSet
from maglev.api.naming import Capacity, DnsSpec
from maglev.base.problems import Refused
from maglev.protocol.sites import Load
from maglev.steering.admission import Applicant, admit, check_zone
from maglev.steering.capacity import Governor
from maglev.steering.resolution import resolve
from tests.unit.core.zones import DOMAIN, SITES, WWW, offer, report, with_region, zone

IN_EUROPE, ELSEWHERE = "203.0.113.9", "10.9.9.9"
VIPS = {"fra": "192.0.2.80", "nyc": "198.51.100.80", "sin": "203.0.113.200"}


def told(client, *, down=(), spec=None, **fields):
    """Each keyword is a site, with the fields of its offer."""
    reports = {site: report(offer(vip, **fields.get(site, {}))) for site, vip in VIPS.items()}
    found = resolve(spec or zone(), reports, set(down), WWW, ip_address(client))
    return {each.site: pytest.approx(each.share, abs=0.001) for each in found.answers}


@pytest.mark.parametrize(
    ("client", "given", "shares"),
    [
        (IN_EUROPE, {}, {"fra": 1}),
        ("2001:db8:e:1::1", {"fra": {"weight": 1}}, {"fra": 1}),
        (ELSEWHERE, {"fra": {"weight": 200}}, {"fra": 0.5, "nyc": 0.25, "sin": 0.25}),
        (IN_EUROPE, {"fra": {"healthy": False}}, {"nyc": 1}),
        (IN_EUROPE, {"down": ["fra"]}, {"nyc": 1}),
        (IN_EUROPE, {"down": ["fra", "nyc"]}, {"fra": 0.5, "nyc": 0.5}),
        (IN_EUROPE, {"fra": {"weight": 0}}, {"nyc": 1}),
        (IN_EUROPE, {"spec": zone(sites=[SITES[0] | {"drain": True}, *SITES[1:]])}, {"nyc": 1}),
        # A drained site that works is better than none, but not once it is down too.
        (IN_EUROPE, {"fra": {"weight": 0}, "down": ["nyc"]}, {"fra": 1}),
        (IN_EUROPE, {"fra": {"weight": 0}, "down": ["fra", "nyc"]}, {"nyc": 1}),
        (IN_EUROPE, {"fra": {"given_up": 0.3}}, {"fra": 0.7, "nyc": 0.3}),
        (ELSEWHERE, {"fra": {"given_up": 0.5}}, {"fra": 0.2, "nyc": 0.4, "sin": 0.4}),
        # A quarter finds no room, and goes by capacity.
        (
            IN_EUROPE,
            {"fra": {"given_up": 0.5, "max_connections": 1}, "nyc": {"given_up": 0.5, "max_connections": 4}},
            {"fra": 0.55, "nyc": 0.45},
        ),
        (ELSEWHERE, {"nyc": {"namespace": "thief", "since": 2}}, {"fra": 0.5, "sin": 0.5}),
        (ELSEWHERE, {"fra": {"namespace": "z", "since": 0}, "down": ["fra"]}, {"fra": 1}),
    ],
)
def test_shares(client, given, shares):
    assert told(client, **given) == shares


def test_least_loaded_goes_by_room_within_the_region():
    def shares(fra, nyc):
        policy = {"policy": "LeastLoaded"}
        return told(IN_EUROPE, fra=policy | fra, nyc=policy | nyc, sin=policy)

    assert shares({}, {}) == {"fra": 0.5, "nyc": 0.5}
    assert shares({"max_connections": 3, "used": 0.4}, {"max_connections": 1, "used": 0.4}) == {
        "fra": 0.75,
        "nyc": 0.25,
    }
    assert shares({"used": 1.0}, {"used": 0.0}) == {"fra": 0.119, "nyc": 0.881}
    assert shares({"connections": 0}, {"connections": 50}) == {"fra": 0.881, "nyc": 0.119}


def test_each_family_goes_to_the_nearest_site_that_has_it_but_never_to_a_dead_one():
    def answers(**nyc):
        reports = {
            "fra": report(offer(VIPS["fra"])),
            "nyc": report(offer(VIPS["nyc"], "2001:db8::80", **nyc)),
        }
        found = resolve(zone(), reports, set(), WWW, ip_address(IN_EUROPE))
        return [(each.site, each.addresses, each.share) for each in found.answers]

    assert answers() == [("fra", (VIPS["fra"],), 1), ("nyc", ("2001:db8::80",), 1)]
    assert answers(healthy=False) == [("fra", (VIPS["fra"],), 1)]


OFFERS = st.fixed_dictionaries(
    {
        "healthy": st.booleans(),
        "weight": st.sampled_from([0, 1, limits.MAX_WEIGHT]),
        "policy": st.sampled_from(["Nearest", "LeastLoaded"]),
        "given_up": st.sampled_from([0, 0.5, 0.98]),
        "used": st.sampled_from([None, 0, 1e9]),
        "max_connections": st.sampled_from([None, 1, 2**31]),
    }
)


@given(OFFERS, OFFERS, OFFERS, st.sets(st.sampled_from(list(VIPS))), st.sampled_from([IN_EUROPE, ELSEWHERE]))
def test_there_is_always_a_whole_answer_and_it_is_healthy_if_it_can_be(fra, nyc, sin, down, client):
    offers = {"fra": fra, "nyc": nyc, "sin": sin}
    shares = {site: each.expected for site, each in told(client, down=down, **offers).items()}
    allowed = {"fra", "nyc"} if client == IN_EUROPE else set(VIPS)
    healthy = {site for site in allowed - down if offers[site]["healthy"]}

    assert sum(shares.values()) == pytest.approx(1)
    assert shares.keys() <= (healthy or allowed)


def applicant(service, name=WWW, namespace="shop", **labels):
    published = BackendSet(addresses=("192.0.2.80",), ports=(), groups=(), backends=())
    return Applicant(namespace, service, DnsSpec(name=name), published, labels, since=0)


def test_a_name_is_refused_with_the_reason():
    guarded = zone(domain="guarded.example.com", namespaceSelector={"matchLabels": {"team": "a"}})
    applicants = [
        applicant("first"),
        applicant("second"),
        applicant("apex", DOMAIN),
        applicant("member", "www.guarded.example.com", team="a"),
        applicant("NameInUse", namespace="thief"),
        applicant("NameInUse", f"far.{DOMAIN}"),
        applicant("NameOutsideZone", f"www.not{DOMAIN}"),
        applicant("NameReserved", f"syd.ns.{DOMAIN}"),
        applicant("NameNotAllowed", "x.guarded.example.com"),
    ]
    admission = admit([zone(), guarded], applicants, {f"far.{DOMAIN}": "elsewhere"})

    assert [[each.service for each in own] for own in admission.offers.values()] == [
        ["first", "second", "apex"],
        ["member"],
    ]
    assert {key: each.reason for key, each in admission.refusals.items()} == {
        it.key: it.service for it in applicants[4:]
    }


@pytest.mark.parametrize(
    ("limit", "make"),
    [
        (21, lambda n: applicant(f"s{n}")),
        (limits.MAX_NAMED_SERVICES_PER_NAMESPACE, lambda n: applicant(f"s{n}", f"n{n}.{DOMAIN}")),
        (limits.MAX_NAMED_SERVICES, lambda n: applicant("s", f"n{n}.{DOMAIN}", f"team{n}")),
    ],
)
def test_the_first_service_past_a_limit_is_refused(limit, make):
    [(key, problem)] = admit([zone()], map(make, range(limit + 1))).refusals.items()
    assert (key, problem.reason) == (make(limit).key, "LimitExceeded")
    assert f"may be {limit} services" in problem.message


@pytest.mark.parametrize(
    ("others", "words"),
    [
        ([{"domain": "example.com"}], "overlaps example.com"),
        ([{"domain": f"sub.{DOMAIN}"}], "overlaps sub"),
        ([{"domain": f"zone{n}.example"} for n in range(4)], "at most 4 zones"),
        (
            [with_region(clients=["10.0.0.0/8"] * 19_997) | {"domain": "a.b"}],
            "would have 20001 client prefixes",
        ),
    ],
)
def test_a_zone_that_does_not_fit_beside_the_others_is_refused(others, words):
    with pytest.raises(Refused, match=words):
        check_zone(zone(), {str(n): zone(**each) for n, each in enumerate(others)})


def test_either_capacity_makes_a_service_give_up_answers_and_a_new_operator_goes_on_from_there():
    capacity = Capacity(connections=1000, bits_per_second="2.5G")

    def after(load, connections, bit_rate):
        return Governor(load).step(capacity, connections, bit_rate, seconds=4, ttl_seconds=20).given_up

    assert after(Load(), 999, 2.4e9) == 0
    assert after(Load(), 2000, 0) == after(Load(), 0, 5e9) > 0
    assert after(Load(given_up=0.4), 1000, 0) == 0.4
