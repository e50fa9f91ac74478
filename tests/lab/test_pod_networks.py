"""The same use of a service on each kind of pod network. e2e/test_pod_network.py has the real products."""

import socket
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product

import pytest

from tests.lab.harness.cni import aws
from tests.lab.harness.cni.checks import (
    assert_carries,
    echo_after_learning_the_mtu,
    sources_seen,
    wait_for_firewall,
)
from tests.lab.harness.cni.network import PodNetwork
from tests.lab.harness.cni.plugins import Bridge, PointToPoint
from tests.lab.harness.direct import forwarding_nothing, wait_until_direct
from tests.lab.harness.lab import Lab
from tests.lab.harness.namespace import family_of
from tests.lab.harness.outside import OutsideHost
from tests.lab.harness.pod import Pod
from tests.lab.harness.router import VIP_RANGES
from tests.lab.harness.servers import noise
from tests.lab.harness.service import Service

NETWORKS = {"ptp": PointToPoint, "bridge": Bridge, "aws": aws.AmazonVpc}


@dataclass
class Cluster:
    lab: Lab
    network: PodNetwork
    # The one backend of both services, on the first node.
    pod: Pod
    direct: Service
    nat: Service
    # On the second node.
    other_pod: Pod
    outside: OutsideHost


@pytest.fixture(scope="module")
def _started(request):
    kind = NETWORKS[request.param]
    with Lab(nodes=2, mtu=aws.MTU if kind is aws.AmazonVpc else 1500) as lab:
        network = kind(lab)
        lab.announce({"type": "L2"})
        pod, other_pod = map(network.add_pod, lab.nodes)
        direct, nat = lab.add_service([pod], sync=False), lab.add_service([pod], sync=False, forwarding="NAT")
        wait_for_firewall(lab.start(), pod)
        yield Cluster(lab, network, pod, direct, nat, other_pod, OutsideHost(lab, "far", routed=True))


@pytest.fixture
def cluster(_started):
    yield _started
    print(_started.lab.describe())
    _started.lab.assert_alive()
    _started.lab.client.close_flows()
    # What one test taught a host about the path's MTU would hide a fault from the next.
    for host in (_started.lab.client, _started.pod.host):
        host.sysctl({"net.ipv4.route.flush": 1})
        host.run("ip", "-6", "route", "flush", "cache")
    _started.lab.route_via(*_started.lab.nodes)


def on(*names):
    return pytest.mark.parametrize("_started", names or NETWORKS, indirect=True)


through_each_node = pytest.mark.parametrize("ingress", [0, 1], ids=["the pod's node", "another node"])


@on()
@through_each_node
def test_the_pod_sees_the_client_and_answers_as_the_vip(cluster, ingress, family):
    lab = cluster.lab
    lab.route_via(lab.nodes[ingress])
    assert assert_carries(lab, cluster.direct.vips[family], cluster.pod) == {lab.client.addresses[family]}


@on()
@through_each_node
def test_nat_forwarding(cluster, ingress, family):
    lab = cluster.lab
    lab.route_via(lab.nodes[ingress])
    (seen,) = assert_carries(lab, cluster.nat.vips[family], cluster.pod)
    assert seen in lab.nodes[ingress].ip("address show").replace("/", " ").split()


@on()
@through_each_node
@pytest.mark.parametrize("forwarding", ["direct", "nat"])
def test_datagrams_that_are_too_big_for_the_pods_link(cluster, forwarding, ingress, family):
    lab = cluster.lab
    lab.route_via(lab.nodes[ingress])
    flow = lab.client.udp(getattr(cluster, forwarding).vips[family])
    # One fits the tunnel between the nodes, though not a pod's link with room for VXLAN. One fits nothing.
    for size in (lab.router.mtu - (60, 80)[family], 2 * lab.router.mtu):
        assert echo_after_learning_the_mtu(flow, noise(size)) == noise(size)


@on()
def test_the_pods_own_traffic_leaves_as_the_network_sends_it(cluster, family):
    pod, other = cluster.pod, cluster.other_pod
    outside = cluster.network.source_outside(pod, family)
    assert sources_seen(pod.host, cluster.outside.addresses[family], 80) == {outside}
    assert sources_seen(pod.host, other.addresses[family], other.port) == {pod.addresses[family]}
    assert sources_seen(other.host, pod.addresses[family], pod.port) == {other.addresses[family]}


@on()
def test_a_datagram_from_the_served_port_to_a_stranger_leaves_as_the_network_sends_it(cluster, family):
    address = cluster.outside.addresses[family]
    with cluster.outside.socket(family_of(address), socket.SOCK_DGRAM) as listener:
        listener.bind((address, 0))
        listener.settimeout(15)
        cluster.pod.send_from_served_port(b"unasked", listener.getsockname()[:2])
        assert listener.recvfrom(100)[1][0] == cluster.network.source_outside(cluster.pod, family)


