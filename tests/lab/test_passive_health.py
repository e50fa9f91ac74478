"""New connections go only where they are served, and status says when they are not."""

import itertools
import struct
import time
from contextlib import suppress

import pytest

from maglev.api.backendset import BackendState
from maglev_agent.handoff.freshness import Freshness
from maglev_operator.status.conditions import find
from tests.lab.harness.forged import flood_packets, send_raw
from tests.lab.harness.pod import names


def knock(lab, vip, count=10):
    """Opens connections, and waits for none long."""
    for _ in range(count):
        with suppress(OSError):
            lab.client.connect(vip, timeout=0.02).abort()


def knock_until(lab, vip, condition, what):
    return lab.wait_until(lambda: knock(lab, vip) or condition(), what)


def degraded(lab, service, reason):
    found = find(lab.operator.status(service.key).conditions, "Degraded")
    return found and found.reason == reason and found.message


def states(lab, service):
    return [lab.backend(service, pod).state for pod in service.pods]


def test_a_pod_takes_connections_only_once_its_node_can_deliver_to_it(lab):
    service = lab.add_service(lab.add_pods(3))
    behind = lab.nodes[0]
    lab.route_via(*lab.nodes[1:])
    behind.stop_agent()
    service.pods.extend([stranded := lab.add_pod(behind), served := lab.add_pod(lab.nodes[1])])
    lab.sync()
    lab.wait_for_state(service, served, BackendState.ACTIVE)

    assert lab.backend(service, stranded).state is BackendState.WARMING
    assert set(lab.client.spread(service.vip, 100)) == names(service.pods) - {stranded.name}

    behind.start_agent()
    lab.wait_for_state(service, stranded, BackendState.ACTIVE)
    assert set(lab.client.spread(service.vip, 100)) == names(service.pods)


def test_a_new_service_leaves_out_the_pods_of_a_node_whose_agent_is_away(lab):
    away = lab.nodes[0]
    lab.route_via(*lab.nodes[1:])
    away.stop_agent()
    lab.wait_until(lambda: lab.operator.failure(away), "the operator misses the agent")
    service = lab.add_service(lab.add_pods(3))
    assert set(lab.client.spread(service.vip, 60)) == names(service.pods[1:])


def test_a_pod_that_drops_everything_is_taken_out_keeps_its_connections_and_comes_back(lab, family):
    service = lab.add_service(lab.add_pods(4))
    vip, bad = service.vips[family], service.pods[0]
    connections = [lab.client.connect(vip) for _ in range(40)]
    held = [each for each in connections if each.ask().pod == bad.name]

    with bad.host.firewall("input", "drop"):
        knock_until(lab, vip, lambda: states(lab, service)[0] is BackendState.DOWN, "the pod is out")
        lab.sync()
        assert set(lab.client.spread(vip, 60)) == names(service.pods[1:])
        message = lab.wait_until(lambda: degraded(lab, service, "BackendEjected"), "status says so")
        assert bad.name in message and "no answer from the pod's port 8080" in message
        assert (
            lab.metric("maglev_agent_handshakes_total", service_name=service.name, result="unanswered") >= 10
        )

    lab.wait_for_state(service, bad, BackendState.ACTIVE)
    assert {each.ask().pod for each in held} == {bad.name}
    lab.wait_until(lambda: degraded(lab, service, "AsExpected"), "status is clear")


def test_no_more_than_half_are_taken_out_and_none_if_it_is_turned_off(lab):
    service = lab.add_service(lab.add_pods(4))
    for pod in service.pods[1:]:
        pod.server.close()

    def failing_in_service():
        return (degraded(lab, service, "BackendEjected") or "").count("stays in service")

    knock_until(lab, service.vip, failing_in_service, "all three are found")
    assert states(lab, service).count(BackendState.DOWN) == 2

    service.spec = {"passiveHealth": False}
    lab.wait_until(lambda: degraded(lab, service, "BackendFailing"), "status still names them")
    assert set(states(lab, service)) == {BackendState.ACTIVE}


def with_wrong_checksums(packets):
    for packet in packets:
        yield packet[:-4] + struct.pack("!2H", int.from_bytes(packet[-4:-2]) ^ 0x0101, 0)


