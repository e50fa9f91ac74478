"""The shapes that a node's network takes, and changes to it while traffic flows."""

import socket

import pytest
from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from tests.lab.harness.checkup import assert_serves
from tests.lab.harness.herd import Herd
from tests.lab.harness.outside import tap
from tests.lab.harness.servers import noise


def serve(lab, **spec):
    return lab.start().add_service(lab.add_pods(len(lab.nodes)), **spec)


def add_back_network(lab):
    """Nodes talk to each other on eth1, and to clients on eth0."""
    lab.router.ip("link add br1 up type bridge mcast_snooping 0")
    for node in lab.nodes:
        port = f"back-{node.number}"
        lab.router.ip(f"link add {port} up master br1 type veth peer name eth1 netns {node.pid}")
        node.ip("link set eth1 up", f"address add 172.21.0.{node.number}/24 dev eth1")
        node.internal_addresses = (f"172.21.0.{node.number}",)
        # For the operator, which runs on the router.
        lab.router.ip(f"route add {node.internal_addresses[0]} via {node.addresses[0]}")


@pytest.mark.parametrize("forwarding", ["GRE", "GREInUDP"])
def test_both_families_are_tunnelled_over_ipv6(new_lab, forwarding):
    lab = new_lab(nodes=2)
    for node in lab.nodes:
        node.internal_addresses = node.addresses[1:]
    service = serve(lab, forwarding=forwarding)
    with tap(lab.router, lab.nodes[1].port.name) as frames:
        for vip in service.vips:
            lab.client.spread(vip, 8)
    tunnelled = [frame for frame in map(Ether, frames) if frame.type == 0x86DD and frame[IPv6].nh in (17, 47)]
    assert tunnelled and not any(
        frame.type == 0x0800 and frame[IP].proto in (17, 47) for frame in map(Ether, frames)
    )
    assert_serves(lab, service)


def test_nodes_on_subnets_of_their_own(new_lab):
    lab = new_lab(nodes=2, routed=True)
    assert_serves(lab, serve(lab))
    # A bare frame cannot cross the router, so the tunnel stands in.
    assert_serves(lab, serve(lab, forwarding="L2"))


def test_jumbo_frames_carry_a_full_packet_with_no_slow_path(new_lab):
    lab = new_lab(nodes=2, mtu=9000)
    service = serve(lab)
    for vip in service.vips:
        for _ in range(10):
            assert lab.client.udp(vip).ask(noise(8000)).body == noise(8000)
    assert lab.metric("maglev_agent_packets_total", verdict="agent", reason="fragment") == 0
    assert lab.events("cut") == lab.packets("reply", "too_big") == 0
    assert_serves(lab, service)


def attached(lab, node):
    return [each.interface for each in lab.report(node).attachments if each.mode]


def test_a_bridge_is_served_at_its_one_way_out(new_lab):
    lab = new_lab(nodes=2)
    for node in lab.nodes:
        node.move_uplink_to_bridge()
    assert_serves(lab, serve(lab))
    assert attached(lab, lab.nodes[0]) == ["eth0"]


def test_a_bridge_with_two_ways_out_is_served_itself_unless_netfilter_comes_first(new_lab):
    lab = new_lab(nodes=2)
    node = lab.nodes[0]
    node.move_uplink_to_bridge()
    service = serve(lab)
    node.ip("link add second up master uplink type veth peer name unplugged")
    lab.wait_until(lambda: attached(lab, node) == ["uplink"], "the programs have moved")

    # These exist only with br_netfilter.
    if node.run("sh", "-c", "ls /proc/sys/net/bridge", check=False):
        settings = ("net.bridge.bridge-nf-call-ip6tables", "net.bridge.bridge-nf-call-iptables")
        node.sysctl(dict.fromkeys(settings, 1))
        (problem,) = lab.report(node).problems
        assert all(f"{setting}=0" in problem for setting in settings)
        node.sysctl(dict.fromkeys(settings, 0))
    lab.sync()
    assert_serves(lab, service)


def test_two_uplinks_and_the_rp_filter_that_they_need(new_lab):
    lab = new_lab(nodes=2)
    add_back_network(lab)
    service = serve(lab)
    node = lab.nodes[0]
    assert {each.interface for each in lab.report(node).attachments} == {"eth0", "eth1"}
    with tap(lab.router, "back-1") as frames:
        lab.client.spread(service.vip, 20)
    assert any(socket.inet_aton(service.vip) in frame for frame in frames)
    assert_serves(lab, service)

    node.sysctl({"net.ipv4.conf.all.rp_filter": 1})
    (problem,) = lab.report(node).problems
    assert "net.ipv4.conf.eth1.rp_filter=2" in problem
    lab.route_via(lab.nodes[1])
    assert not lab.client.can_connect(service.vip)

    node.sysctl({"net.ipv4.conf.eth1.rp_filter": 2})
    assert lab.report(node).problems == ()
    assert_serves(lab, service)


def test_strict_rp_filter_on_one_uplink_and_offloads_turned_off(new_lab):
    lab = new_lab(nodes=2)
    for node in lab.nodes:
        node.sysctl({"net.ipv4.conf.all.rp_filter": 1})
    service = serve(lab)
    assert_serves(lab, service)

    # Checksums are finished in software first at the nodes, then by the client too.
    for hosts in (lab.nodes, [lab.client, *(pod.host for pod in lab.pods)]):
        for host in hosts:
            host.run("ethtool", "--features", "eth0", "tx", "off", "rx", "off")
        assert_serves(lab, service)


def test_macs_routes_and_mtus_change_under_open_connections(new_lab):
    lab = new_lab(nodes=2)
    first, second = lab.nodes
    service = serve(lab)
    with Herd(lab, service.vips, 100) as herd:
        second.sysctl({"net.ipv4.conf.eth0.arp_notify": 1, "net.ipv6.conf.eth0.ndisc_notify": 1})
        second.ip("link set eth0 address 02:00:00:00:00:22")
        assert herd.broken() == []

        # From now on the two can reach each other only through the router.
        for node, other in ((first, second), (second, first)):
            node.ip(f"route add {other.addresses[0]} via {node.port.gateways[0]}")
            lab.router.ip(f"link set {node.port.name} type bridge_slave isolated on")
        assert herd.broken() == []

    for node in lab.nodes:
        node.ip("link set eth0 mtu 1400")
        lab.router.ip(f"link set {node.port.name} mtu 1400")
    lab.router.ip("link set br0 mtu 1400")
    lab.sync()
    connection = lab.client.connect(service.vip)
    assert len(connection.ask("/upload", noise(1_000_000)).body) == 32


def test_connections_survive_an_uplink_that_is_put_into_a_bridge(new_lab):
    lab = new_lab(nodes=2)
    service = serve(lab)
    node = lab.nodes[1]
    with Herd(lab, service.vips, 60) as herd:
        lab.route_via(lab.nodes[0])
        node.move_uplink_to_bridge()
        lab.router.ip("neigh flush dev br0")
        lab.wait_until(
            lambda: '"uplink"' in node.nft("list set inet maglev uplinks"), "the agent has noticed"
        )
        assert herd.broken() == []
    lab.wait_until(lambda: len(lab.client.spread(service.vip, 20)) == 2, "both nodes are used")
    assert_serves(lab, service)
