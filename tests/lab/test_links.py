"""Nodes with more links and routing rules than one uplink and a default route."""

import fcntl
import hashlib
import os
import select
import socket
import struct
from contextlib import contextmanager

import pytest
from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6

from tests.lab.harness.checkup import assert_serves
from tests.lab.harness.namespace import family_of
from tests.lab.harness.servers import noise
from tests.lab.test_networks import add_back_network, attached, serve

GATEWAYS = ("172.20.0.1", "fd00:20::1")
TUNSETIFF, IFF_TUN_WITHOUT_HEADER = 0x400454CA, 0x1001


def add_side_link(lab, node):
    """To the router, which calls it `side`. No route uses it yet."""
    lab.router.ip(
        f"link add side up type veth peer name eth1 netns {node.pid}",
        f"address add {GATEWAYS[0]}/24 dev side",
        f"address add {GATEWAYS[1]}/64 dev side nodad",
    )
    node.ip(
        "link set eth1 up", "address add 172.20.0.2/24 dev eth1", "address add fd00:20::2/64 dev eth1 nodad"
    )


def counting_from(lab, address, link):
    return lab.router.firewall(
        "forward", f"iifname {link} ip{'6' * (':' in address)} saddr {address} counter"
    )


def wait_for_way_out(lab, node, link):
    lab.wait_until(lambda: f'"{link}"' in node.nft("list set inet maglev ways_out"), f"{link} is known")
    # The agent attaches to a link just after it has written the firewall.
    index = node.run("cat", f"/sys/class/net/{link}/ifindex").strip()
    lab.wait_until(node.path(f"/sys/fs/bpf/maglev/links/{index}-egress").exists, f"{link} has the program")


def test_a_node_serves_whichever_of_its_nics_in_one_subnet_the_others_send_to(new_lab):
    lab = new_lab(nodes=2)
    first, second = lab.nodes
    mac = "02:00:00:00:02:02"
    lab.router.ip(f"link add second up master br0 type veth peer name eth1 address {mac} netns {second.pid}")
    second.ip("link set eth1 up", "address add 172.18.2.2/16 dev eth1 metric 100")
    # Either NIC answers ARP for the node's address, and here the second one has won.
    for host, device in ((first, "eth0"), (lab.router, "br0")):
        host.ip(f"neigh replace {second.addresses[0]} lladdr {mac} dev {device} nud permanent")

    assert_serves(lab, serve(lab))
    assert (attached(lab, second), lab.report(first).unreachable_nodes) == (["eth0", "eth1"], ())

    second.stop_agent()
    second.start_agent(interfaces="eth0")
    (warning,) = lab.wait_until(lambda: lab.report(second).warnings, "the node says so")
    assert "eth1" in warning and "arp_ignore=1" in warning


def test_replies_by_a_link_that_is_no_uplink_leave_as_the_vip(new_lab):
    lab = new_lab(nodes=1, settings={"interfaces": "eth0"})
    (node,) = lab.nodes
    service = serve(lab)
    add_side_link(lab, node)
    node.ip(
        *(
            f"route add {client} via {gateway}"
            for client, gateway in zip(lab.client.addresses, GATEWAYS, strict=True)
        )
    )
    wait_for_way_out(lab, node, "eth1")

    with counting_from(lab, service.vip, "side") as ipv4, counting_from(lab, service.vip6, "side") as ipv6:
        assert_serves(lab, service)
        assert ipv4() and ipv6()
    assert attached(lab, node) == ["eth0"]


@contextmanager
def tun_device(node):
    with node.entered():
        tun = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(tun, TUNSETIFF, struct.pack("16sH", b"tun0", IFF_TUN_WITHOUT_HEADER))
    try:
        node.ip("link set tun0 up")
        yield tun
    finally:
        os.close(tun)


def test_replies_by_a_link_with_no_ethernet_header_leave_as_the_vip(new_lab, family):
    lab = new_lab(nodes=1)
    (node,) = lab.nodes
    vip, client = serve(lab).vips[family], lab.client.addresses[family]
    with tun_device(node) as tun:
        node.ip(f"route add {client} dev tun0")
        wait_for_way_out(lab, node, "tun0")
        lab.client.udp(vip).socket.send(b"hello")
        reply = None
        while (reply is None or reply.dst != client) and select.select([tun], [], [], 15)[0]:
            data = os.read(tun, 2000)
            reply = (IP if data[0] >> 4 == 4 else IPv6)(data)
        assert (reply.src, reply.sport, bytes(reply).endswith(b"hello")) == (vip, 80, True)


