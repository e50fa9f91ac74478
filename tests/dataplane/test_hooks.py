"""The balancer does the same in tc as in XDP, and with a frame in one buffer as in several."""

import errno
import struct

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP, in4_pseudoheader
from scapy.layers.inet6 import ICMPv6EchoRequest, IPv6, in6_pseudoheader
from scapy.layers.l2 import Ether
from scapy.utils import checksum

from maglev.api.backendset import Backend
from maglev_agent.bpf.layout import C
from maglev_agent.dataplane import plane
from maglev_agent.offline import OfflineNode
from tests.dataplane.cluster import KEYS, Cluster, backend_set, pod
from tests.dataplane.packets import CLIENTS, VIPS, answer, frame, ip, tcp, udp
from tests.dataplane.paths import EXPRESS, GENERAL, TC_ACTIONS, XDP_DROP, XDP_TX
from tests.dataplane.test_odd_packets import damaged, samples

# BPF_F_TEST_SKB_CHECKSUM_COMPLETE: the frame comes with a card's sum, which must still be right afterwards.
WITH_CARDS_SUM = 1 << 2
GSO_SIZE_OFFSET = 176
PROTOCOLS = {TCP: 6, UDP: 17}


@pytest.fixture
def path():
    return GENERAL


IN_CLUSTER, OUTSIDE = pod(7, "b"), Backend(id=9, addresses=("2001:db8:1::77",), ports=(80, 80))


def run_of(segment_size):
    return bytes(GSO_SIZE_OFFSET) + struct.pack("I", segment_size)


def in_tc(node):
    node.plane.load_tc_balancer()
    return node.plane.programs["maglev_tc"]


@pytest.mark.parametrize("underlay", [0, 1], ids=["over IPv4", "over IPv6"])
@pytest.mark.parametrize("forwarding", ["GRE", "GREInUDP", "L2"])
def test_both_hooks_give_the_same_frames_and_counts(underlay, forwarding):
    xdp, tc = clusters = Cluster(underlay=underlay), Cluster(underlay=underlay)
    backends = [pod(1, "a"), pod(2, "b"), pod(3, "c")]
    for cluster in clusters:
        cluster.publish(*backends, forwarding=forwarding)
    made = (lambda family, port: tcp(family, "S", port=port), tcp, udp)
    plain = [frame(make(family, port=port)) for make in made for family in (0, 1) for port in range(12)]
    tunnelled = [xdp["b"].run(each).frame for each in plain]
    # The kernel tests tc programs on no less than an IP header, and takes VLAN tags off before they run.
    frames = [
        each
        for each in (*plain, *tunnelled, *damaged(plain + tunnelled + samples(xdp, VIPS), 7, 1500))
        if 54 <= len(each) < 1000 and each[12:14] != b"\x81\0"
    ]
    balancer, seen = in_tc(tc["a"]), set()

    for kept in (backends, backends[1:]):
        for cluster in clusters:
            cluster.publish(*kept, forwarding=forwarding, to="a")
        for data in frames:
            expected = xdp["a"].run(data)
            wanted = expected.frame
            if expected.outcome == "pass_delivered":
                wanted = xdp["a"].plane.programs["maglev_ingress"].run(wanted).frame
            run = balancer.run(data)
            assert run.action == TC_ACTIONS[expected.action], data.hex()
            assert expected.action == XDP_DROP or run.frame == wanted, data.hex()
            seen.add(expected.outcome)

    assert {"pass_delivered", "forward_balanced", "reply_ping", "drop_malformed"} <= seen
    assert "forward_to_ask" in seen or forwarding == "L2"
    assert tc["a"].plane.counters() == xdp["a"].plane.counters()


def run_with_cards_sum(program, data):
    try:
        return program.run(data, flags=WITH_CARDS_SUM)
    except OSError as error:
        if error.errno == errno.EINVAL:
            pytest.skip("a test run has a card's sum only from Linux 6.11")
        raise


@pytest.mark.parametrize("underlay", [0, 1], ids=["over IPv4", "over IPv6"])
def test_a_cards_sum_stays_right_through_unwrapping_and_translation(family, underlay):
    cluster = Cluster(underlay=underlay)
    backend = pod(7, "b")
    cluster.publish(backend)

    run = run_with_cards_sum(in_tc(cluster["b"]), cluster["a"].run(frame(udp(family))).frame)

    assert Ether(run.frame).payload.dst == backend.addresses[family]


def with_checksum_of_its_pseudo_header(packet):
    """Finished, but it looks as if it had been left to a device."""
    network = packet.__class__(bytes(packet / bytes(2)))
    segment, pseudo_header = network.payload, (in4_pseudoheader, in6_pseudoheader)[network.version == 6]
    wanted = 0xFFFF ^ checksum(bytes(pseudo_header(PROTOCOLS[type(segment)], network, len(segment))))
    made = packet / ((segment.chksum - wanted) % 0xFFFF).to_bytes(2)
    assert packet.__class__(bytes(made)).payload.chksum == wanted
    return made


