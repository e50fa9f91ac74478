"""The one list that nodes and kube-proxy get admits whom the user's two lists admit."""

import random
from ipaddress import ip_address, ip_network

import pytest

from maglev.planner.access import NO_ONE, SourceLists, for_kube_proxy, widest

BLOCKS = [ip_network("198.51.100.0/26"), ip_network("2001:db8::/122")]
CLIENTS = [*BLOCKS[0], *BLOCKS[1], *map(ip_address, ("1.0.0.0", "255.255.255.255", "::2", "ffff::"))]


def listed(ranges):
    networks = list(map(ip_network, ranges))
    return {client for client in CLIENTS if any(client in each for each in networks)}


def admitted_by(ranges):
    return listed(ranges) if ranges else set(CLIENTS)


def some_ranges(rng):
    chosen = (rng.choice(CLIENTS) for _ in range(rng.randrange(4)))
    lengths = (0, -1, -2, -4, -6, -1000)
    return tuple(
        str(ip_network((each, max(0, each.max_prefixlen + rng.choice(lengths))), strict=False))
        for each in chosen
    )


def test_a_client_is_admitted_if_it_is_allowed_and_not_denied_and_a_narrowing_admits_no_one_new():
    rng = random.Random(1)
    for _ in range(200):
        allowed, denied, in_force = some_ranges(rng), some_ranges(rng), some_ranges(rng)
        lists, wanted = SourceLists(allowed, denied), admitted_by(allowed) - listed(denied)
        assert admitted_by(lists.admitted) == wanted
        assert admitted_by(narrowed := lists.narrow(in_force)) == wanted & admitted_by(in_force)
        assert lists.narrow(narrowed) == narrowed
        assert admitted_by(widest(narrowed, 3)) <= admitted_by(narrowed)


def test_a_list_from_which_nothing_is_cut_stays_as_it_is_written():
    written = ("10.1.0.0/16", "10.0.0.0/8")
    assert SourceLists(written, ("192.0.2.0/24",)).admitted == written
    assert SourceLists().admitted == ()


def test_with_everyone_denied_the_list_is_not_empty():
    assert SourceLists(("10.0.0.0/8",), ("0.0.0.0/0",)).admitted == NO_ONE


def test_a_list_that_must_be_shortened_loses_the_neighbours_of_the_denied():
    assert widest(SourceLists(("10.0.0.0/8",), ("10.0.0.1/32",)).admitted, 2) == (
        "10.128.0.0/9",
        "10.64.0.0/10",
    )


def test_a_list_that_must_be_shortened_keeps_an_ipv4_range_beside_many_denied_ipv6_hosts():
    admitted = SourceLists(("192.0.2.0/24", "::/0"), ("2001:db8::1/128",)).admitted
    assert "192.0.2.0/24" in widest(admitted, 32)


@pytest.mark.parametrize(
    ("entries", "read"), [(["10.0.0.1/8", "10.0.0.1", 7], ("10.0.0.0/8",)), (["oops"], ()), ("oops", ())]
)
def test_what_cannot_be_read_is_left_out_and_noted(entries, read):
    assert SourceLists.read(entries, None) == SourceLists(read, (), is_complete=False)


def test_kube_proxy_gets_a_range_of_each_family_or_none():
    addresses = ("203.0.113.1", "2001:db8::1")
    assert for_kube_proxy(("10.0.0.0/8",), addresses) == ["10.0.0.0/8", "::/128"]
    assert for_kube_proxy((), addresses) == []