def test_a_rule_from_the_vip_steers_its_replies_and_resets_and_no_others(new_lab, family):
    lab = new_lab(nodes=1)
    (node,) = lab.nodes
    add_side_link(lab, node)
    steered, other = serve(lab), serve(lab)
    vip, other_vip = steered.vips[family], other.vips[family]
    node.run("ip", f"-{'46'[family]}", "route", "add", "default", "via", GATEWAYS[family], "table", 7)
    node.run("ip", f"-{'46'[family]}", "rule", "add", "from", vip, "table", 7)

    with counting_from(lab, vip, "side") as aside:
        lab.wait_until(lambda: lab.client.get(vip) and aside(), "the rule is followed")
    with counting_from(lab, vip, "br0") as astray, counting_from(lab, other_vip, "side") as others:
        assert_serves(lab, steered)
        assert_serves(lab, other)
        orphan = lab.client.connect(vip)
        orphan.ask()
        steered.pods[0].delete()
        with pytest.raises(ConnectionResetError):
            orphan.receive()
        assert (astray(), others()) == (0, 0)


def test_a_rule_may_name_another_gateway_on_the_same_link(new_lab):
    lab = new_lab(nodes=1)
    (node,) = lab.nodes
    service = serve(lab)
    lab.router.ip("link add link br0 name second up type macvlan", "address add 172.18.0.2/32 dev second")
    lab.router.sysctl({"net.ipv4.conf.all.arp_ignore": 1})
    node.ip("route add default via 172.18.0.2 table 7", "rule add from 203.0.113.0/24 table 7")
    with counting_from(lab, service.vip, "second") as steered:
        lab.wait_until(lambda: lab.client.get(service.vip) and steered(), "the rule is followed")
    with counting_from(lab, service.vip, "br0") as astray:
        assert_serves(lab, service)
        assert astray() == 0


def test_xdp_sends_by_a_link_that_has_none(new_lab):
    lab = new_lab(nodes=2, settings={"xdp_mode": "generic"})
    add_back_network(lab)
    first = lab.nodes[0]
    first.ip(
        "address flush dev eth1",
        "link add link eth1 name back up type macvlan",
        "address add 172.21.0.1/24 dev back",
    )
    service = serve(lab)
    # The macvlan's parent answers ARP for its address too.
    assert {each.interface: each.mode for each in lab.report(first).attachments} == {
        "eth0": "generic",
        "eth1": "generic",
        "back": "tc",
    }
    assert_serves(lab, service)


def test_a_pod_that_answers_from_a_new_port_does_not_answer_as_the_vip(lab, family):
    """As TFTP does. The manual names this limit."""
    pod = lab.add_pod(lab.nodes[0])
    vip = lab.add_service([pod]).vips[family]
    with (
        lab.client.socket(family_of(vip), socket.SOCK_DGRAM) as client,
        pod.host.socket(family_of(vip), socket.SOCK_DGRAM) as new,
    ):
        client.settimeout(15)
        client.sendto(b"read", (vip, 80))
        assert client.recvfrom(100)[1][:2] == (vip, 80)
        new.sendto(b"data", (lab.client.addresses[family], client.getsockname()[1]))
        assert client.recvfrom(100)[1][0] == pod.node.addresses[family]


def test_a_pod_with_big_tcp_is_downloaded_from(new_lab):
    lab = new_lab(nodes=1)
    service = serve(lab)
    (pod,) = service.pods
    pod.host.ip("link set eth0 gso_max_size 180000")
    size = 30_000_000
    with (
        pod.node.firewall("forward", "meta length > 65600 counter") as big,
        counting_from(lab, pod.addresses[1], "br0") as untranslated,
    ):
        connection = lab.client.connect(service.vip6)
        assert (
            hashlib.sha256(connection.ask(f"/download/{size}").body).digest()
            == hashlib.sha256(noise(size)).digest()
        )
        assert (big() > 0, untranslated()) == (True, 0)
