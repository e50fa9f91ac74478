"""What an ingress node puts on the wire, and what a holder accepts."""

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import GRE, Dot1Q, Ether
from scapy.utils import checksum

from maglev.api.backendset import Backend
from maglev.api.options import Forwarding
from maglev.protocol.keys import ClusterKeys
from maglev_agent.offline import mac_of
from tests.dataplane.cluster import Cluster, pod
from tests.dataplane.packets import NODE_MAC, ether, frame, ip, tcp, udp
from tests.dataplane.paths import EXPRESS, GENERAL, XDP_TX, only

ETHERTYPES = (0x0800, 0x86DD)
OUTSIDE = Backend(id=9, addresses=("192.0.2.77",), ports=(80, 80))


def rebuilt(packet, *layers):
    """The packet with those layers' checksums computed afresh by scapy."""
    copy = packet.copy()
    for layer in layers:
        del copy[layer].chksum
    return bytes(copy)


@pytest.mark.parametrize("underlay", [0, 1], ids=["over IPv4", "over IPv6"])
def test_gre_wraps_the_untouched_packet_and_its_key_names_the_backend(path, family, underlay):
    cluster = Cluster(path, underlay=underlay)
    cluster.publish(pod(7, "b"), forwarding="GRE")
    inner = tcp(family) / b"data"

    verdict = cluster["a"].run(frame(inner))

    source, destination = cluster.addresses["a"], cluster.addresses["b"]
    sent = Ether(verdict.frame)
    outer = ip(source, destination, fl=sent.fl, nh=47) if underlay else ip(source, destination, id=0)
    token = verdict.frame[-len(inner) - 4 : -len(inner)]
    gre = GRE(key_present=1, seqnum_present=1, proto=ETHERTYPES[family], key=1 << 31 | 1 << 28 | 7)
    expected = Ether(src=NODE_MAC, dst=mac_of(destination)) / outer / (bytes(gre)[:8] + token + bytes(inner))
    expected.payload.setfieldval("nh" if underlay else "proto", 47)
    assert (verdict.action, verdict.frame) == (XDP_TX, bytes(expected))
    assert bytes(sent[GRE].payload) == bytes(inner)


@pytest.mark.parametrize("underlay", [0, 1], ids=["over IPv4", "over IPv6"])
@pytest.mark.parametrize("forwarding", ["Auto", "GRE", "GREInUDP", "L2"])
@pytest.mark.parametrize("protocol", [TCP, UDP])
def test_the_pod_gets_the_clients_packet_with_only_its_destination_changed(
    path, family, underlay, forwarding, protocol
):
    cluster = Cluster(path, underlay=underlay)
    backend = pod(7, "b")
    cluster.publish(backend, forwarding=forwarding)
    sent = tcp(family, "S") if protocol is TCP else udp(family)

    journey = cluster.send("a", sent)

    sent.dst, sent.dport = backend.addresses[family], 8080
    assert journey.steps == [("a", "forward_balanced"), ("b", "pass_delivered")]
    assert journey.raw[14:] == bytes(sent)


@pytest.mark.parametrize("size", [0, 1, 255, 256, 257, 1001])
@pytest.mark.parametrize(
    "make", [lambda size: udp(1, payload=b"x" * size), lambda size: tcp(1) / (b"y" * size)]
)
def test_gre_in_udp_to_an_outside_host_has_a_right_checksum_over_ipv6(path, make, size):
    cluster = Cluster(path, underlay=1)
    cluster.publish(Backend(id=9, addresses=("2001:db8:1::77",), ports=(80, 80)), forwarding="GREInUDP")

    raw = cluster["a"].run(frame(make(size))).frame

    outer = Ether(raw)[IPv6]
    assert (
        bytes(IPv6(src=outer.src, dst=outer.dst) / UDP(sport=outer.sport, dport=4754) / raw[62:])[40:]
        == raw[54:]
    )


@pytest.mark.parametrize("underlay", [0, 1], ids=["over IPv4", "over IPv6"])
@pytest.mark.parametrize(
    ("forwarding", "carried", "in_udp"),
    [
        *(("Auto", carried, "UDP" in carried) for carried in ("GRE UDP", "GRE", "UDP")),
        *(("GRE", carried, "GRE" not in carried) for carried in ("GRE UDP", "GRE", "UDP")),
        ("GREInUDP", "GRE", True),
    ],
)
def test_the_tunnel_is_of_a_kind_that_the_network_carries(path, underlay, forwarding, carried, in_udp):
    cluster = Cluster(path, underlay=underlay)
    cluster.publish(pod(7, "b"), forwarding=forwarding)
    nodes = cluster["a"].services.nodes
    nodes.fit_to_path(nodes.peers["b"], None, carries_gre="GRE" in carried, carries_udp="UDP" in carried)

    sent = Ether(cluster["a"].run(frame(tcp())).frame).payload.payload

    assert isinstance(sent, UDP if in_udp else GRE)
    assert nodes.runs_in_udp(nodes.peers["b"], Forwarding(forwarding)) == in_udp


def test_the_default_tunnel_carries_the_flows_entropy_in_an_ephemeral_source_port(cluster):
    cluster.publish(pod(7, "b"))

    def source_port(port):
        return Ether(cluster["a"].run(frame(tcp(port=port))).frame)[UDP].sport

    ports = [source_port(port) for port in range(100)]
    assert len(set(ports)) > 90
    assert min(ports) >= 49152
    assert source_port(5) == ports[5]


