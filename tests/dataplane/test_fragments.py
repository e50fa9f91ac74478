"""A fragmented datagram follows its flow, and the agent counts each one that it gives up."""

import asyncio
from types import SimpleNamespace

import pytest

from maglev.api.backendset import Port
from maglev_agent.offline import OWN_MAC
from maglev_agent.slowpath import reassembly
from maglev_agent.slowpath.packets import Piece
from maglev_agent.slowpath.path import SlowPath
from maglev_agent.slowpath.refeed import refeed
from tests.dataplane.cluster import Cluster, pod
from tests.dataplane.packets import CLIENTS, VIPS, ip, udp
from tests.dataplane.paths import GENERAL


@pytest.fixture
def path():
    return GENERAL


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