@on()
def test_a_pod_that_speaks_first_after_a_conntrack_flush_still_speaks_as_the_vip(cluster, family):
    lab, pod = cluster.lab, cluster.pod
    connection = lab.client.connect(cluster.direct.vips[family])
    connection.send("/wait")
    lab.wait_until(lambda: pod.server.waiting and connection.is_acknowledged(), "the client waits in silence")
    pod.node.run("conntrack", "--flush")
    pod.server.speak()
    assert connection.receive().pod == connection.ask().pod == pod.name


@on()
def test_a_quiet_udp_flow_outlives_a_conntrack_flush(cluster, family):
    flow = cluster.lab.client.udp(cluster.direct.vips[family])
    flow.ask()
    cluster.pod.node.run("conntrack", "--flush")
    cluster.pod.send_from_served_port(b"news", flow.socket.getsockname()[:2])
    assert flow.socket.recv(100) == b"news"


@on()
def test_only_real_uplinks_get_the_balancer(cluster):
    expected = {"eth0", "eth1"} if isinstance(cluster.network, aws.AmazonVpc) else {"eth0"}
    report = cluster.lab.report(cluster.other_pod.node)
    assert {each.interface for each in report.attachments} == expected
    assert report.problems == report.warnings == ()


@on()
def test_the_client_of_a_pod_that_is_gone_is_reset(cluster):
    lab = cluster.lab
    doomed = cluster.network.add_pod(lab.nodes[0])
    service = lab.add_service([doomed])
    connections = [lab.client.connect(vip) for vip in service.vips]
    assert {connection.ask().pod for connection in connections} == {doomed.name}
    service.pods.append(cluster.other_pod)
    doomed.delete()
    lab.sync()
    for connection in connections:
        with pytest.raises(ConnectionResetError):
            connection.ask()


@on()
def test_direct_delivery(cluster, request):
    lab, pod = cluster.lab, cluster.pod
    service = lab.add_service([pod], delivery="Direct")
    request.addfinalizer(lambda: lab.remove_service(service))
    wait_until_direct(lab, service)
    with forwarding_nothing(pod.node):
        for node, (vip, client) in product(lab.nodes, zip(service.vips, lab.client.addresses, strict=True)):
            lab.route_via(node)
            assert assert_carries(lab, vip, pod) == {client}
            large = noise(2 * lab.router.mtu)
            assert echo_after_learning_the_mtu(lab.client.udp(vip), large) == large
    for family, address in enumerate(pod.addresses):
        assert sources_seen(cluster.other_pod.host, address, pod.port) == {
            cluster.other_pod.addresses[family]
        }


@contextmanager
def vips_on_the_link(lab):
    lab.router.ip(*(f"route replace {prefix} dev br0" for prefix in VIP_RANGES))
    yield
    lab.router.ip(*(f"route delete {prefix}" for prefix in VIP_RANGES))


# A VPC carries no ARP.
@on(*(name for name in NETWORKS if name != "aws"))
def test_layer_2_announcing(cluster, family):
    lab = cluster.lab
    with vips_on_the_link(lab):
        assert assert_carries(lab, cluster.direct.vips[family], cluster.pod) == {lab.client.addresses[family]}


@on("ptp", "bridge")
def test_a_host_port_that_leads_to_the_served_port_still_works(cluster, family):
    pod = cluster.pod
    answer = cluster.lab.client.get(pod.node.addresses[family], cluster.network.host_port(pod))
    assert (answer.pod, answer.port) == (pod.name, pod.port)


@on("ptp")
def test_a_mark_of_anothers_that_has_our_bit_is_not_masqueraded(cluster, family):
    pod, other = cluster.pod, cluster.other_pod
    # How Cilium without host routing marks a pod's packets in cluster 32 of a mesh.
    with pod.node.firewall("prerouting", f"iifname {pod.link} meta mark set 0x12340f20"):
        assert sources_seen(pod.host, other.addresses[family], other.port) == {pod.addresses[family]}


@on("aws")
@pytest.mark.parametrize("nic", ["eth0", "eth2"], ids=["the first NIC", "a NIC that is attached later"])
def test_a_pod_on_another_nic(cluster, nic):
    lab, node = cluster.lab, cluster.lab.nodes[0]
    if nic != "eth0":
        cluster.network.attach_nic(node, nic)
    pod = cluster.network.add_pod(node, nic=nic)
    vip = lab.add_service([pod]).vip
    lab.route_via(lab.nodes[1])
    assert assert_carries(lab, vip, pod) == {lab.client.addresses[0]}
