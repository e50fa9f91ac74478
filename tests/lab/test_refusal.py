"""A service with no pod refuses its clients, and status says why."""

import pytest

from maglev.api.backendset import BackendState
from maglev_operator.status.conditions import find
from tests.lab.harness.bgp import Bgp, peer
from tests.lab.test_layer2 import Link

# Less than a client waits before it sends its SYN again.
ONE_TRY_SECONDS = 0.9


def assert_refuses(lab, service):
    for vip in service.vips:
        for _ in range(6):
            with pytest.raises(ConnectionRefusedError):
                lab.client.get(vip, timeout=ONE_TRY_SECONDS)
            with pytest.raises(ConnectionRefusedError):
                lab.client.udp(vip).ask(bytes(1200))


@pytest.mark.parametrize("unready_pods", [0, 2])
def test_by_a_static_route(lab, unready_pods):
    service = lab.add_service(lab.add_pods(unready_pods, ready=False))
    assert_refuses(lab, service)

    service.pods.extend(lab.add_pods(1))
    lab.sync()
    assert lab.client.get(service.vip).pod == service.pods[-1].name


@pytest.mark.parametrize("policy", ["Cluster", "Local"])
def test_on_layer2(new_lab, policy):
    lab = new_lab(nodes=2)
    lab.announce({"type": "L2"})
    link = Link(lab)
    service = lab.start().add_service(externalTrafficPolicy=policy)
    for vip in service.vips:
        lab.wait_until(lambda vip=vip: link.cached(vip) or len(link.answering(vip)) == 1, "one node answers")

    assert_refuses(lab, service)


def test_under_bgp_until_the_router_has_heard_that_the_address_is_withdrawn(new_lab):
    lab = new_lab(nodes=2)
    lab.kubernetes.bgp_peers = dict([peer(dualStack=True)])
    lab.announce({"type": "BGP"})
    bgp = Bgp(lab, dual_stack=True)
    service = lab.start().add_service(lab.add_pods(1))
    for vip in service.vips:
        bgp.wait_for_route(vip, *lab.nodes)

    with lab.router.firewall("input", "tcp dport 179 drop"):
        service.pods[0].delete()
        lab.sync()
        assert_refuses(lab, service)
    bgp.wait_for_route(service.vip)


def test_an_only_pod_beside_no_running_agent_is_not_active_and_status_says_why(lab):
    service, node = lab.add_service(lab.add_pods(1)), lab.nodes[1]
    node.stop_agent()
    lab.route_via(lab.nodes[0], lab.nodes[2])
    lab.wait_until(lambda: lab.operator.failure(node), "the operator misses the agent")

    service.pods[0].delete()
    service.pods.append(pod := lab.add_pod(node))
    lab.sync()

    def cause():
        return find(lab.operator.status(service.key).conditions, "BackendsAvailable")

    lab.wait_until(lambda: cause().reason == "AgentNotRunning", "status says why")
    assert f"{pod.name} on {node.name}" in cause().message
    assert find(lab.operator.status(service.key).conditions, "Ready").status == "False"
    assert_refuses(lab, service)

    node.start_agent()
    lab.wait_for_state(service, pod, BackendState.ACTIVE)
    assert lab.client.get(service.vip).pod == pod.name