@only(GENERAL, EXPRESS)
def test_an_unsegmented_run_gets_a_gre_checksum_that_is_right_once_the_run_is_summed(cluster):
    cluster.publish(pod(7, "b"), forwarding="GRE")
    cluster["a"].plane.settings["sees_offloads"] = True
    finished = IP(bytes(tcp() / (b"z" * 2000)))
    unfinished = finished.copy()
    pseudo_header = bytes(finished)[12:20] + b"\0\6" + (2020).to_bytes(2)
    unfinished[TCP].chksum = 0xFFFF - checksum(pseudo_header)

    raw = cluster["a"].run(frame(unfinished)).frame

    assert checksum(raw[34:50] + bytes(finished)) == 0
    assert raw[34 + 12] >> 4 >= 5
    assert cluster["b"].run(raw).outcome == "drop_unknown_flow"


@pytest.mark.parametrize(
    ("forwarding", "wrap"),
    [
        ("Auto", lambda outer, inner: outer / GRE() / inner),
        ("GRE", lambda outer, inner: outer / GRE() / inner),
        ("IPIP", lambda outer, inner: outer / inner),
        ("L2", lambda outer, inner: inner),
    ],
)
def test_an_outside_host_gets_standard_headers_and_no_token(cluster, forwarding, wrap):
    cluster.publish(OUTSIDE, forwarding=forwarding)

    verdict = cluster["a"].run(frame(tcp(flags="S")))

    expected = wrap(ip("192.0.2.1", "192.0.2.77", id=0), tcp(flags="S"))
    assert verdict.frame == bytes(Ether(src=NODE_MAC, dst=mac_of("192.0.2.77")) / expected)


def test_a_frame_that_another_node_balanced_is_not_balanced_again(cluster):
    cluster.publish(pod(1, "b"), forwarding="L2")
    cluster.connect("a")
    cluster.publish(pod(2, "c"), forwarding="L2", to="b")

    assert cluster.send("a", tcp()).steps == [("a", "forward_balanced"), ("b", "pass_delivered")]


def test_a_tagged_frame_leaves_with_its_one_tag(cluster):
    cluster.publish(pod(7, "b"))

    journey = cluster["a"].run(bytes(ether() / Dot1Q(vlan=42) / tcp(flags="S")))

    sent = Ether(journey.frame)
    assert (sent.payload.vlan, type(sent.payload.payload), bytes(sent[GRE].payload)) == (
        42,
        IP,
        bytes(tcp(flags="S")),
    )
    assert cluster["b"].run(journey.frame).frame[12:] == bytes(ether() / Dot1Q(vlan=42) / tcp(flags="S"))[12:]


def test_tagged_frames_are_left_to_vlan_devices_where_there_are_any(cluster):
    cluster.publish(pod(7, "b"))
    cluster["a"].plane.settings["pass_tagged_frames"] = True

    assert cluster["a"].run(bytes(ether() / Dot1Q(vlan=42) / tcp())).outcome == "pass_not_ours"


def test_the_outer_header_keeps_the_dscp_and_drops_ecn(cluster):
    cluster.publish(pod(7, "b"))

    sent = Ether(cluster["a"].run(frame(udp(tos=0xB8 | 2))).frame)

    assert (sent[IP].tos, sent[GRE].payload.tos) == (0xB8, 0xBA)
    assert rebuilt(sent, IP) == bytes(sent)


@pytest.mark.parametrize("offset", [*range(38, 46), 58, 66], ids=lambda offset: f"byte {offset}")
def test_a_tunnel_packet_with_another_key_token_or_flow_is_dropped_and_counted(cluster, offset):
    cluster.publish(pod(7, "b"), forwarding="GRE")
    forged = bytearray(cluster["a"].run(frame(tcp(flags="S"))).frame)
    forged[offset] ^= 1

    assert cluster["b"].run(bytes(forged)).outcome == "drop_forged_tunnel"
    assert cluster["b"].plane.counters()["drop_forged_tunnel"] == 1
    assert cluster.entries("b", "half_open_flows") == 0


def test_a_node_of_another_cluster_cannot_send_into_this_one(cluster):
    cluster.publish(pod(7, "b"))
    cluster["a"].plane.use_keys(ClusterKeys(b"another cluster's key, of 32 bytes"))

    assert cluster.send("a", tcp(flags="S")).outcome == "drop_forged_tunnel"


@pytest.mark.parametrize("gre", [GRE(), GRE(key_present=1, key=5), GRE(key_present=1, seqnum_present=1)])
def test_the_gre_of_others_passes_untouched(cluster, gre):
    cluster.publish(pod(7, "a"))
    foreign = frame(ip("192.0.2.2", "192.0.2.1") / gre / tcp(vip="10.9.9.9"))

    verdict = cluster["a"].run(foreign)

    assert (verdict.outcome, verdict.frame) == ("pass_not_ours", foreign)


def test_a_frame_that_a_switch_flooded_for_another_host_is_left_alone(cluster):
    cluster.publish(pod(7, "b"))
    for_b = cluster["a"].run(frame(tcp(flags="S"))).frame
    cluster["c"].plane.use_macs([bytes.fromhex("020000000099"), mac_of(cluster.addresses["c"])])

    assert [cluster["c"].run(each).outcome for each in (for_b, frame(tcp()))] == ["pass_not_ours"] * 2
    assert cluster["c"].run(mac_of(cluster.addresses["c"]) + frame(tcp())[6:]).outcome == "forward_balanced"
