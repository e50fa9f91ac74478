"""`delivery: Direct` behind a real driver, on a kernel that has only tc filters and on one with tcx."""

import pytest

from tests.guests.harness.checks import assert_carries, modes, start_serving
from tests.guests.harness.hosts import node_in
from tests.lab.harness.direct import forwarding_nothing, wait_until_direct
from tests.lab.harness.node import Node


@pytest.mark.parametrize("kernel", ["6.1", "6.12"])
def test_it_passes_the_firewall_by_until_it_is_switched_off(guests, new_lab, kernel):
    lab = new_lab(nodes=[node_in(*guests(kernel)), Node])
    node = lab.nodes[0]
    service = start_serving(lab, delivery="Direct")[node]
    assert modes(lab, node) == {"eth0": "native"}
    wait_until_direct(lab, service)
    with forwarding_nothing(node):
        assert_carries(lab, {node: service}, datagram=3000)
        connection = lab.client.connect(service.vip)
        node.stop_agent()
        lab.start()
        assert connection.ask().pod

        service.spec["delivery"] = "Routed"
        lab.wait_until(lambda: not lab.client.can_connect(service.vip, 1, 2), "the firewall has its say")
    assert connection.ask().pod
    [pod] = service.pods
    lab.wait_until(
        lambda: not node.run("tc", "filter", "show", "dev", pod.link, "ingress"), "no filter is left"
    )
