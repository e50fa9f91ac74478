"""Datagrams of any size stay in the kernel, so they go on while no agent runs."""

import socket
import struct

import pytest
from scapy.layers.inet import IP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment, fragment6

from tests.lab.harness.forged import MADE_UP, send_raw
from tests.lab.harness.lab import Lab
from tests.lab.harness.servers import Answer, noise
from tests.lab.test_unusual_packets import MAY_FRAGMENT, PATH_MTU_OPTIONS

UDP_SEGMENT = 103


@pytest.fixture(scope="module", params=["tc", "native", "tc over IPv6, summed and cut on the wire"])
def without_agents(request):
    """A lab whose services have their only pod behind the tunnel, by their `forwarding`."""
    mode = request.param.split()[0]
    with Lab(nodes=2, settings={"xdp_mode": mode}) as lab:
        ingress, holder = lab.nodes
        for node in lab.nodes:
            if "IPv6" in request.param:
                node.internal_addresses = node.addresses[1:]
                node.run("ethtool", "--features", "eth0", "tx", "off")
            if mode == "native":
                lab.router.run("ethtool", "--features", node.port.name, "tx", "off", "gro", "on")
        pod = lab.start().add_pod(holder)
        services = {each: lab.add_service([pod], forwarding=each) for each in ("Auto", "GRE", "L2")}
        lab.route_via(ingress)
        for node in lab.nodes:
            node.stop_agent()
        yield lab, services


def flow_without_df(lab, vip):
    flow = lab.client.udp(vip)
    flow.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
    flow.socket.setsockopt(*PATH_MTU_OPTIONS[":" in vip][:2], MAY_FRAGMENT)
    return flow


def send_batch(flow, datagrams):
    size = struct.pack("H", len(datagrams[0]))
    flow.socket.sendmsg([b"".join(datagrams)], [(socket.IPPROTO_UDP, UDP_SEGMENT, size)])


def pieces_of(lab, flow, vip, body, number):
    datagram = UDP(sport=flow.source_port, dport=80) / body
    if ":" in vip:
        whole = IPv6(src=lab.client.addresses[1], dst=vip) / IPv6ExtHdrFragment(id=number) / datagram
        return fragment6(whole, 1496)
    return fragment(IP(src=lab.client.addresses[0], dst=vip, id=number) / datagram, 1480)


@pytest.mark.parametrize("forwarding", ["Auto", "GRE", "L2"])
def test_a_full_datagram_without_df_arrives(without_agents, forwarding):
    lab, services = without_agents
    flow = flow_without_df(lab, services[forwarding].vip)
    for size in range(1400, 1473):
        assert flow.ask(noise(size)).body == noise(size)


@pytest.mark.parametrize("forwarding", ["Auto", "GRE", "L2"])
def test_fragments_that_come_in_order_arrive(without_agents, forwarding, family):
    lab, services = without_agents
    flow = flow_without_df(lab, services[forwarding].vips[family])
    for size in (1473, *[3000] * 300, 2952, 2953, 65_000):
        assert flow.ask(noise(size)).body == noise(size)


@pytest.mark.parametrize("forwarding", ["Auto", "GRE"])
@pytest.mark.parametrize(("family", "size"), [(0, 10), (0, 1200), (0, 1460), (1, 10), (1, 1200)])
def test_each_datagram_of_a_batch_arrives(without_agents, forwarding, family, size):
    lab, services = without_agents
    flow = flow_without_df(lab, services[forwarding].vips[family])
    sent = [bytes([number]) + noise(size - 1) for number in range(40)] + [b"last"]
    for _ in range(2):
        send_batch(flow, sent)
        assert {Answer.decode(flow.socket.recv(65536)).body for _ in sent} == set(sent)


def test_ipv6_datagrams_of_the_smallest_mtu_cross_a_narrower_tunnel(new_lab):
    lab = new_lab(nodes=2, settings={"tunnel_mtu": 1280}).start()
    service = lab.add_service([lab.add_pod(lab.nodes[1])])
    lab.route_via(lab.nodes[0])
    flow = lab.client.udp(service.vip6)

    assert flow.ask(noise(1280 - 48)).body == noise(1280 - 48)
    with pytest.raises(OSError, match="too long"):
        flow.ask(noise(1400))
    assert flow.ask(noise(1400)).body == noise(1400)


def test_a_router_may_send_the_first_fragment_to_one_node_and_the_rest_to_another(lab, family):
    service = lab.add_service(lab.add_pods(6))
    vip = service.vips[family]
    for first_node in lab.nodes:
        flow = lab.client.udp(vip)
        pod = flow.ask().pod
        for number in range(8):
            body = bytes([number]) * 4000
            first, *rest = pieces_of(lab, flow, vip, body, flow.source_port * 8 % 30_000 + number)
            for node, pieces in ((first_node, [first]), (lab.nodes[1], rest)):
                lab.route_via(node)
                send_raw(lab.client, vip, pieces)
            answer = Answer.decode(flow.socket.recv(65536))
            assert (answer.pod, answer.body) == (pod, body)


def test_datagrams_that_never_end_cost_no_namespace_its_own(new_lab):
    lab = new_lab(nodes=1).start()
    flooded = lab.add_service(lab.add_pods(1))
    other = lab.add_service(lab.add_pods(1, namespace="other"), namespace="other")
    begun = bytes(IP(dst=flooded.vip, flags="MF") / UDP(dport=80, chksum=0) / bytes(1472))
    # Each source sends too few to be told from a client. Together they are twice what the kernel holds.
    flood = (
        begun[:4] + number.to_bytes(2) + begun[6:12] + MADE_UP + bytes([number % 250]) + begun[16:]
        for number in range(1, 1001)
    )
    lab.nodes[0].sysctl({"net.ipv4.ipfrag_low_thresh": 1 << 19, "net.ipv4.ipfrag_high_thresh": 1 << 20})
    send_raw(lab.client, flooded.vip, flood)

    lab.wait_until(
        lambda: lab.metric("maglev_agent_slow_path_events_total", event="timed_out"),
        "the agent has worked the flood off, and the kernel still has its part",
    )
    assert lab.client.udp(flooded.vip).ask(noise(3000)).body == noise(3000)
    assert lab.packets("agent", "held_fragment") > 0
    lab.nodes[0].stop_agent()
    assert lab.client.udp(other.vip).ask(noise(3000)).body == noise(3000)
