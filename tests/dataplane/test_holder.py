"""The holder's flows: how they begin, are translated, and end."""

from dataclasses import replace

import pytest
from scapy.layers.inet import TCP, UDP

from maglev_agent.dataplane.plane import NoRoomError
from maglev_agent.offline import SMALL
from tests.dataplane.cluster import Cluster, pod
from tests.dataplane.packets import CLIENT_ISN, CLIENTS, POD_ISN, VIPS, answer, ip, tcp, udp
from tests.dataplane.test_balancing import syns


@pytest.fixture
def cluster(path):
    cluster = Cluster(path)
    cluster.publish(pod(1, "a"))
    return cluster


def is_open(cluster):
    return bool(cluster.sweep("a").open_flows.sum())


@pytest.mark.parametrize("make", [udp, lambda family: tcp(family, "S")], ids=["UDP", "TCP"])
def test_a_reply_leaves_from_the_vip(cluster, family, make):
    received = cluster.send("a", make(family)).packet

    assert bytes(cluster.leave("a", answer(received))) == bytes(answer(make(family)))


def test_a_pods_other_traffic_leaves_untouched(cluster, family):
    received = cluster.connect("a", family).packet
    other = answer(received)
    other.dport += 1

    assert bytes(cluster.leave("a", other)) == bytes(other)


def test_a_datagram_without_a_checksum_gets_none(cluster):
    bare = udp()
    bare[UDP].chksum = 0

    assert cluster.send("a", bare).packet[UDP].chksum == 0


@pytest.mark.parametrize(
    ("offered", "family", "lowered"), [(1460, 0, 1420), (1440, 1, 1400), (1200, 0, 1200)]
)
def test_a_syn_ack_offers_no_more_than_the_tunnel_carries(cluster, offered, family, lowered):
    def options(mss):
        return [("NOP", None), ("NOP", None), ("SAckOK", b""), ("MSS", mss)]

    received = cluster.send("a", tcp(family, "S")).packet

    left = cluster.leave("a", answer(received, "SA", options=options(offered)))

    assert bytes(left) == bytes(answer(tcp(family), "SA", options=options(lowered)))


@pytest.mark.parametrize("ack", [POD_ISN, POD_ISN + 2, 0])
def test_only_an_ack_of_the_pods_syn_ack_establishes_a_flow(cluster, ack):
    received = cluster.send("a", tcp(flags="S")).packet
    assert cluster.send("a", tcp(ack=1)).outcome == "drop_unknown_flow"
    cluster.leave("a", answer(received, "SA"))

    assert cluster.send("a", tcp(ack=ack)).outcome == "drop_unknown_flow"
    assert not is_open(cluster)
    assert cluster.send("a", tcp()).pod == 1
    assert (cluster.entries("a", "tcp_flows"), cluster.entries("a", "half_open_flows")) == (1, 0)


@pytest.mark.parametrize(("sequence", "is_over"), [(CLIENT_ISN + 1, True), (CLIENT_ISN + 2, False)])
def test_a_client_that_resets_its_own_handshake_leaves_no_stalled_one(cluster, sequence, is_over):
    """As a port scan does."""
    cluster.leave("a", answer(cluster.send("a", tcp(flags="S")).packet, "SA"))

    cluster.send("a", tcp(flags="R", seq=sequence, ack=0))

    assert cluster.sweep("a").opening_flows.sum() == (not is_over)
    assert cluster.connect("a").pod == 1 and is_open(cluster)


@pytest.mark.parametrize("flags", ["R", "RA", "FA", "S", "SA"])
def test_a_spoofed_packet_neither_ends_nor_moves_a_flow(cluster, flags):
    received = cluster.connect("a").packet
    cluster.leave("a", answer(received, "FA"))
    cluster.publish(pod(2, "a"), pod(1, "a", state="Draining"))

    cluster.send("a", tcp(flags=flags, seq=2**31, ack=2**31))

    assert is_open(cluster)
    assert cluster.send("a", tcp()).pod == 1


def play(cluster, received, steps):
    """A step is a sender and its flags. Each acknowledges all that the other has sent."""
    sent = {"client": CLIENT_ISN + 1, "pod": POD_ISN + 1}
    for sender, flags in map(str.split, steps):
        if sender == "pod":
            cluster.leave("a", answer(received, flags, seq=sent["pod"], ack=sent["client"]))
        else:
            assert cluster.send("a", tcp(flags=flags, seq=sent["client"], ack=sent["pod"])).pod == 1
        sent[sender] += "F" in flags
        yield


@pytest.mark.parametrize("steps", [("client FA", "pod FA", "client A"), ("pod FA", "client FA", "pod A")])
def test_a_flow_outlasts_an_outage_until_both_fins_are_acknowledged(cluster, steps):
    received = cluster.connect("a").packet
    states = []

    for _ in play(cluster, received, steps):
        cluster.age("a", "tcp", 100)
        states.append((is_open(cluster), cluster.leave("a", answer(received)).src == VIPS[0]))

    assert states == [(True, True), (True, True), (False, False)]


def test_a_flow_whose_last_fin_is_never_acknowledged_goes_before_its_idle_timeout(cluster):
    list(play(cluster, cluster.connect("a").packet, ("client FA", "pod FA")))

    cluster.age("a", "tcp", 140)
    cluster.sweep("a")

    assert cluster.entries("a", "tcp_flows") == 0


