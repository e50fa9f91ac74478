"""`delivery: Direct`. test_pod_networks.py tries it on each kind of pod network."""

import itertools
import socket
from contextlib import ExitStack

import pytest

from maglev_agent.bpf.objects import BpfLink
from maglev_agent.host.ruleset import CLIENT_SETS
from tests.lab.harness.checkup import assert_serves
from tests.lab.harness.client import dial
from tests.lab.harness.cni.checks import assert_carries, echo_after_learning_the_mtu
from tests.lab.harness.direct import (
    forwarding_nothing,
    hooks_on,
    switch_off,
    wait_for_condition,
    wait_until_direct,
)
from tests.lab.harness.herd import Herd, Stream
from tests.lab.harness.node import Node
from tests.lab.harness.pod import route_to_pod
from tests.lab.harness.released import start_released_agent
from tests.lab.harness.servers import noise
from tests.lab.harness.sessions import Newcomers


def forget_udp_clients(node):
    node.nft("\n".join(f"flush set inet maglev {name}" for name in CLIENT_SETS))


@pytest.fixture
def lab(lab):
    """A switch-off makes every host count as a client, for longer than the next test would wait."""
    yield lab
    for node in lab.nodes:
        forget_udp_clients(node)


def serve_directly(lab, pods):
    service = lab.add_service(pods, delivery="Direct")
    wait_until_direct(lab, service)
    return service


def test_streams_datagrams_and_fragments_never_meet_netfilter(lab):
    service = serve_directly(lab, lab.add_pods(2))
    before = lab.events("direct")
    with forwarding_nothing(*lab.nodes):
        assert_serves(lab, service)
        for vip, client in zip(service.vips, lab.client.addresses, strict=True):
            connection = lab.client.connect(vip)
            assert connection.ask().client == client
            for node in lab.nodes:
                assert f"sport={connection.source_port} dport=8080" not in node.run("conntrack", "--dump")
    assert lab.events("direct") > before


def test_the_pods_other_traffic_still_meets_the_firewall(lab):
    pod = lab.add_pod(lab.nodes[0])
    routed = lab.add_service([pod])
    serve_directly(lab, [pod])
    for vip, client in zip(routed.vips, lab.client.addresses, strict=True):
        connection = lab.client.connect(vip)
        connection.send("/wait")
        lab.wait_until(lambda: pod.server.waiting, "the pod has the request")
        with pod.node.firewall("forward", f"iifname {pod.link} counter drop") as dropped:
            pod.send_from_served_port(b"unasked", (client, 9))
            lab.wait_until(dropped, "a datagram of no flow is dropped")
            pod.server.speak()
            lab.wait_until(lambda dropped=dropped: dropped() > 1, "the other service's reply is dropped")
        with forwarding_nothing(pod.node):
            assert not lab.client.can_connect(vip, 1)


def test_icmp_errors_pass_both_ways(lab, family):
    pod, client = lab.add_pod(lab.nodes[0]), lab.client.addresses[family]
    vip = serve_directly(lab, [pod]).vips[family]
    lab.router.ip(f"route add {client} dev {lab.client.port.name} mtu lock 1300")
    with forwarding_nothing(pod.node):
        try:
            assert lab.client.connect(vip).ask("/download/1000000").body == noise(1_000_000)
        finally:
            lab.router.ip(f"route delete {client}")
        assert "mtu 1300" in pod.host.ip(f"route get {client}")
        pod.server.close()
        with pytest.raises(ConnectionRefusedError):
            lab.client.udp(vip).ask()


def test_a_pod_learns_that_its_nodes_route_to_the_client_is_narrow(lab, family, request):
    node, client = lab.nodes[0], lab.client.addresses[family]
    pod = lab.add_pod(node)
    vip = serve_directly(lab, [pod]).vips[family]
    node.ip(f"route add {client} via {node.port.gateways[family]} mtu lock 1300")
    request.addfinalizer(lambda: node.ip(f"route delete {client}"))
    assert lab.client.connect(vip).ask("/download/1000000").body == noise(1_000_000)
    assert "mtu 1300" in pod.host.ip(f"route get {client}")
    assert echo_after_learning_the_mtu(lab.client.udp(vip), noise(1350)) == noise(1350)


def test_a_pod_of_another_node_may_be_the_client(lab, family):
    pod, caller = lab.add_pods(2)
    vip = serve_directly(lab, [pod]).vips[family]
    lab.route_via(lab.nodes[2])
    with forwarding_nothing(pod.node), dial(caller.host, vip, 80, socket.SOCK_DGRAM) as dialled:
        dialled.send(b"from inside")
        assert dialled.recv(100).endswith(b"from inside")


def test_switching_on_and_off_breaks_no_connection(lab):
    service = lab.add_service(lab.add_pods(3))
    with Herd(lab, service.vips, 40) as herd:
        older = [lab.client.connect(vip) for vip in service.vips]
        for _ in range(2):
            service.spec["delivery"] = "Direct"
            lab.sync()
            wait_until_direct(lab, service)
            herd.grow(40)
            older += [lab.client.connect(vip) for vip in service.vips]
            # Far past the window that conntrack would remember, had it lost sight of them.
            for connection in older:
                assert connection.ask("/download/2000000").body == noise(2_000_000)
            assert herd.broken() == []
            switch_off(lab, service)
            assert all(connection.ask().pod for connection in older)
            assert herd.broken() == []