@pytest.mark.parametrize("hash_on", ["Flow", "ClientIP"])
@pytest.mark.parametrize("spoil", [iter, with_wrong_checksums], ids=["answered", "unanswerable"])
def test_a_flood_of_spoofed_syns_takes_no_pod_out(lab, hash_on, spoil):
    service = lab.add_service(lab.add_pods(4), hashOn=hash_on)
    generation = lab.operator.sets[service.key].generation
    flood = list(spoil(flood_packets(service.vip, 80, 6000, ("SYN",))))

    for start in range(0, len(flood), 150):
        send_raw(lab.client, service.vip, flood[start : start + 150])
        assert lab.client.spread(service.vip, 5).total() == 5
        time.sleep(0.1)

    result = "answered" if spoil is iter else "unanswered"
    assert lab.metric("maglev_agent_handshakes_total", service_name=service.name, result=result) > 3000
    assert lab.operator.sets[service.key].generation == generation
    assert degraded(lab, service, "AsExpected")


def test_syns_that_fail_at_a_quiet_service_take_no_pod_out_and_do_not_hide_a_dead_one(lab):
    service = lab.add_service(lab.add_pods(30))
    generation = lab.operator.sets[service.key].generation

    def unanswered():
        labels = {"service_name": service.name, "result": "unanswered"}
        return sum(node.metric("maglev_agent_handshakes_total", **labels) or 0 for node in lab.nodes)

    def faults():
        return [
            each.fault for pod in service.pods for each in lab.counted(service, pod).handshakes if each.fault
        ]

    def is_changed():
        return lab.operator.sets[service.key].generation != generation

    # In the worst case the operator learns of all failures at once, so that none seems to come later.
    lab.operator.running = False
    flood = iter(with_wrong_checksums(flood_packets(service.vip, 80, 10**6, ("SYN",))))
    send_raw(lab.client, service.vip, itertools.islice(flood, 740))
    lab.wait_until(lambda: unanswered() == 740, "the nodes have seen them fail")
    lab.operator.running = True
    lab.wait_until(lambda: len(faults()) > 25, "the operator has heard of that")
    lab.sync()
    # Real clients now reach some of the pods, by chance, and the others look worse than those.
    assert lab.client.spread(service.vip, 25).total() == 25
    lab.wait_until(lambda: is_changed() or degraded(lab, service, "BackendFailing"), "they are compared")
    assert not is_changed()

    def is_out_under_a_flood():
        send_raw(lab.client, service.vip, itertools.islice(flood, 100))
        return states(lab, service)[0] is BackendState.DOWN

    with service.pods[0].host.firewall("input", "drop"):
        knock_until(lab, service.vip, is_out_under_a_flood, "the dead pod is out")
        assert states(lab, service).count(BackendState.DOWN) == 1


def test_a_pod_that_only_its_node_can_reach_is_named_and_stays_in(lab):
    service = lab.add_service(lab.add_pods(3))
    with lab.nodes[0].firewall("forward", "drop"):
        message = knock_until(
            lab, service.vip, lambda: degraded(lab, service, "BackendFailing"), "it is named"
        )
        assert service.pods[0].name in message and "forward chain" in message
        assert set(states(lab, service)) == {BackendState.ACTIVE}


def test_a_forward_chain_that_drops_is_named(new_lab):
    lab = new_lab(nodes=1).start()
    service = lab.add_service(lab.add_pods(2))
    with lab.nodes[0].firewall("forward", "drop"):
        message = knock_until(
            lab, service.vip, lambda: degraded(lab, service, "HandshakesLost"), "it is named"
        )
        assert "lost between node and pod" in message and "forward chain" in message
        assert set(states(lab, service)) == {BackendState.ACTIVE}
    knock_until(lab, service.vip, lambda: degraded(lab, service, "AsExpected"), "status is clear")


def test_a_wrong_target_port_is_named_until_the_pods_listen_there(lab):
    pods = lab.add_pods(3)
    for pod in pods:
        pod.port = 8081
    service = lab.add_service(pods)

    message = knock_until(
        lab, service.vip, lambda: degraded(lab, service, "HandshakesRefused"), "it is named"
    )
    assert "refused by the pod at its port 8081" in message
    assert set(states(lab, service)) == {BackendState.ACTIVE}

    for pod in pods:
        pod.server.listen(pod.host, pod.addresses, pod.port)
    lab.wait_until(lambda: degraded(lab, service, "AsExpected"), "status is clear, with no client's help")


@pytest.mark.parametrize("holder", [0, 1], ids=["its own", "another node's"])
def test_a_node_with_old_tables_sends_no_new_connection_to_a_pod_that_is_leaving(lab, holder):
    service = lab.add_service(lab.add_pods(3))
    behind, leaving = lab.nodes[0], service.pods[holder]
    lab.route_via(behind)
    behind.stop_agent()
    leaving.terminating = True
    lab.sync()
    lab.wait_until(lambda: Freshness(behind.data_plane()).is_behind, "a probe has shown it a later view")
    assert leaving.name not in lab.client.spread(service.vip, 60)
