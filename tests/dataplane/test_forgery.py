"""What packets can achieve without the cluster's key, and with it."""

import asyncio
import itertools
import socket
import struct

import pytest
from scapy.layers.inet import IP
from scapy.layers.l2 import GRE

from maglev.protocol.keys import ClusterKeys
from maglev_agent.health.probe_sender import ProbeSender
from maglev_agent.offline import OfflineNode
from maglev_agent.slowpath.packets import Piece
from maglev_agent.slowpath.path import SlowPath
from tests.dataplane.cluster import backend_set, pod
from tests.dataplane.packets import CLIENTS, VIPS, frame, ip, tcp, udp
from tests.dataplane.paths import GENERAL
from tests.dataplane.test_balancing import REMOTE, chosen, siphash_1_3, syns

OTHER_VIP = "203.0.113.11"


@pytest.fixture
def path():
    return GENERAL


@pytest.fixture
def other_cluster(cluster):
    """A node like a, but for its key."""
    return OfflineNode("a", cluster.roster, ClusterKeys(b"x" * 32))


def test_without_the_key_a_ports_pod_is_guessed_no_better_than_by_chance(cluster, other_cluster):
    other_cluster.program("default", "web", cluster.publish(*REMOTE))

    guesses = zip(chosen(cluster["a"], syns(1000)), chosen(other_cluster, syns(1000)), strict=True)

    assert sum(real == guess for real, guess in guesses) == pytest.approx(1000 / len(REMOTE), abs=50)


def test_a_probe_without_the_key_is_dropped(cluster, other_cluster):
    outer = IP(src=cluster.addresses["a"], dst=cluster.addresses["b"], proto=47)
    forged = outer / ProbeSender(other_cluster.plane).question(0, 1)

    assert cluster.probe("a", "b") == "reply_probe"
    assert cluster["b"].run(frame(forged)).outcome == "drop_forged_tunnel"


def with_the_key(cluster, inner, key_field):
    """From a to b, with a valid token."""
    settings = cluster["a"].plane.settings
    flow = socket.inet_aton(inner.src) + socket.inet_aton(inner.dst)
    flow += struct.pack("!HHB", inner.sport, inner.dport, inner.proto)
    mixed = siphash_1_3(settings["hash_key"].tolist(), flow) + key_field * int(settings["token_key"])
    token = int.from_bytes((mixed % 2**64 >> 32).to_bytes(4, "little")) | 1 << 31
    gre = GRE(key_present=1, seqnum_present=1, key=key_field, sequence_number=token)
    return frame(ip(cluster.addresses["a"], cluster.addresses["b"]) / gre / inner)


def test_with_the_key_a_vips_packets_still_reach_only_its_own_backends(cluster):
    cluster["b"]
    cluster.publish(pod(1, "b"))
    cluster.publish(pod(2, "b"), name="other", addresses=(OTHER_VIP,))
    ports, reached = itertools.count(1), set()

    for hops, purpose, asked, backend in itertools.product((0, 1, 7), range(4), range(4), (0, 1, 2)):
        key_field = 1 << 31 | hops << 28 | purpose << 26 | asked << 24 | backend
        for inner in (tcp(flags="S", port=next(ports)), udp(port=next(ports))):
            journey = cluster.send("b", with_the_key(cluster, inner, key_field))
            assert journey.outcome != "drop_forged_tunnel"
            if journey.outcome.startswith("pass"):
                reached.add(journey.pod)

    assert reached == {1}


@pytest.mark.parametrize("address", ["10.244.0.2", "192.0.2.2", VIPS[0]], ids=["pod", "node", "closed port"])
def test_with_the_key_nothing_but_a_frontends_packets_leaves_the_tunnel(cluster, address):
    cluster["b"]
    cluster.publish(pod(2, "b"))
    sent = with_the_key(cluster, tcp(flags="S", vip=address, dport=8080), 1 << 31 | 1 << 28 | 2)

    journey = cluster.send("b", sent)

    assert journey.outcome.startswith("drop") or journey.raw == sent


def test_with_the_key_only_fragments_for_a_vip_are_put_together(cluster):
    node = cluster["b"]
    node.program("default", "web", backend_set(pod(1, "b")))
    asked_for_uplinks = []
    slow_path = SlowPath("b", node.plane, node.services.nodes, None, lambda: asked_for_uplinks.append(1))

    async def relay():
        for address in ("10.244.0.1", cluster.addresses["b"], VIPS[0]):
            slow_path.take_relayed(Piece.read(bytes(ip(CLIENTS[0], address, proto=17) / bytes(16))).pack())
        running = asyncio.create_task(slow_path.run())
        while not asked_for_uplinks and not running.done():
            await asyncio.sleep(0)
        running.cancel()

    asyncio.run(asyncio.wait_for(relay(), 20))

    assert slow_path.events == {"reassembled": 1, "unsent": 1, "not_ours": 2}
