"""The pod networks and proxies that need a kernel with modules, or an older one. tests/lab has the others."""

import itertools
import socket

import pytest
from scapy.layers.l2 import ARP, Ether

from tests.dataplane.test_clsact import FOREIGN_FILTER
from tests.guests.harness import ipvs
from tests.guests.harness.checks import announce_from, assert_carries, assert_resolves, modes, start_serving
from tests.guests.harness.hosts import node_in
from tests.guests.harness.open_vswitch import UPLINK, OpenVswitch
from tests.lab.harness.cni import checks
from tests.lab.harness.cni.network import pod_ranges
from tests.lab.harness.cni.plugins import PointToPoint
from tests.lab.harness.outside import OutsideHost
from tests.lab.harness.pod import pod_addresses

# The last long-term kernel without tcx.
KERNEL = "6.1"


@pytest.fixture
def lab(guests, new_lab):
    [guest] = guests(KERNEL)
    return new_lab(nodes=[node_in(guest), node_in(guest)])


def source_seen(pod, address, port):
    """The address that a server sees on a connection from the pod."""
    [source] = pod.host.guest.call(checks.sources_seen, pod.host.inside, address, port)
    return source


def assert_serves_on(network, device):
    """Returns the services of the nodes, each with one pod there."""
    lab = network.lab
    first, second = lab.nodes
    services = {node: lab.add_service([network.add_pod(node)], sync=False) for node in lab.nodes}
    pod, other = (service.pods[0] for service in services.values())
    nat = lab.add_service([pod], sync=False, forwarding="NAT")
    lab.start()
    for node in lab.nodes:
        assert modes(lab, node).keys() == {device}

    assert_carries(lab, services)
    for ingress, vip in itertools.product(lab.nodes, nat.vips):
        lab.route_via(ingress)
        checks.assert_carries(lab, vip, pod)
    outside = OutsideHost(lab, "far", routed=True)
    for family in (0, 1):
        assert source_seen(pod, outside.addresses[family], 80) == first.addresses[family]
        assert source_seen(pod, other.addresses[family], other.port) == pod.addresses[family]
    announce_from(lab, second)
    assert_resolves(lab, second, device, services[first])
    return services


def test_open_vswitch_owns_the_card(lab):
    network = OpenVswitch(lab)
    services = assert_serves_on(network, UPLINK)

    node = lab.nodes[0]
    network.translate_at_the_gateway(node)
    for vip, gateway in zip(services[node].vips, pod_addresses(node, 1), strict=True):
        assert checks.assert_carries(lab, vip, services[node].pods[0]) == {gateway}


class Ipip(PointToPoint):
    """Calico's default tunnel for IPv4, which a kernel without modules may lack."""

    def install(self, node):
        super().install(node)
        node.run("modprobe", "ipip")
        node.ip("link set tunl0 mtu 1480 up", f"address add {pod_addresses(node, 254)[0]} dev tunl0")
        for other in self.others(node):
            node.ip(f"route replace {pod_ranges(other)[0]} via {other.addresses[0]} dev tunl0 onlink")


def test_pods_on_an_ipip_overlay(lab):
    assert_serves_on(Ipip(lab), "eth0")


def test_a_filter_that_ends_the_chain_and_takes_the_first_place_is_overtaken(guests, new_lab):
    lab = new_lab(nodes=[node_in(*guests(KERNEL))]).start()
    [node] = lab.nodes
    modes(lab, node)
    service = lab.add_service(lab.add_pods(1))
    hooks = ("ingress", "egress")
    for hook in hooks:
        node.run("tc", "filter", "add", "dev", "eth0", hook, *FOREIGN_FILTER)

    def ours_come_first():
        listings = (node.run("tc", "filter", "show", "dev", "eth0", hook) for hook in hooks)
        return all(0 <= each.find("maglev") < each.find("bytecode") for each in listings)

    lab.wait_until(ours_come_first, "the agent has put its filters ahead again")
    assert_carries(lab, {node: service})


def nodes_answering_arp(lab, vip):
    """Each node is then asked for its own address, so that silence about the VIP is an answer too."""
    asker = Ether(src="02:00:00:00:00:01", dst="ff:ff:ff:ff:ff:ff")
    wanted = [vip, *(node.addresses[0] for node in lab.nodes)]
    macs = {address: set() for address in wanted}
    with lab.router.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
        wire.bind(("br0", 0x0806))
        wire.settimeout(15)
        for address in wanted:
            wire.send(bytes(asker / ARP(hwsrc=asker.src, psrc="172.18.0.99", pdst=address)))
        while not all(macs.values()):
            answer = Ether(wire.recv(128))[ARP]
            if answer.pdst == "172.18.0.99":
                macs[answer.psrc].add(answer.hwsrc)
    return {node for node in lab.nodes if macs[node.addresses[0]] <= macs[vip]}


def test_kube_proxy_in_ipvs_mode(lab):
    services = start_serving(lab)
    announcer, other = lab.nodes
    service = services[other]
    for node in lab.nodes:
        modes(lab, node)
        ipvs.start_proxy(node)
        for each in services.values():
            ipvs.proxy(node, each)

    def names_strict_arp(node):
        return any("strictARP" in warning for warning in lab.report(node).warnings)

    assert_carries(lab, services)
    assert [ipvs.connections_balanced(node) for node in lab.nodes] == [0, 0]
    # Clients inside the cluster are still kube-proxy's.
    for vip, address in zip(service.vips, announcer.addresses, strict=True):
        assert source_seen(services[announcer].pods[0], vip, 80) == address
    assert ipvs.connections_balanced(announcer) > 0
    assert not any(map(names_strict_arp, lab.nodes))

    announce_from(lab, announcer)
    assert nodes_answering_arp(lab, service.vip) == {announcer, other}
    lab.wait_until(lambda: names_strict_arp(other), "the node names the setting")

    for node in lab.nodes:
        ipvs.set_strict_arp(node)
    lab.wait_until(lambda: not any(map(names_strict_arp, lab.nodes)), "the warning is gone")
    assert nodes_answering_arp(lab, service.vip) == {announcer}
    assert_resolves(lab, announcer, "eth0", service)