@pytest.mark.parametrize(
    "steps",
    [("client FA", "pod FA", "client A"), ("pod FA", "client R"), ("client RA",), ("client FA", "pod R")],
)
def test_a_closed_flow_is_forgotten_after_a_moment(cluster, steps):
    list(play(cluster, cluster.connect("a").packet, steps))
    assert not is_open(cluster)
    assert cluster.send("a", tcp()).pod == 1, "the last ACK must still arrive"

    cluster.age("a", "tcp", 7)
    cluster.sweep("a")

    assert (cluster.entries("a", "tcp_flows"), cluster.entries("a", "tcp_replies")) == (0, 0)


@pytest.mark.parametrize(
    ("table", "begin", "timeout"),
    [
        ("tcp", lambda cluster: cluster.connect("a"), 300),
        ("half_open", lambda cluster: cluster.send("a", tcp(flags="S")), 30),
        ("udp", lambda cluster: cluster.send("a", udp()), 300),
    ],
)
def test_a_silent_flow_is_kept_for_its_timeout(cluster, table, begin, timeout):
    begin(cluster)

    cluster.age("a", table, timeout - 10)
    cluster.sweep("a")
    assert cluster.entries("a", f"{table}_flows") == 1

    cluster.age("a", table, 12)
    cluster.sweep("a")
    assert (cluster.entries("a", f"{table}_flows"), cluster.entries("a", f"{table}_replies")) == (0, 0)


def test_one_client_port_to_two_vips_of_one_pod_is_remapped(cluster, family):
    second = ("203.0.113.11", "2001:db8:f::11")
    cluster.publish(pod(1, "a"), name="second", addresses=second)

    one, other = cluster.connect("a", family).packet, cluster.connect("a", family, vip=second[family]).packet

    assert one.sport == 40000 != other.sport
    assert bytes(cluster.leave("a", answer(one))) == bytes(answer(tcp(family)))
    assert bytes(cluster.leave("a", answer(other))) == bytes(answer(tcp(family, vip=second[family])))


def test_floods_evict_no_established_flow_and_no_session(path):
    cluster = Cluster(path, capacities=replace(SMALL, half_open_flows=512, udp_flows=8))
    cluster.publish(pod(1, "a"))
    connection, session = cluster.connect("a").packet, cluster.send("a", udp()).packet

    for syn in syns(5120):
        cluster["a"].plane.programs["maglev_xdp"].run(syn)
        cluster["a"].plane.programs["maglev_xdp"].run(syn[:23] + b"\x11" + syn[24:])

    assert cluster.leave("a", answer(connection)).src == cluster.leave("a", answer(session)).src == VIPS[0]
    assert max(cluster.entries("a", name) for name in ("half_open_flows", "brief_flows")) <= 512
    assert cluster.entries("a", "udp_flows") == 8
    assert cluster.connect("a", port=50000).pod == 1


def test_a_connection_works_when_the_table_of_established_ones_is_full(path):
    cluster = Cluster(path, capacities=replace(SMALL, tcp_flows=2))
    cluster.publish(pod(1, "a"))

    last = [cluster.connect("a", port=port) for port in (1, 2, 3)][-1]

    assert cluster.leave("a", answer(last.packet)).src == VIPS[0]
    assert cluster["a"].plane.counters()["event_flow_table_full"] == 1


def test_when_a_pod_leaves_its_tcp_clients_are_reset_and_its_udp_flows_move(cluster):
    received = cluster.connect("a").packet
    cluster.leave("a", answer(received) / b"12345")
    cluster.send("a", udp())
    cluster.publish(pod(1, "a", weight=100), pod(2, "a"))

    cluster.delete_pod(1)
    cluster.sweep("a")
    cluster.sweep("a")

    assert [(int(key["client_port"]), sequence) for key, sequence in cluster.resets] == [(40000, POD_ISN + 6)]
    assert cluster.send("a", tcp()).outcome == "agent_reset"
    assert cluster.send("a", udp()).pod == 2
    assert cluster.send("a", tcp(flags="S")).pod == 2


def test_a_new_pod_with_an_old_pods_address_inherits_none_of_its_flows(cluster):
    cluster.connect("a")
    cluster.delete_pod(1)
    heir = pod(2, "a").model_copy(update={"addresses": pod(1, "a").addresses})
    cluster.publish(heir)

    own = ip(heir.addresses[0], CLIENTS[0]) / TCP(sport=8080, dport=40000, ack=CLIENT_ISN)
    assert cluster.send("a", tcp()).outcome != "pass_delivered"
    assert cluster.leave("a", own).src == heir.addresses[0]


def test_connections_and_bytes_are_counted_for_the_backend(cluster):
    cluster.connect("a")
    cluster.send("a", tcp() / (b"x" * 100))

    targets = cluster["a"].services.targets.snapshot()
    assert (targets["connections"].sum(), targets["bytes"].sum()) == (1, 3 * 40 + 140)


def test_flows_are_kept_on_a_frontend_that_took_a_second_try_to_program(cluster, monkeypatch):
    second, frontends = ("203.0.113.11",), cluster["a"].services.frontends
    cluster.connect("a")
    with monkeypatch.context() as patch, pytest.raises(NoRoomError):
        patch.setattr(frontends, "_free", [])
        cluster.publish(pod(1, "a"), name="second", addresses=second)
    cluster.sweep("a")
    cluster.publish(pod(1, "a"), name="second", addresses=second)
    cluster.connect("a", vip=second[0])

    cluster.age("a", "tcp", 100)

    assert cluster.sweep("a").open_flows.sum() == 2
