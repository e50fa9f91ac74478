"""Which pods take new connections as Services and their endpoints change, and that open ones live on."""

import time

import pytest

from maglev.api.backendset import BackendState
from tests.lab.harness.herd import Herd
from tests.lab.harness.pod import names
from tests.lab.harness.servers import Server

# Long enough for an answer in the lab, for tests that expect none.
SILENCE_SECONDS = 0.5


def test_nodes_that_learn_the_backends_at_different_times_agree(lab):
    pods = lab.add_pods(5)
    service = lab.add_service(pods[:1])
    lab.nodes[0].watching = False
    for pod in reversed(pods[1:]):
        service.pods.append(pod)
        lab.sync()
    lab.nodes[0].watching = True
    lab.sync()

    assert len({lab.report(node).services[service.key].digest for node in lab.nodes}) == 1
    for port in (lab.client.unused_port() for _ in range(10)):
        chosen = set()
        for node in lab.nodes:
            lab.route_via(node)
            connection = lab.client.connect(service.vip, source_port=port)
            chosen.add(connection.ask().pod)
            connection.abort()
        assert len(chosen) == 1


def test_scaling_from_six_to_nine_pods_breaks_no_connection(lab):
    service = lab.add_service(lab.add_pods(6))
    with Herd(lab, service.vips, 300) as herd:
        service.pods.extend(lab.add_pods(3))
        lab.sync()
        assert herd.broken() == []
    assert lab.client.spread(service.vip, 300).keys() == names(service.pods)


def test_weights_share_new_connections_and_zero_drains(lab):
    pods = lab.add_pods(3)
    service = lab.add_service(pods)

    def weigh(*weights):
        for pod, weight in zip(pods, weights, strict=True):
            pod.labels = {"maglev.lb/weight": str(weight)}
        lab.sync()

    with Herd(lab, service.vips, 120) as herd:
        weigh(1, 2, 0)
        answered = lab.client.spread(service.vip, 900)
        assert [answered[pod.name] for pod in pods] == [
            pytest.approx(300, abs=75),
            pytest.approx(600, abs=75),
            0,
        ]
        assert herd.broken() == []

        weigh(0, 0, 0)
        assert lab.operator.outcomes[service.key].unavailable.reason == "AllWeightsZero"
        refused = lab.packets("agent", "no_backend")
        with pytest.raises(ConnectionRefusedError):
            lab.client.get(service.vip)
        assert lab.packets("agent", "no_backend") > refused
        assert herd.broken() == []


def test_terminating_pods_serve_until_a_ready_one_appears(lab):
    old = lab.add_pods(2)
    service = lab.add_service(old)
    for pod in old:
        pod.terminating = True
    lab.sync()
    assert lab.client.spread(service.vip, 40).keys() == names(old)

    service.pods.append(new := lab.add_pod(lab.nodes[2]))
    lab.sync()
    assert lab.client.spread(service.vip, 40).keys() == {new.name}


@pytest.mark.parametrize("kept", ["TCP", "UDP"])
def test_deleting_one_protocol_of_a_port_leaves_the_other(lab, kept):
    service = lab.add_service(lab.add_pods(3))
    dial = {"TCP": lab.client.connect, "UDP": lab.client.udp}
    flow = dial.pop(kept)(service.vip)
    pod = flow.ask().pod

    service.ports = [(80, kept)]
    lab.sync()
    assert flow.ask().pod == pod
    with pytest.raises(TimeoutError):
        dial.popitem()[1](service.vip, timeout=SILENCE_SECONDS).ask()


def test_a_named_port_is_each_pods_own_number(lab):
    pods = [lab.add_pod(lab.nodes[0], port=8080), lab.add_pod(lab.nodes[0], port=9090)]
    service = lab.add_service(pods)
    answers = [lab.client.get(service.vip) for _ in range(40)]
    assert {(answer.pod, answer.port) for answer in answers} == {(pod.name, pod.port) for pod in pods}


def test_a_pod_that_leaves_one_service_still_serves_the_other(lab):
    shared, other = lab.add_pods(2)
    left, kept = lab.add_service([shared, other]), lab.add_service([shared])
    left.pods.remove(shared)
    lab.sync()
    assert lab.client.spread(left.vip, 40).keys() == {other.name}
    assert lab.client.get(kept.vip).pod == shared.name


def test_connections_outlive_a_selector_that_moves_to_other_pods(lab):
    old, new = lab.add_pods(3), lab.add_pods(3)
    service = lab.add_service(old)
    with Herd(lab, service.vips, 120) as herd:
        service.pods[:] = new
        lab.sync()
        assert lab.client.spread(service.vip, 90).keys() == names(new)
        assert {lab.backend(service, pod).state for pod in old} == {BackendState.DRAINING}
        assert herd.broken() == []
    lab.wait_until(lambda: not any(lab.backend(service, pod) for pod in old), "the old pods are released")


def test_a_deleted_service_is_no_longer_served_and_its_neighbour_is(lab):
    pods = lab.add_pods(2)
    deleted, kept = lab.add_service(pods), lab.add_service(pods)
    connection = lab.client.connect(kept.vip)
    pod = connection.ask().pod
    lab.remove_service(deleted)
    lab.sync()
    with pytest.raises(OSError, match=r"timed out|No route"):
        lab.client.get(deleted.vip, timeout=SILENCE_SECONDS)
    assert connection.ask().pod == pod


@pytest.mark.parametrize("victim", ["a pod", "a pod by its UID", "a pod under our pod's UID", "the kubelet"])
def test_written_endpoints_reach_nothing_outside_their_namespace(lab, request, victim):
    node = lab.nodes[0]
    ours, theirs = lab.add_pod(node), lab.add_pod(node, namespace="other-tenant")
    server, address, port = theirs.server, theirs.addresses[0], theirs.port
    if victim == "the kubelet":
        server, address, port = Server("kubelet", lab.background), node.addresses[0], 10250
        request.addfinalizer(server.close)
        server.listen(node, [address], port)
    endpoint = {"addresses": [address], "nodeName": node.name}
    if named := {"a pod by its UID": theirs, "a pod under our pod's UID": ours}.get(victim):
        endpoint["targetRef"] = {"kind": "Pod", "name": named.name, "uid": named.uid}

    service = lab.add_service(healthCheck={"type": "TCP"}, sync=False)
    service.written_endpoints = {port: [endpoint]}
    lab.sync()

    def says_why():
        return any(found.reason == "EndpointRefused" for found in lab.operator.outcomes[service.key].warnings)

    lab.wait_until(says_why, "the endpoint is refused")
    lab.client.udp(service.vip).socket.send(b"anyone?")
    with pytest.raises(ConnectionRefusedError):
        lab.client.get(service.vip)
    # Longer than the wait before a first health check.
    time.sleep(1.2)
    assert (server.accepted, server.datagrams) == (0, 0)
