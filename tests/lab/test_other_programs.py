"""Other people's programs on a node's links. harness/foreign.c has them."""

from itertools import product

import pytest

from tests.lab.harness import foreign
from tests.lab.harness.cni.checks import echo_after_learning_the_mtu
from tests.lab.harness.direct import wait_for_condition
from tests.lab.harness.router import configure


def add_two_services(lab):
    """The foreign programs take the packets of the second."""
    pods = lab.add_pods(2)
    spared, taken = lab.add_service(pods, sync=False), lab.add_service(pods, sync=False)
    taken.ports = [(foreign.TAKEN_PORT, "TCP"), (foreign.TAKEN_PORT, "UDP")]
    return spared, taken


@pytest.mark.parametrize("place", ["generic", "native", "on the card below"])
def test_a_service_whose_packets_another_program_takes_is_not_ready(new_lab, place):
    lab = new_lab(nodes=2)
    node = lab.nodes[0]
    if place == "on the card below":
        node.ip("address flush dev eth0", "link add link eth0 name uplink type macvlan")
        configure(node, "uplink", node.port)
        node.settings["interfaces"] = "uplink"
    spared, taken = add_two_services(lab)
    lab.start().route_via(node)
    wait_for_condition(lab, taken, "Ready", "Ready")

    with foreign.Programs(node, foreign.compiled()) as programs:
        if place == "on the card below":
            programs.attach_by_tcx("takes_a_port_in_tc", "eth0", "ingress")
        else:
            programs.attach_by_xdp("takes_a_port_in_xdp", "eth0", place)
        with pytest.raises(TimeoutError):
            lab.client.get(taken.vip, foreign.TAKEN_PORT, timeout=0.3)
        message = wait_for_condition(lab, taken, "Ready", "NodeFailed")
        assert f"Node {node.name}: packets for {taken.vip} TCP/{foreign.TAKEN_PORT} are taken" in message
        assert "program" in message and "on eth0" in message
        warning = lab.report(node).warnings[0]
        for vip, protocol in product(taken.vips, ("TCP", "UDP")):
            assert f"{vip} {protocol}/{foreign.TAKEN_PORT}" in warning

        wait_for_condition(lab, spared, "Ready", "Ready")
        assert lab.client.can_connect(spared.vip) and node.http("/readyz")[0] == 200
        assert lab.report(lab.nodes[1]).warnings == ()
    wait_for_condition(lab, taken, "Ready", "Ready")


def test_where_no_other_node_can_test_that_program_the_service_says_so(new_lab):
    lab = new_lab(nodes=2, routed=True)
    node = lab.nodes[0]
    with foreign.Programs(node, foreign.compiled()) as programs:
        programs.attach_by_xdp("takes_a_port_in_xdp", "eth0", "generic")
        service = lab.start().add_service(lab.add_pods(1))
        assert "no other node can test" in wait_for_condition(lab, service, "Degraded", "NodeWarning")
        wait_for_condition(lab, service, "Ready", "Ready")


@pytest.mark.parametrize("mode", ["tc", "generic"])
def test_a_tc_program_that_gets_ahead_is_overtaken(new_lab, mode):
    lab = new_lab(nodes=1, settings={"xdp_mode": mode})
    (node,) = lab.nodes
    _, taken = add_two_services(lab)
    lab.start()
    with foreign.Programs(node, foreign.compiled()) as programs:
        programs.attach_by_tcx("takes_a_port_in_tc", "eth0", "ingress", first=True)
        (warning,) = lab.wait_until(lambda: lab.report(node).warnings, "the agent notices")
        assert "gets ahead of it" in warning
        assert lab.client.get(taken.vip, foreign.TAKEN_PORT).port == taken.pods[0].port


def test_a_later_tc_program_gets_no_packet_that_the_kernel_is_to_masquerade(lab, family):
    node = lab.nodes[0]
    pod, on_host = (lab.add_pod(node, port=foreign.TAKEN_PORT, host_network=each) for each in (False, True))
    nat, plain = lab.add_service([pod], sync=False, forwarding="NAT"), lab.add_service([pod], sync=False)
    nat_to_host = lab.add_service([on_host], forwarding="NAT")
    lab.route_via(node)
    assert all(lab.client.can_connect(each.vips[family]) for each in (nat, plain, nat_to_host))

    with foreign.Programs(node, foreign.compiled()) as programs:
        programs.attach_by_tcx("takes_a_port_in_tc", "eth0", "ingress")
        assert lab.client.get(nat.vips[family]).client != lab.client.addresses[family]
        fragmented = bytes(3000)
        assert echo_after_learning_the_mtu(lab.client.udp(nat.vips[family]), fragmented) == fragmented
        # It may be a firewall, so it still sees all others.
        assert not any(lab.client.can_connect(each.vips[family], 1) for each in (plain, nat_to_host))