def test_a_pod_that_speaks_first_after_the_switch_off_still_speaks_as_the_vip(lab):
    pod = lab.add_pod(lab.nodes[0])
    forget_udp_clients(pod.node)
    service = serve_directly(lab, [pod])
    flows, connection = [lab.client.udp(vip) for vip in service.vips], lab.client.connect(service.vip)
    assert all(flow.ask().pod for flow in flows)
    connection.send("/wait")
    lab.wait_until(lambda: pod.server.waiting and connection.is_acknowledged(), "the client waits in silence")
    switch_off(lab, service)
    pod.server.speak()
    assert connection.receive().pod == pod.name
    for flow in flows:
        pod.send_from_served_port(b"news", flow.socket.getsockname()[:2])
        assert flow.socket.recv(100) == b"news"


def test_it_outlives_the_agent_an_upgrade_and_a_rollback_and_an_uninstall_takes_it_off(new_lab):
    lab = new_lab(nodes=1)
    [node] = lab.nodes
    start_released_agent(node, state_version=1)
    pod = lab.add_pod(node)
    service = serve_directly(lab, [pod])
    with (
        Herd(lab, service.vips, 40) as herd,
        forwarding_nothing(node),
        Stream(lab, service.vip) as stream,
        Newcomers(lab, herd, service.vips, per_second=50) as newcomers,
    ):
        for start in (Node.start_agent, start_released_agent, Node.start_agent):
            node.stop_agent()
            assert herd.broken() == []
            start(node)
            lab.sync()
            lab.wait_until(lambda: lab.report(node).state_version == 3, "the flows have migrated")
            assert herd.broken() == stream.lost() == []
    assert newcomers.failed == 0 < newcomers.opened

    [link] = map(BpfLink.open_pinned, hooks_on(pod))
    node.stop_agent()
    node.uninstall()
    assert link.attached_program() is None


def test_a_program_that_was_removed_and_a_veth_that_was_made_anew_are_mended(lab):
    pod = lab.add_pod(lab.nodes[0])
    service = serve_directly(lab, [pod])
    BpfLink.open_pinned(*hooks_on(pod)).detach()
    wait_until_direct(lab, service)

    pod.node.ip(f"link delete {pod.link}")
    route_to_pod(pod.node, pod.host, int(pod.link.removeprefix("veth")))
    wait_until_direct(lab, service)


def test_a_pod_with_no_veth_is_served_through_the_kernel_and_status_says_so(lab):
    pod = lab.add_pod(lab.nodes[0], host_network=True)
    service = lab.add_service([pod], delivery="Direct")
    message = wait_for_condition(lab, service, "Degraded", "DeliveryNotDirect")
    assert pod.name in message and "its node's own network" in message
    assert [lab.client.get(vip).pod for vip in service.vips] == [pod.name] * 2

    service.spec["delivery"] = "Routed"
    wait_for_condition(lab, service, "Degraded", "AsExpected")


def test_a_pod_that_is_routed_through_a_shared_veth_is_not_direct(lab):
    """As with Cilium, whose programs take it from there."""
    pod = lab.add_pod(lab.nodes[0])
    with ExitStack() as stack:
        pod.node.ip("link add shared up type veth peer name shared-end", "link set shared-end up")
        stack.callback(pod.node.ip, "link delete shared")
        pod.node.ip(*(f"route replace {address} dev shared" for address in pod.addresses))
        service = lab.add_service([pod], delivery="Direct")
        assert "by shared" in wait_for_condition(lab, service, "Degraded", "DeliveryNotDirect")


def test_datagrams_of_a_pod_with_a_wider_link_than_its_nodes_go_through_the_kernel(lab):
    pod = lab.add_pod(lab.nodes[0])
    pod.node.ip(f"link set {pod.link} mtu 9000")
    service = serve_directly(lab, [pod])
    assert "its MTU is above that of eth0" in wait_for_condition(
        lab, service, "Degraded", "DeliveryNotDirect"
    )
    with pod.node.firewall("forward", "meta l4proto udp counter") as forwarded:
        assert lab.client.udp(service.vip).ask().pod == pod.name
        assert forwarded() == 2


def test_a_pool_that_takes_its_consent_back_ends_it(lab, request):
    pod = lab.add_pod(lab.nodes[0])
    service = serve_directly(lab, [pod])
    connection = lab.client.connect(service.vip)
    lab.kubernetes.allows_direct_delivery = False
    request.addfinalizer(lambda: setattr(lab.kubernetes, "allows_direct_delivery", True))

    assert "the pool lab does not allow" in wait_for_condition(lab, service, "Accepted", "DeliveryNotAllowed")
    lab.wait_until(lambda: not hooks_on(pod), "the pod's device has no program")
    assert connection.ask().pod == pod.name
    with forwarding_nothing(pod.node):
        assert not lab.client.can_connect(service.vip, 1)

    lab.kubernetes.allows_direct_delivery = True
    wait_for_condition(lab, service, "Accepted", "Accepted")
    wait_until_direct(lab, service)


def test_each_way_to_attach_and_an_uplink_that_is_a_bridges_port(new_lab):
    lab = new_lab()
    native, generic, bridged = lab.nodes
    lab.router.run("ethtool", "--features", native.port.name, "tx", "off", "gro", "on")
    native.settings["xdp_mode"], generic.settings["xdp_mode"] = "native", "generic"
    bridged.move_uplink_to_bridge()
    lab.start()
    for pod in lab.add_pods(3):
        service = serve_directly(lab, [pod])
        with forwarding_nothing(*lab.nodes):
            for ingress, vip in itertools.product({pod.node, bridged}, service.vips):
                lab.route_via(ingress)
                assert_carries(lab, vip, pod)
                assert lab.client.udp(vip).ask(noise(3000)).body == noise(3000)
