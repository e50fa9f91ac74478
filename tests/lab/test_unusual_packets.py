"""Fragments, options, ICMP, and packets that do not fit the tunnel."""

import errno
import hashlib
import socket

import pytest
from scapy.layers.inet import IP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment, fragment6

from tests.lab.harness.client import UdpFlow
from tests.lab.harness.forged import send_raw
from tests.lab.harness.namespace import family_of
from tests.lab.harness.servers import Answer, noise

# By family: the level, and the options IP_MTU_DISCOVER and IP_MTU, which Python does not name.
PATH_MTU_OPTIONS = [(socket.IPPROTO_IP, 10, 14), (socket.IPPROTO_IPV6, 23, 24)]
MAY_FRAGMENT, DO_NOT_FRAGMENT = 0, 2
HEADER_BYTES = [28, 48]
TUNNEL_BYTES = 40


@pytest.fixture
def tunnelled(lab):
    """A service whose only pod is not on the ingress node."""
    lab.route_via(lab.nodes[1])
    return lab.add_service([lab.add_pod(lab.nodes[0])])


def flow_with_options(client, address, port):
    sender = client.socket(family_of(address), socket.SOCK_DGRAM)
    sender.settimeout(15)
    if ":" in address:
        # One PadN option.
        sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_DSTOPTS, bytes([0, 0, 1, 4, 0, 0, 0, 0]))
    else:
        # Record Route, with room for two hops.
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_OPTIONS, bytes([7, 11, 4]) + bytes(9))
    sender.connect((address, port))
    client.flows.append(flow := UdpFlow(sender))
    return flow


@pytest.mark.parametrize("ingress", [0, 1], ids=["on the ingress node", "through the tunnel"])
@pytest.mark.parametrize("size", [3000, 60_000])
def test_a_large_datagram_is_fragmented_each_way_and_arrives_whole(lab, tunnelled, family, ingress, size):
    lab.route_via(lab.nodes[ingress])
    flow = lab.client.udp(tunnelled.vips[family])
    # While it looks for the pod's MAC, the kernel queues fewer fragments than the largest datagram has.
    flow.ask()
    for _ in range(2):
        answer = flow.ask(noise(size))
        assert (answer.client, answer.body) == (lab.client.addresses[family], noise(size))


@pytest.mark.parametrize("last_bytes", [608, 1])
def test_fragments_that_come_last_first_and_by_two_nodes_reach_the_flows_pod(lab, family, last_bytes):
    service = lab.add_service(lab.add_pods(6))
    vip, body = service.vips[family], noise(2 * 1200 + last_bytes - 8)
    for number in range(1, 7):
        flow = lab.client.udp(vip)
        pod = flow.ask().pod
        datagram = UDP(sport=flow.source_port, dport=80) / body
        if family:
            whole = IPv6(src=lab.client.addresses[1], dst=vip) / IPv6ExtHdrFragment(id=number) / datagram
            pieces = fragment6(whole, 48 + 1200)
        else:
            pieces = fragment(IP(src=lab.client.addresses[0], dst=vip, id=number) / datagram, 1200)
        assert len(bytes(pieces[-1])) == (20, 48)[family] + last_bytes

        for index, piece in enumerate(reversed(pieces)):
            lab.route_via(lab.nodes[(number + index % 2) % 3])
            send_raw(lab.client, vip, [piece])
        answer = Answer.decode(flow.socket.recv(65536))
        assert (answer.pod, answer.body) == (pod, body)


def test_a_full_packet_that_may_not_be_fragmented_is_told_the_true_limit(lab, tunnelled, family):
    level, discover, path_mtu = PATH_MTU_OPTIONS[family]
    flow = lab.client.udp(tunnelled.vips[family])
    flow.socket.setsockopt(level, discover, DO_NOT_FRAGMENT)
    with pytest.raises(OSError, match=f"Errno {errno.EMSGSIZE}"):
        flow.ask(noise(1500 - HEADER_BYTES[family]))

    assert flow.socket.getsockopt(level, path_mtu) == 1500 - TUNNEL_BYTES
    largest = noise(1500 - TUNNEL_BYTES - HEADER_BYTES[family])
    assert flow.ask(largest).body == largest


def test_a_full_packet_that_may_be_fragmented_is_delivered(lab, tunnelled):
    flow = lab.client.udp(tunnelled.vip)
    flow.socket.setsockopt(*PATH_MTU_OPTIONS[0][:2], MAY_FRAGMENT)
    assert flow.ask(noise(1472)).body == noise(1472)


def test_an_upload_by_a_client_that_never_sets_df_arrives(lab, tunnelled):
    connection = lab.client.connect(tunnelled.vip)
    connection.socket.setsockopt(*PATH_MTU_OPTIONS[0][:2], MAY_FRAGMENT)
    assert connection.ask("/upload", noise(1_000_000)).body == hashlib.sha256(noise(1_000_000)).digest()


@pytest.mark.parametrize("slot", ["in place", "moved"])
def test_too_big_about_a_reply_reaches_its_pod_by_a_node_with_no_state(lab, tunnelled, family, slot, request):
    (pod,), client = tunnelled.pods, lab.client.addresses[family]
    connection = lab.client.connect(tunnelled.vips[family])
    connection.ask()
    if slot == "moved":
        tunnelled.pods[:] = [lab.add_pod(lab.nodes[1])]
        lab.sync()
    lab.route_via(lab.nodes[2])
    lab.router.ip(f"route add {client} dev {lab.client.port.name} mtu lock 1300")
    request.addfinalizer(lambda: lab.router.ip(f"route delete {client}"))

    assert connection.ask("/download/1000000").body == noise(1_000_000)
    assert "mtu 1300" in pod.host.ip(f"route get {client}")


def test_the_vip_answers_ping(lab, tunnelled, family):
    vip = tunnelled.vips[family]
    assert f"bytes from {vip}:" in lab.client.run("ping", "-n", "-c", 1, "-W", 15, "-s", 1001, vip)


@pytest.mark.parametrize("size", [10, 3000])
def test_ip_options_and_extension_headers_reach_a_pod(lab, tunnelled, family, size):
    assert flow_with_options(lab.client, tunnelled.vips[family], 80).ask(noise(size)).body == noise(size)


def test_options_and_fragments_for_the_node_itself_are_left_alone(lab, tunnelled, family):
    """Not both at once: Linux 6.18 itself drops such an IPv6 datagram. tests/dataplane has that case."""
    address = lab.add_pod(lab.nodes[1], host_network=True, port=80).addresses[family]
    before = lab.packets("agent", "fragment")
    assert flow_with_options(lab.client, address, 80).ask(noise(10)).body == noise(10)
    assert lab.client.udp(address).ask(noise(3000)).body == noise(3000)
    assert lab.packets("agent", "fragment") == before
