"""A flood at one namespace leaves the others their share of the data plane's rate limits and of its ring."""

import contextlib
import struct

import pytest

from maglev_agent.bpf.clock import now_seconds
from maglev_agent.bpf.layout import C
from maglev_agent.slowpath.inbox import Inbox
from tests.dataplane.cluster import NAMES, Cluster, backend_set, pod
from tests.dataplane.packets import CLIENTS, frame, ip, tcp

FLOODED, OTHER = "203.0.113.1", "203.0.113.2"


@pytest.fixture
def cluster():
    cluster = Cluster()
    for namespace, vip in (("flooded", FLOODED), ("other", OTHER)):
        cluster["a"].program(namespace, "web", backend_set(pod(1, "b"), addresses=(vip,)))
    cluster["a"].programmer.tidy()
    return cluster


def fragment(vip, size):
    return frame(ip(CLIENTS[0], vip, frag=1, flags=0, proto=17) / bytes(size))


@pytest.mark.parametrize("size", [8, 1400, 3000])
def test_a_flood_that_comes_while_the_agent_is_busy_leaves_room_in_the_ring(cluster, size):
    node, given = cluster["a"], []
    with contextlib.closing(Inbox(node.plane)) as inbox:
        node.plane.programs["maglev_xdp"].run(fragment(FLOODED, size), repeat=20_000)
        outcomes = {node.run(fragment(OTHER, 1400)).outcome for _ in range(100)}
        inbox.drain(lambda packet, _: given.append(packet["flow"]["server"].tobytes()[-1]))
    assert (outcomes, given.count(2)) == ({"agent_fragment"}, 100)


def test_a_flood_of_long_packets_leaves_the_others_their_icmp_errors(cluster):
    node = cluster["a"]
    flood, other = (frame(tcp(vip=vip) / bytes(1460)) for vip in (FLOODED, OTHER))
    # The limits start afresh each second, so the flood must be refused both before and after.
    for _ in range(20):
        for _ in range(3000):
            node.plane.programs["maglev_xdp"].run(flood)
        outcomes = [node.run(each).outcome for each in (flood, other, flood)]
        if outcomes[0] == outcomes[2] == "drop_too_big":
            break
    assert outcomes == ["drop_too_big", "reply_too_big", "drop_too_big"]


def test_a_flood_of_unknown_flows_leaves_the_others_their_searches():
    cluster = Cluster()
    nodes = [cluster[name] for name in NAMES]
    cluster.publish(pod(1, "a"), pod(2, "b"), pod(3, "c"), algorithm="RoundRobin")
    cluster.settle()
    held = {port: cluster.connect("b", port=port).pod for port in range(1, 25)}
    cluster.deliver_claims("bc")
    for node in nodes:
        node.programmer.tidy()
        node.settling.use_laggards({"a"})
        for key in node.plane.maps["referrals"].all_keys():
            node.plane.maps["referrals"].discard(key)

    for port, number in held.items():
        for node in nodes:
            # As a flood leaves it for the rest of a second.
            spent = struct.pack("II", now_seconds(), 2**31)
            node.plane.maps["rate_limits"].put(struct.pack("I", C.RATE_LIMIT_WIDE_SEARCH), spent)
        assert cluster.send("c", tcp(port=port)).pod == number


def test_no_two_namespaces_have_the_same_share_though_many_come_and_go(cluster):
    node = cluster["a"]
    for number in range(C.SLOW_PATH_SHARES + 100):
        vip = f"10.9.{number // 256}.{number % 256}"
        node.program(f"tenant-{number}", "web", backend_set(pod(1, "b"), addresses=(vip,)))
        if number % 8:
            node.programmer.remove(f"tenant-{number}/web")
            node.programmer.tidy()
    vips = node.plane.maps["vips"]
    shares = [vips.get(key) for key in vips.all_keys()]
    assert len(set(shares)) == len(shares) > 100