@pytest.mark.parametrize(
    "make", [lambda family: tcp(family, "S"), lambda family: udp(family, payload=b"hi")], ids=["TCP", "UDP"]
)
@pytest.mark.parametrize("looks_unfinished", [False, True])
@pytest.mark.parametrize("sums_alike", [False, True])
def test_translation_leaves_every_sum_right_in_both_directions(family, make, looks_unfinished, sums_alike):
    # These have the VIPs' words in another order.
    addresses = ("113.10.203.0", "2001:f:db8::10") if sums_alike else pod(7, "a").addresses
    cluster, request = Cluster(EXPRESS), make(family)
    cluster.publish(pod(7, "a").model_copy(update={"addresses": addresses}))
    request = with_checksum_of_its_pseudo_header(request) if looks_unfinished else request
    programs, received = cluster["a"].plane.programs, request.copy()
    received.dst, received.dport = addresses[family], 8080

    assert cluster["a"].run(frame(request)).outcome == "pass_delivered"
    assert run_with_cards_sum(programs["maglev_ingress"], frame(request)).frame == frame(received)
    assert run_with_cards_sum(programs["maglev_egress"], frame(answer(received))).frame == frame(
        answer(request)
    )


@pytest.mark.parametrize("is_generic", [True, False])
def test_the_sum_that_generic_xdp_has_left_stale_is_discarded(cluster, is_generic):
    cluster.publish(pod(7, "b"))
    node = cluster["b"]
    node.plane.settings["sees_offloads"] = is_generic
    unwrapped = node.run(cluster["a"].run(frame(udp())).frame).frame
    ingress = node.plane.programs["maglev_ingress"]

    # Growing is what makes the kernel forget the sum, and all that a test run shows of it.
    assert len(run_with_cards_sum(ingress, unwrapped).frame) == len(unwrapped) + is_generic
    assert len(ingress.run(unwrapped).frame) == len(unwrapped)


def test_a_big_tcp_reply_with_no_length_leaves_as_the_vip(cluster, family):
    cluster.publish(pod(7, "a"))
    reply = answer(cluster.connect("a", family).packet) / bytes(3000)
    reply.setfieldval("plen" if family else "len", 0)

    left = cluster["a"].plane.programs["maglev_egress"].run(frame(reply), context=run_of(1000)).frame

    assert (Ether(left).payload.src, left[54 if family else 34 :][:2]) == (VIPS[family], (80).to_bytes(2))


def test_too_big_stays_right_when_a_device_finishes_the_checksum_that_it_quotes(cluster):
    cluster.publish(pod(7, "b"))
    unfinished = IP(bytes(tcp() / (b"z" * 1460)))
    unfinished[TCP].chksum = 0xFFFF - checksum(bytes(unfinished)[12:20] + b"\0\6" + (1480).to_bytes(2))

    message = in_tc(cluster["a"]).run(frame(unfinished)).frame[34:]

    quoted_segment = message[28:]
    assert (message[:2], checksum(message)) == (b"\3\4", 0)
    assert checksum(quoted_segment) == int.from_bytes(quoted_segment[16:18])


@pytest.fixture(params=[8000, 3000], ids=["in several buffers", "on a kernel with one"])
def size(request, monkeypatch):
    """A test run puts what does not fit a page into further buffers."""
    if request.param < 4000:
        monkeypatch.setattr(plane, "has_multi_buffer_xdp", lambda: False)
    return request.param


def jumbo_node(forwarding="GRE", mtu=9000, backend=IN_CLUSTER):
    node = OfflineNode("a", Cluster(underlay=1).roster, KEYS, mtu=mtu)
    node.program("default", "web", backend_set(backend, forwarding=forwarding))
    return node


def test_a_jumbo_datagram_is_wrapped_whole_by_the_express_path(size, family):
    node, datagram = jumbo_node(), udp(family, payload=bytes(range(250)) * (size // 250))
    run = node.plane.programs["maglev_xdp"].run(frame(datagram))
    assert (run.action, run.frame[66:], node.plane.counters()["event_express"]) == (
        XDP_TX,
        bytes(datagram),
        1,
    )


def test_checksums_cover_all_of_a_jumbo_frame(size):
    node, payload = jumbo_node("GREInUDP", backend=OUTSIDE), (bytes(range(251)) * 40)[: size + 1]
    wrapped = node.run(frame(udp(1, payload=payload))).frame
    assert checksum(wrapped[22:54] + b"\0\x11" + wrapped[58:60] + wrapped[54:]) == 0

    echo = node.run(frame(ip(CLIENTS[0], VIPS[0]) / ICMP(id=1) / payload)).frame
    assert echo[34:] == bytes(ICMP(type=0, id=1) / payload)
    echo = node.run(frame(ip(CLIENTS[1], VIPS[1]) / ICMPv6EchoRequest(data=payload))).frame
    assert checksum(echo[22:54] + b"\0\x3a" + echo[18:20] + echo[54:]) == 0 and echo[54] == 129


def test_a_jumbo_frame_that_does_not_fit_is_answered_or_wrapped_whole_for_tc_to_cut(size):
    node, payload = jumbo_node(mtu=1500), bytes(range(250)) * (size // 250)
    refused = node.run(frame(udp(1, payload=payload)))
    assert (refused.outcome, len(Ether(refused.frame)[IPv6])) == ("reply_too_big", 1280)

    datagram = udp(payload=payload, flags=0)
    wrapped = node.run(frame(datagram))
    assert (wrapped.packet["detour"], wrapped.frame[66:]) == (C.DETOUR_TO_RELAY, bytes(datagram))
