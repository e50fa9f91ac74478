"""`sourceRanges` admit the same clients whether a list is searched by its bounds or in the trie."""

import random
from ipaddress import ip_address, ip_network

import pytest

from maglev.planner.access import SourceLists
from maglev_agent.bpf import layout
from tests.dataplane.cluster import Cluster, pod
from tests.dataplane.packets import frame, tcp
from tests.dataplane.paths import EXPRESS, XDP_DROP, XDP_TX


def random_ranges(chance, family, count):
    bits, longest = ((32, 32), (128, 64))[family]
    kind = type(ip_address(("0.0.0.0", "::")[family]))
    lengths = [chance.randint(min(count, 12), longest) for _ in range(count)]
    return [ip_network((kind(chance.getrandbits(bits)), length), strict=False) for length in lengths]


def assert_admits_just(cluster, family, networks):
    kind, top = type(networks[0][0]), 2 ** networks[0].max_prefixlen
    edges = {int(network[end]) + step for network in networks for end in (0, -1) for step in (-1, 0, 1)}
    template, offset = frame(tcp(family)), (26, 22)[family]
    for client in (kind(edge % top) for edge in edges | {0, -1}):
        data = template[:offset] + client.packed + template[offset + len(client.packed) :]
        is_forwarded = cluster["a"].plane.programs["maglev_xdp"].run(data).frame != data
        assert is_forwarded == any(client in network for network in networks), client


def listed(cluster):
    return cluster["a"].plane.maps["source_lists"].view(layout.SOURCE_LIST)["name"]


def test_every_edge_of_every_range_is_exact(family):
    cluster, chance = Cluster(EXPRESS), random.Random(family)
    ends = (("0.0.0.0/32", "255.255.255.255/32"), ("::/64", "ffff:ffff:ffff:ffff::/64"))[family]
    nested = (("10.0.0.0/8", "10.1.0.0/16", "11.0.0.0/8"), ("2001::/16", "2001:db8::/32", "2002::/16"))[
        family
    ]
    lists = [list(map(ip_network, texts)) for texts in (ends, nested, [("0.0.0.0/0", "::/0")[family]])]
    for networks in (*lists, *(random_ranges(chance, family, count) for count in (1, 2, 5, 33, 256))):
        cluster.publish(pod(2, "b"), source_ranges=tuple(map(str, networks)))
        cluster["a"].programmer.tidy()

        assert listed(cluster).any()
        assert_admits_just(cluster, family, networks)


@pytest.mark.parametrize("count", [1, 256])
def test_denied_ranges_are_dropped_and_their_neighbours_are_served(family, count):
    cluster, chance = Cluster(EXPRESS), random.Random(count)
    denied = random_ranges(chance, family, count)
    cluster.publish(pod(2, "b"), source_ranges=SourceLists(denied=tuple(map(str, denied))).admitted)
    program, template, offset = (
        cluster["a"].plane.programs["maglev_xdp"],
        frame(tcp(family)),
        (26, 22)[family],
    )
    edges = {each[end] + step for each in denied for end in (0, -1) for step in (-1, 0, 1)}
    served = {client for client in edges if not any(client in each for each in denied)}

    for client in edges:
        data = template[:offset] + client.packed + template[offset + len(client.packed) :]
        assert program.run(data).action == (XDP_TX if client in served else XDP_DROP), client
    counted = cluster["a"].plane.counters()
    assert counted["drop_source_not_allowed"] == len(edges - served)
    assert counted["event_express"] == len(served)


def test_a_list_that_is_too_fine_for_bounds_is_as_exact():
    cluster, ranges = Cluster(EXPRESS), ("2001:db8:c::/127", "2001:db8:d::/48")
    cluster.publish(pod(2, "b"), source_ranges=ranges)

    assert_admits_just(cluster, 1, list(map(ip_network, ranges)))
    assert not listed(cluster).any()


def test_a_list_does_not_go_by_the_bounds_of_another_in_its_place():
    cluster = Cluster(EXPRESS)
    lists = cluster["a"].plane.maps["source_lists"].view(layout.SOURCE_LIST)
    lists["name"], lists["count"] = 1, 1
    cluster.publish(pod(2, "b"), source_ranges=("10.0.0.0/8",))

    assert_admits_just(cluster, 0, [ip_network("10.0.0.0/8")])
