"""Floods, spoofed and forged packets, and ports that are used again."""

import itertools
import re
import socket
import threading
from contextlib import ExitStack
from pathlib import Path

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.l2 import GRE

from tests.lab.harness.forged import Flood, send_raw
from tests.lab.harness.herd import Herd

TINY_TABLES = {"tcp_flows": 2048, "udp_flows": 256, "half_open_flows": 512, "tracked_flows": 1024}
# Brief UDP flows have a table as large as that of half-open ones.
ENTRIES_PER_NODE = sum(TINY_TABLES.values()) + TINY_TABLES["half_open_flows"]


def nearly_fill_conntrack(node):
    """The limit is the machine's and not ours to lower, but each namespace is counted against it alone."""
    limit = int(Path("/proc/sys/net/netfilter/nf_conntrack_max").read_text())
    node.sysctl({"net.netfilter.nf_conntrack_udp_timeout": 300})
    with (
        node.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender,
        node.firewall("input", "ip daddr 127.9.0.0/16 drop"),
    ):
        for number in range(limit - int(node.run("conntrack", "--count")) - 1000):
            sender.sendto(b"", (f"127.9.0.{number // 60_000}", 1024 + number % 60_000))


def conntrack_evictions(node):
    return sum(map(int, re.findall(r"early_drop=(\d+)", node.run("conntrack", "--stats"))))


@pytest.mark.parametrize("tracking", ["JustEnough", pytest.param("None", marks=pytest.mark.long)])
def test_a_flood_of_ten_times_all_tables_during_a_scale_up_breaks_nothing(new_lab, tracking):
    lab = new_lab(settings=TINY_TABLES).start()
    service = lab.add_service(lab.add_pods(3), connectionTracking=tracking)
    added = lab.add_pods(6, ready=False)
    service.pods.extend(added)
    lab.sync()

    with Herd(lab, service.vips, 2000) as herd:
        if tracking == "JustEnough":
            nearly_fill_conntrack(lab.nodes[0])
        flood = Flood(lab.client, service.vip, 10 * ENTRIES_PER_NODE * len(lab.nodes), ("SYN", "ACK", "UDP"))
        for pod in added:
            pod.ready = True
            lab.background.call(lab.operator.publish)
            herd.grow(20)
        assert flood.is_alive()
        flood.join()
        lab.sync()
        lab.route_via(*lab.nodes[1:], lab.nodes[0])
        herd.grow(100)
        assert herd.broken() == []

    assert lab.events("flow_started") > 10 * TINY_TABLES["half_open_flows"] * len(lab.nodes)
    assert lab.events("flow_quota_reached") > 0
    assert (lab.events("tracking_full") > 0) == (tracking != "None")
    if tracking == "JustEnough":
        assert conntrack_evictions(lab.nodes[0]) > 0


def test_heavy_dns_traffic_does_not_push_out_a_silent_game_session(new_lab):
    lab = new_lab(nodes=1, settings=TINY_TABLES).start()
    old, new = lab.add_pods(2)
    service = lab.add_service([old], sync=False)
    service.ports = [(53, "UDP"), (7777, "UDP")]
    lab.sync()
    session = lab.client.udp(service.vip, 7777)
    assert session.ask().pod == old.name

    # Were the session forgotten, it would now start again on the new pod.
    service.pods[:] = [new]
    lab.sync()
    Flood(lab.client, service.vip, 20_000, ("UDP",), port=53).join()
    assert lab.events("flow_started") > 10 * (TINY_TABLES["udp_flows"] + TINY_TABLES["half_open_flows"])
    assert session.ask().pod == old.name
    assert lab.events("flow_table_full") == lab.events("flow_quota_reached") == 0


@pytest.mark.parametrize("flags", ["S", "R", "RA", "FA"])
def test_a_spoofed_segment_that_names_a_live_flow_does_not_end_it(lab, flags):
    service = lab.add_service(lab.add_pods(3))
    with Herd(lab, [service.vip], 60) as herd:
        service.pods.extend(lab.add_pods(6))
        lab.sync()
        header = IP(src=lab.client.addresses[0], dst=service.vip)
        spoofed = [
            header / TCP(sport=held.source_port, dport=80, flags=flags, seq=7, ack=7) for held in herd.held
        ]
        for node in lab.nodes:
            lab.route_via(node)
            send_raw(lab.client, service.vip, spoofed)
        # A change has every node sweep its flows.
        service.pods.append(lab.add_pod(lab.nodes[0]))
        lab.sync()
        assert sum(lab.counted(service, pod).open_connections for pod in service.pods) == 60
        assert herd.broken() == []


