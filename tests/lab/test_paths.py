"""The network between the nodes may be narrower than their links, or drop a kind of tunnel."""

import hashlib
import socket

import pytest

from tests.lab.harness.checkup import assert_serves
from tests.lab.harness.herd import Herd
from tests.lab.harness.servers import noise
from tests.lab.test_networks import serve

# What the tunnel and the client's own IPv4 and TCP headers take, with timestamps.
HEADER_BYTES = 40 + 52


def drop_between_nodes(lab, match):
    """In silence, as a switch does."""
    first, second = (node.addresses[0] for node in lab.nodes)
    between = f"ip saddr {{ {first}, {second} }} ip daddr {{ {first}, {second} }}"
    return lab.router.firewall("forward", f"{between} {match} drop")


def segment_size(lab, service):
    return lab.client.connect(service.vip).socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG)


def wait_for_mtu(lab, mtu):
    lab.wait_until(lambda: all(lab.report(node).path_mtu == mtu for node in lab.nodes), f"the MTU is {mtu}")


def test_the_tunnel_fits_itself_to_a_narrow_switch_and_says_so(new_lab):
    lab = new_lab(nodes=2, routed=True)
    # A real wire carries no uncut runs of segments.
    lab.client.run("ethtool", "--features", "eth0", "tso", "off", "gso", "off")
    service = serve(lab)
    lab.route_via(lab.nodes[0])
    far = lab.add_service(service.pods[1:])
    older, payload = lab.client.connect(far.vip), noise(500_000)

    with drop_between_nodes(lab, "meta length > 1400"):
        wait_for_mtu(lab, 1400)
        (warning,) = lab.report(lab.nodes[0]).warnings
        assert "the way to node-2 has an MTU of 1400" in warning
        assert segment_size(lab, service) == 1400 - HEADER_BYTES
        assert older.ask("/upload", payload).body == hashlib.sha256(payload).digest()
        assert_serves(lab, service)

    wait_for_mtu(lab, 1500)
    assert lab.report(lab.nodes[0]).warnings == ()


def test_a_tunnel_mtu_that_is_set_needs_no_probe_and_no_warning(new_lab):
    lab = new_lab(nodes=2, routed=True, settings={"tunnel_mtu": 1400})
    lab.client.run("ethtool", "--features", "eth0", "tso", "off", "gso", "off")
    with drop_between_nodes(lab, "meta length > 1400"):
        service = serve(lab)
        assert segment_size(lab, service) == 1400 - HEADER_BYTES
        assert_serves(lab, service)
        assert [(report.path_mtu, report.warnings) for report in map(lab.report, lab.nodes)] == [
            (1400, ())
        ] * 2


def test_a_run_of_segments_that_are_each_too_big_is_answered(new_lab, family):
    lab = new_lab(nodes=2)
    ingress, holder = lab.nodes
    service = lab.start().add_service([lab.add_pod(holder)])
    lab.route_via(ingress)
    connection, payload = lab.client.connect(service.vips[family]), noise(1_000_000)
    ingress.ip(f"route add {holder.addresses[0]} dev eth0 mtu 1400")
    lab.wait_until(lambda: lab.report(ingress).path_mtu == 1400, "the route is seen")

    assert connection.ask("/upload", payload).body == hashlib.sha256(payload).digest()
    assert connection.socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) < 1400 - 32 - 40


@pytest.mark.parametrize(
    ("dropped", "forwarding"),
    [*(("meta l4proto gre", each) for each in ("Auto", "NAT", "GRE")), ("udp dport 4754", "Auto")],
)
def test_a_network_that_drops_one_kind_of_tunnel_serves_and_hands_flows_off(new_lab, dropped, forwarding):
    lab = new_lab(nodes=2, routed=True)
    with drop_between_nodes(lab, dropped):
        service = serve(lab, forwarding=forwarding)
        with Herd(lab, service.vips, 60) as herd:
            # With NAT a flow lives at its ingress node.
            if forwarding != "NAT":
                lab.route_via(*reversed(lab.nodes))
            assert herd.broken() == []
        assert lab.client.spread(service.vip, 40).keys() == {pod.name for pod in service.pods}
        for report in map(lab.report, lab.nodes):
            assert (report.unreachable_nodes, report.warnings) == ((), ())


def test_a_network_that_drops_the_udp_tunnel_is_named_although_gre_keeps_its_nodes_alive(new_lab):
    lab = new_lab(nodes=2, routed=True)
    with drop_between_nodes(lab, "udp dport 4754"):
        serve(lab)
        serve(lab, forwarding="GREInUDP")
        (warning,) = lab.wait_until(lambda: lab.report(lab.nodes[0]).warnings, "the node says so")
        assert "allow UDP port 4754" in warning
