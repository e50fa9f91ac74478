"""A fragmented datagram follows its flow, and the agent counts each one that it gives up."""

import asyncio
import contextlib
from types import SimpleNamespace

import pytest
from scapy.layers.inet import fragment
from scapy.layers.inet6 import IPv6ExtHdrFragment, fragment6

from maglev.api.backendset import Port
from maglev_agent.offline import OWN_MAC
from maglev_agent.slowpath import reassembly
from maglev_agent.slowpath.inbox import Inbox
from maglev_agent.slowpath.packets import Piece
from maglev_agent.slowpath.path import SlowPath
from maglev_agent.slowpath.refeed import refeed
from tests.dataplane.cluster import Cluster, pod
from tests.dataplane.packets import CLIENTS, VIPS, ip, udp
from tests.dataplane.paths import GENERAL, PATHS, only


@pytest.fixture
def path():
    return GENERAL


def pieces(family, number, **fields):
    """Three, of one datagram."""
    whole = udp(family, payload=bytes(3000), **fields)
    if family:
        return fragment6(ip(whole.src, whole.dst) / IPv6ExtHdrFragment(id=number) / whole.payload, 1280)
    whole.id, whole.flags = number, 0
    return fragment(whole, 1200)


def ways(cluster, sent):
    """A letter for each piece: it reaches the Pod, the Agent, or Both."""
    found = ""
    with contextlib.closing(Inbox(cluster["a"].plane)) as inbox:
        for piece in sent:
            given, is_delivered = [], cluster.send("a", piece).outcome == "pass_delivered"
            inbox.drain(lambda *copy, given=given: given.append(copy))
            found += "-PAB"[is_delivered + 2 * len(given)]
    return found


@only(*PATHS)
@pytest.mark.parametrize("holder", "ab")
@pytest.mark.parametrize(
    "orders_and_ways",
    [
        "012 BBP, 012 PPP, 012 PPP",
        "012 BBP, 210 AAA, 102 AAA, 012 PPP",
        "012 BBP, 021 PPP, 012 BBP, 012 PPP",
        "021 BAA, 012 BBP",
        "0 B, 0 B, 0 B, 0 B, 0 A, 012 AAA, 012 PPP",
    ],
)
def test_only_a_datagram_that_may_not_come_here_in_order_needs_the_agent(
    cluster, family, holder, orders_and_ways
):
    cluster.publish(pod(1, holder))
    for number, each in enumerate(orders_and_ways.split(", "), 1):
        order, expected = each.split()
        made = pieces(family, number)
        assert ways(cluster, [made[int(place)] for place in order]) == expected, each


def test_a_client_outside_the_source_ranges_gets_no_fragment_to_a_pod(cluster, family):
    cluster.publish(pod(1, "a"), source_ranges=("192.0.2.0/24", "2001:db8:ffff::/48"))

    assert {cluster.send("a", each).outcome for each in pieces(family, 1)} == {"drop_source_not_allowed"}


@pytest.mark.parametrize("has_claimed", [False, True])
def test_every_piece_reaches_a_flow_whose_first_piece_was_handed_back(cluster, family, has_claimed):
    cluster.publish(pod(1, "a"))
    cluster.settle()
    assert cluster.send("a", udp(family)).pod == 1
    cluster.publish(pod(1, "a", state="Draining"), pod(2, "b"))
    if has_claimed:
        cluster.deliver_claims()
    datagram = Piece.read(bytes(udp(family, payload=bytes(3000))))

    # Each piece is back before the agent feeds the next one in.
    ends = [
        cluster.send("b", run.frame).steps[-1] if run.action == 3 else run.action
        for run in refeed(cluster["a"].plane, datagram, OWN_MAC)
    ]

    assert ends == [("a", "pass_delivered")] * 3


def events_after(piece, *, has_uplink=True):
    """The slow path's counters, once it has given the piece up."""
    cluster = Cluster(names="a")
    cluster.publish(pod(1, "a"), ports=(Port(port=80, protocol="UDP", idle_timeout_seconds=60),) * 2)
    node = cluster["a"]
    uplinks = (node.uplink,) * has_uplink
    slow_path = SlowPath("a", node.plane, node.services.nodes, None, lambda: uplinks)
    slow_path.outbox = SimpleNamespace()

    async def run():
        running = asyncio.create_task(slow_path.run())
        slow_path.take_relayed(Piece.read(bytes(piece)).pack())
        while slow_path.events.keys() <= {"reassembled"} and not running.done():
            await asyncio.sleep(0.01)
        running.cancel()

    asyncio.run(asyncio.wait_for(run(), 5))
    return slow_path.events.keys() - {"reassembled"}


def test_a_datagram_that_stays_incomplete_is_counted_though_no_other_comes(monkeypatch):
    monkeypatch.setattr(reassembly, "TIMEOUT_SECONDS", 0.05)
    assert events_after(udp(payload=bytes(8), flags="MF")) == {"timed_out"}


@pytest.mark.parametrize(
    "datagram",
    [ip(CLIENTS[0], VIPS[0], proto=1) / bytes(16), ip(CLIENTS[0], VIPS[0], proto=17) / b"cut"],
    ids=["another protocol", "no ports"],
)
def test_a_datagram_that_has_no_ports_is_counted(datagram):
    assert events_after(datagram) == {"unserved"}


def test_a_datagram_that_finds_no_uplink_is_counted():
    assert events_after(udp(), has_uplink=False) == {"unsent"}


def test_a_job_that_fails_is_counted():
    assert events_after(udp()) == {"failed"}