@pytest.mark.parametrize("old_pod", ["active", "draining", "gone"])
def test_a_source_port_works_again_after_a_close_that_nobody_saw(lab, old_pod):
    old, new = lab.add_pods(2)
    service = lab.add_service([old])
    port = lab.client.unused_port()
    first = lab.client.connect(service.vip, source_port=port)
    first.ask()
    with lab.client.firewall("output", "tcp flags rst drop"):
        first.abort()

    if old_pod != "active":
        service.pods[:] = [new]
    if old_pod == "gone":
        old.delete()
    lab.sync()
    second = lab.client.connect(service.vip, source_port=port)
    pod = second.ask().pod
    assert pod == (old if old_pod == "active" else new).name
    lab.route_via(*lab.nodes[1:], lab.nodes[0])
    assert second.ask().pod == pod


@pytest.mark.parametrize("algorithm", ["Maglev", "RoundRobin"])
def test_a_retransmitted_syn_stays_with_its_pod_across_a_change(lab, algorithm):
    first, *others = pods = lab.add_pods(3)
    service = lab.add_service([first], algorithm=algorithm)
    syn = IP(src="198.51.100.1", dst=service.vip) / TCP(sport=5000, dport=80, flags="S", seq=1)
    with ExitStack() as stack:
        counters = [stack.enter_context(pod.host.firewall("input", "tcp sport 5000 counter")) for pod in pods]
        send_raw(lab.client, service.vip, [syn])
        service.pods.extend(others)
        first.labels = {"maglev.lb/weight": "0"}
        lab.sync()
        send_raw(lab.client, service.vip, [syn, syn])
        lab.wait_until(lambda: sum(count() for count in counters) == 3, "all three have arrived")
        assert [count() for count in counters] == [3, 0, 0]


@pytest.mark.parametrize("forger", ["a pod", "an outside host"])
@pytest.mark.parametrize("in_udp", [False, True], ids=["GRE", "GREInUDP"])
def test_a_forged_tunnel_packet_is_dropped_and_counted(lab, forger, in_udp):
    victim, neighbour = lab.add_pods(2)
    service = lab.add_service([victim])
    holder = victim.node.addresses[0]
    # All is right but the token. A pod's packet even arrives with its node's address.
    gre = GRE(key_present=1, seqnum_present=1, key=lab.backend(service, victim).id)
    inner = IP(src="198.51.100.1", dst=service.vip) / UDP(sport=5000, dport=80)
    host = neighbour.host if forger == "a pod" else lab.client
    kind = (socket.SOCK_DGRAM, 0) if in_udp else (socket.SOCK_RAW, socket.IPPROTO_GRE)
    before = victim.node.metric("maglev_agent_packets_total", reason="forged_tunnel")

    with host.socket(socket.AF_INET, *kind) as sender:
        sender.sendto(bytes(gre / inner), (holder, 4754))
    lab.wait_until(
        lambda: victim.node.metric("maglev_agent_packets_total", reason="forged_tunnel") > before,
        "it is counted",
    )
    lab.client.udp(service.vip).ask()
    assert victim.server.datagrams == 1

    # Nor does the pod's packet get in the way of its node's own probes.
    answered = neighbour.node.metric("maglev_agent_packets_total", reason="probe_answer")
    with neighbour.node.firewall("output", "meta l4proto gre ct state != untracked counter") as tracked:
        lab.wait_until(
            lambda: neighbour.node.metric("maglev_agent_packets_total", reason="probe_answer") > answered + 2,
            "more probes are answered",
        )
        assert tracked() == 0


def test_a_flood_of_fragments_costs_another_namespace_no_datagram(new_lab):
    lab = new_lab(nodes=1).start()
    flooded = lab.add_service(lab.add_pods(1))
    other = lab.add_service(lab.add_pods(1, namespace="other"), namespace="other")
    piece, is_over = (
        bytes(IP(src="198.51.100.9", dst=flooded.vip, proto=17, frag=1) / bytes(8)),
        threading.Event(),
    )
    pieces = itertools.takewhile(lambda _: not is_over.is_set(), itertools.repeat(piece, 1_000_000))
    threading.Thread(target=send_raw, args=(lab.client, flooded.vip, pieces), daemon=True).start()
    try:
        lab.wait_until(lambda: lab.packets("drop", "rate_limited"), "the flood is past the limit")
        answers = [lab.client.udp(other.vip).ask(bytes(3000)).body for _ in range(30)]
    finally:
        is_over.set()

    assert answers == [bytes(3000)] * 30
