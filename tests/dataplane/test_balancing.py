"""Which backend an ingress node picks."""

import socket
import struct
from collections import Counter

import numpy as np
import pytest

from maglev.api.backendset import Port
from maglev.tables import build_frontends
from maglev.tables.handoff import FALLBACK_TRIES, fallback_slot
from maglev_agent.bpf.layout import C
from tests.dataplane.cluster import flow_key, pod
from tests.dataplane.packets import CLIENTS, VIPS, frame, tcp, udp

REMOTE = [pod(number, "bc"[number % 2]) for number in range(1, 5)]


def syns(count, family=0):
    """SYNs from so many source ports. scapy would take a second to make them."""
    template, at = frame(tcp(family, "S")), 54 if family else 34
    return [template[:at] + port.to_bytes(2) + template[at + 2 :] for port in range(count)]


def chosen(node, frames):
    """The backend's id is in the key of the GRE header."""
    return [int.from_bytes(node.run(each).frame[47:50]) for each in frames]


def siphash_1_3(key, message):
    """From the paper by Aumasson and Bernstein."""
    mask = 2**64 - 1
    v = [
        k ^ int.from_bytes(text)
        for k, text in zip(key * 2, (b"somepseu", b"dorandom", b"lygenera", b"tedbytes"), strict=True)
    ]

    def mix(a, b, bits):
        v[a] = (v[a] + v[b]) & mask
        v[b] = ((v[b] << bits | v[b] >> 64 - bits) & mask) ^ v[a]

    def sip_round():
        for a, b, c, d, first, second in ((0, 1, 2, 3, 13, 16), (2, 1, 0, 3, 17, 21)):
            mix(a, b, first)
            mix(c, d, second)
            v[a] = (v[a] << 32 | v[a] >> 32) & mask

    for (word,) in struct.iter_unpack(
        "<Q", message.ljust(len(message) // 8 * 8 + 7, b"\0") + bytes([len(message)])
    ):
        v[3] ^= word
        sip_round()
        v[0] ^= word
    v[2] ^= 0xFF
    for _ in range(3):
        sip_round()
    return v[0] ^ v[1] ^ v[2] ^ v[3]


def test_a_flow_goes_to_the_owner_of_the_slot_that_its_siphash_picks(cluster, family):
    spec = cluster.publish(*REMOTE)
    frontend = next(
        each for each in build_frontends(spec) if (each.address, each.protocol) == (VIPS[family], "TCP")
    )
    key = cluster["a"].plane.settings["hash_key"].tolist()
    addresses = b"".join(
        socket.inet_pton((socket.AF_INET, socket.AF_INET6)[family], each[family]) for each in (CLIENTS, VIPS)
    )

    slots = [
        (siphash_1_3(key, addresses + struct.pack("!HHB", port, 80, 6)) % 2**32) * 251 >> 32
        for port in range(200)
    ]

    assert chosen(cluster["a"], syns(200, family)) == [
        frontend.targets[frontend.table.slots[slot]].backend.id for slot in slots
    ]


def test_only_a_frontends_address_port_and_protocol_are_ours(cluster, family):
    tcp_only = [each.model_copy(update={"ports": (8080,)}) for each in REMOTE]
    cluster.publish(*tcp_only, ports=(Port(port=80, protocol="TCP", idle_timeout_seconds=60),))

    for other in (udp(family), tcp(family, dport=81), tcp(family, vip=CLIENTS[family])):
        verdict = cluster["a"].run(frame(other))
        assert (verdict.outcome, verdict.frame) == ("pass_not_ours", frame(other))
    assert cluster["a"].run(frame(tcp(family))).outcome == "forward_balanced"


def test_an_ipv6_packet_cannot_pose_as_one_for_an_ipv4_vip(cluster):
    cluster.publish(*REMOTE)

    assert cluster["a"].run(frame(tcp(1, vip=f"::ffff:{VIPS[0]}"))).outcome == "pass_not_ours"


def test_a_dead_node_moves_only_its_own_slots_and_by_the_shared_rule(cluster):
    frontend = build_frontends(cluster.publish(*REMOTE))[0]
    owners = [frontend.targets[index].backend for index in frontend.table.slots]
    cluster.mark("b", seen_by="a")

    for port, backend in enumerate(chosen(cluster["a"], syns(200))):
        slot = cluster["a"].plane.explain(flow_key(port=port))["slot"].reshape(1)
        order = [slot, *(fallback_slot(slot, attempt, 251) for attempt in range(1, FALLBACK_TRIES + 1))]
        assert backend == next(owners[each[0]].id for each in order if owners[each[0]].node == "c")


def test_a_light_backend_takes_over_from_a_node_that_has_nearly_all_slots(cluster):
    cluster.publish(pod(1, "b", weight=1000), pod(2, "c", weight=1))
    cluster.mark("b", seen_by="a")

    assert set(chosen(cluster["a"], syns(100))) == {2}


def test_when_every_node_looks_dead_packets_go_to_their_slots_owners(cluster):
    cluster.publish(*REMOTE)
    before = chosen(cluster["a"], syns(50))
    cluster.mark("b", seen_by="a")
    cluster.mark("c", seen_by="a")

    assert chosen(cluster["a"], syns(50)) == before


def test_client_ip_sends_every_port_of_a_client_to_one_backend(cluster, family):
    cluster.publish(*REMOTE, hash_on="ClientIP")
    clients = [(f"198.51.100.{host}", f"2001:db8:c::{host}")[family] for host in range(40)]

    assert len(set(chosen(cluster["a"], syns(100, family)))) == 1
    assert len(set(chosen(cluster["a"], [frame(tcp(family, client=client)) for client in clients]))) == 4


@pytest.mark.parametrize(
    ("client", "allowed"),
    [
        ("198.51.100.127", True),
        ("198.51.100.128", False),
        ("2001:db8:c::1", True),
        ("2001:db8:d::1", False),
    ],
)
def test_source_ranges(cluster, client, allowed):
    cluster.publish(*REMOTE, source_ranges=("198.51.100.0/25", "2001:db8:c::/48"))

    outcome = cluster["a"].run(frame(tcp(":" in client, client=client))).outcome

    assert outcome == ("forward_balanced" if allowed else "drop_source_not_allowed")


@pytest.mark.parametrize(("everything", "other_family"), [("0.0.0.0/0", 1), ("::/0", 0)])
def test_a_range_allows_nothing_of_the_other_family(cluster, everything, other_family):
    cluster.publish(*REMOTE, source_ranges=(everything,))

    assert cluster["a"].run(frame(tcp(other_family))).outcome == "drop_source_not_allowed"
    assert cluster["a"].run(frame(tcp(1 - other_family))).outcome == "forward_balanced"


def test_with_no_active_backend_new_flows_are_refused_and_open_flows_go_on(cluster):
    cluster.publish(pod(1, "b"))
    cluster.connect("a")
    cluster.publish(pod(1, "b", state="Draining"))

    assert cluster.send("a", tcp(flags="S", port=1)).outcome == "agent_no_backend"
    assert cluster.send("a", udp()).outcome == "agent_no_backend"
    assert cluster.send("c", tcp()).pod == 1


def test_refusals_have_a_bounded_rate_and_none_goes_to_many_hosts(cluster):
    cluster.publish()
    assert cluster.send("a", tcp(flags="S", client="224.0.0.1")).outcome == "drop_no_backend"

    for _ in range(3):
        cluster["a"].plane.programs["maglev_xdp"].run(frame(udp()), repeat=5000)

    assert cluster["a"].plane.counters()["drop_rate_limited"] > 0


def test_round_robin_follows_the_weights_exactly(cluster):
    cluster.publish(pod(1, "b"), pod(2, "c", weight=2), pod(3, "c", weight=3), algorithm="RoundRobin")

    first = chosen(cluster["a"], syns(600))

    assert Counter(first) == {1: 100, 2: 200, 3: 300}
    assert chosen(cluster["a"], syns(600)) == first, "a retransmitted SYN must stay put"


def test_random_follows_the_weights_and_not_the_hash(cluster):
    cluster.publish(pod(1, "b"), pod(2, "b", weight=3), algorithm="Random")

    here, there = (np.array(chosen(cluster[node], syns(2000))) for node in "ac")

    assert np.mean(here == 2) == pytest.approx(0.75, abs=0.06)
    assert np.mean(here == there) == pytest.approx(0.625, abs=0.07)


def test_least_connections_avoids_the_backend_whose_connections_stay_open(cluster):
    cluster.publish(*REMOTE, algorithm="LeastConnections")
    counts = Counter()

    for syn in syns(1000):
        (backend,) = chosen(cluster["a"], [syn])
        counts[backend] += 1
        if backend != 1:
            cluster["a"].run(syn[:47] + b"\x11" + syn[48:])

    # It wins only when both choices fall on it: one time in 16.
    assert 20 < counts[1] < 110


def test_the_fallback_order_is_as_long_in_python_as_in_c():
    assert FALLBACK_TRIES == C.FALLBACK_TRIES
