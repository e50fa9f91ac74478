"""No two connections reach a pod from the same address and port, whichever way and on whichever CPU."""

from dataclasses import replace

import pytest
from scapy.layers.inet import UDP
from scapy.layers.l2 import Ether

from maglev.api.backendset import Port
from maglev_agent.offline import SMALL
from tests.dataplane.cluster import Cluster, pod
from tests.dataplane.packets import CLIENTS, VIPS, answer, frame, ip, tcp, udp
from tests.dataplane.paths import TC
from tests.dataplane.races import Beat, on_two_cpus

SECOND_VIP = "203.0.113.11"
POD = pod(1, "a")


def request(protocol, family, server, port):
    if protocol == "TCP":
        return tcp(family, "S", vip=server, dport=port)
    return ip(CLIENTS[family], server) / UDP(sport=40000, dport=port) / b"hello"


def dial_pod(cluster, packet):
    """As the pod gets it."""
    node, data = cluster["a"], frame(packet)
    if node.path == TC:
        return Ether(node.plane.programs["maglev_tc"].run(data).frame).payload
    data = node.plane.programs["maglev_xdp"].run(data).frame
    return Ether(node.plane.programs["maglev_ingress"].run(data).frame).payload


@pytest.mark.parametrize("pod_is_first", [True, False], ids=["pod first", "VIP first"])
@pytest.mark.parametrize("protocol", ["TCP", "UDP"])
def test_a_client_dials_the_vip_and_the_pod_from_one_port(cluster, family, protocol, pod_is_first):
    cluster.publish(POD)
    to_vip = request(protocol, family, VIPS[family], 80)
    to_pod = request(protocol, family, POD.addresses[family], 8080)
    ways = [
        (to_vip, lambda packet: cluster.send("a", packet).packet),
        (to_pod, lambda packet: dial_pod(cluster, packet)),
    ]
    ways = ways[::-1] if pod_is_first else ways

    first, second = (send(packet) for packet, send in ways)

    assert first.sport == 40000 != second.sport
    for flags in ("SA", "A", "A"):
        for (packet, send), received in zip(ways, (first, second), strict=True):
            assert bytes(cluster.leave("a", answer(received, flags))) == bytes(answer(packet, flags))
            later = tcp(family, vip=packet.dst, dport=packet.dport) if protocol == "TCP" else packet
            assert send(later).sport == received.sport
        findings = cluster.sweep("a")
    assert (findings.open_flows.sum(), findings.claims) == (1, {})


def test_so_it_does_with_a_range_of_ports(cluster):
    ports = (Port(port=1000, end_port=1010, protocol="UDP", idle_timeout_seconds=300),)
    cluster.publish(POD.model_copy(update={"ports": (1000,)}), ports=ports)

    dial_pod(cluster, request("UDP", 0, POD.addresses[0], 1005))

    assert cluster.send("a", udp(dport=1005)).packet.sport != 40000


def test_a_port_is_free_again_once_the_connection_to_the_pod_has_ended(cluster):
    cluster.publish(POD)
    for flags in ("S", "A", "FA"):
        sent = tcp(flags=flags, vip=POD.addresses[0], dport=8080)
        assert bytes(dial_pod(cluster, sent)) == bytes(sent)

    assert cluster.connect("a").packet.sport == 40000


@pytest.mark.parametrize("seconds", [(300, 300), (300, 10)], ids=["one table", "two tables"])
@pytest.mark.parametrize("has_lines", [True, False], ids=["lines", "full buckets"])
def test_two_cpus_never_give_two_flows_the_same_side_of_a_pod(has_lines, seconds):
    cluster = Cluster(capacities=replace(SMALL, udp_flows=40000, half_open_flows=40000))
    for vip, timeout in zip((VIPS[0], SECOND_VIP), seconds, strict=True):
        ports = (Port(port=80, protocol="UDP", idle_timeout_seconds=timeout),)
        cluster.publish(POD.model_copy(update={"ports": (8080,)}), name=vip, addresses=(vip,), ports=ports)
    plane = cluster["a"].plane
    if not has_lines:
        plane.flows.lines.tags[:] = 0xFF
        plane.flows.lines.records["flow"]["target_serial"] = 1

    beat = Beat(5000, 100_000)

    def send_to(vip):
        data, run = frame(request("UDP", 0, vip, 80)), plane.programs["maglev_xdp"].run
        return len([run(data[:34] + (1 + number).to_bytes(2) + data[36:]) for number in beat])

    sent = on_two_cpus(lambda: send_to(VIPS[0]), lambda: send_to(SECOND_VIP))

    batches = [each for each in plane.flows.batches() if has_lines or each.are_spilled]
    sides = [port for batch in batches for port in batch.flows["client_port"].tolist()]
    assert len(sides) == len(set(sides)) == sum(sent)
