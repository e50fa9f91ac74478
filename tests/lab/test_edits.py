"""Edits of a service or of the agents' settings, under flows that they are hard on."""

import time

import pytest

from tests.lab.harness.direct import switch_off, wait_until_direct
from tests.lab.harness.flows import hold_flows
from tests.lab.harness.herd import Herd
from tests.lab.harness.outside import OutsideHost
from tests.lab.harness.servers import noise
from tests.lab.harness.sessions import Newcomers


def wait_in_silence(lab, pod, connections):
    """So that the pod is the next to speak."""
    for connection in connections:
        connection.send("/wait")
    lab.wait_until(lambda: len(pod.server.waiting) == len(connections), "the pod has the requests")
    lab.wait_until(lambda: all(each.is_acknowledged() for each in connections), "no client will resend one")


def test_sessions_of_fragmented_datagrams_lose_none_when_three_pods_become_six(lab):
    service = lab.add_service(lab.add_pods(3))
    flows = [lab.client.udp(vip, timeout=5) for vip in service.vips * 45]
    pods = [flow.ask(noise(3000)).pod for flow in flows]

    service.pods.extend(lab.add_pods(3))
    for _ in range(2):
        assert [flow.ask(noise(3000)).pod for flow in flows] == pods
        lab.sync()
    assert [flow.ask(noise(3000)).pod for flow in flows] == pods


def test_direct_connections_that_open_while_the_flows_migrate_are_not_reset(new_lab):
    lab = new_lab(nodes=1, settings={"tcp_flows": 200_000}).start()
    (node,) = lab.nodes
    service = lab.add_service(lab.add_pods(2), delivery="Direct")
    wait_until_direct(lab, service)
    hold_flows(node, lab.operator.sets[service.key].spec, 100_000)

    with Herd(lab, service.vips, 4, per_tick=2) as herd:
        with Newcomers(lab, herd, service.vips, per_second=200) as newcomers:
            node.stop_agent()
            node.start_agent(tcp_flows=300_000)
            lab.wait_until(lambda: "migration of flows is over" in node.log_file.read_text(), "it is over")
        assert (newcomers.failed, herd.broken()) == (0, [])
    assert newcomers.opened > 50


@pytest.mark.parametrize(("deliveries", "first"), [("Routed Direct", "client"), ("Direct", "pod")])
def test_ports_that_are_used_again_around_a_switch_to_routed_do_not_stall(new_lab, deliveries, first):
    """Conntrack must not judge a connection by an earlier one that had its ports."""
    lab = new_lab(nodes=1).start()
    (pod,) = lab.add_pods(1)
    service = lab.add_service([pod])
    dialled = [(vip, lab.client.unused_port()) for vip in service.vips * 20]
    connections = []

    def connect_again():
        for connection in connections:
            connection.abort()
        connections[:] = [lab.client.connect(vip, source_port=port, timeout=5) for vip, port in dialled]
        assert all(connection.ask().pod for connection in connections)

    for delivery in deliveries.split():
        service.spec["delivery"] = delivery
        lab.sync()
        if delivery == "Direct":
            wait_until_direct(lab, service)
        connect_again()

    if first == "pod":
        wait_in_silence(lab, pod, connections)

    switch_off(lab, service)

    pod.server.speak()
    assert first == "client" or all(connection.receive().pod for connection in connections)
    assert all(connection.ask().pod for connection in connections)
    connect_again()


def listed_ports(pod):
    listing = pod.node.nft("list set inet maglev targets_ip")
    return {port for port in (8080, 8081, 8082) if f"{pod.addresses[0]} . tcp . {port}" in listing}


@pytest.mark.parametrize("agent", ["stays", "restarts"])
def test_flows_to_a_former_target_port_speak_as_the_vip_after_a_conntrack_flush(new_lab, agent):
    lab = new_lab(nodes=1).start()
    (pod,) = lab.add_pods(1)
    service = lab.add_service([pod])
    connections, flows = [], []
    for port in (8081, 8082):
        connections += [lab.client.connect(vip, timeout=5) for vip in service.vips]
        flows += [(pod.port, lab.client.udp(vip, timeout=5)) for vip in service.vips]
        assert all(flow.ask().pod for _, flow in flows)
        pod.move_to_port(port)
        lab.sync()
    wait_in_silence(lab, pod, connections)
    if agent == "restarts":
        pod.node.stop_agent()
        lab.start()
    lab.wait_until(lambda: 8082 in listed_ports(pod), "the firewall has followed")

    pod.node.run("conntrack", "--flush")
    pod.server.speak()

    assert [connection.receive().port for connection in connections] == [8080, 8080, 8081, 8081]
    for pod.port, flow in flows:
        pod.send_from_served_port(b"news", flow.socket.getsockname()[:2])
        assert flow.socket.recv(100) == b"news"


def test_a_former_target_port_leaves_the_firewall_with_its_last_flow(new_lab):
    lab = new_lab(nodes=1).start()
    (pod,) = lab.add_pods(1)
    service = lab.add_service([pod])
    connection = lab.client.connect(service.vip)
    pod.move_to_port(8081)
    lab.wait_until(lambda: listed_ports(pod) == {8080, 8081}, "both ports are listed")

    connection.abort()

    lab.wait_until(lambda: listed_ports(pod) == {8081} or time.sleep(0.5), "only the new port is listed")


def serve_outside_hosts(lab):
    # A real wire carries finished checksums, and the hosts' sockets check them.
    lab.client.run("ethtool", "--features", "eth0", "tx", "off")
    hosts = [OutsideHost(lab, f"outside-{number}", routed=True) for number in range(2)]
    service = lab.add_service(
        backends=[{"address": host.addresses[0]} for host in hosts], ports=[{"port": 80}]
    )
    for host in hosts:
        host.hold(service.vip)
    return service, hosts


def test_flows_to_outside_hosts_survive_a_new_size_of_the_tracking_table(new_lab):
    lab = new_lab(nodes=1).start()
    service, _ = serve_outside_hosts(lab)
    added = service.spec["backends"].pop()
    lab.sync()
    with Herd(lab, [service.vip], 40) as herd:
        service.spec["backends"].append(added)
        lab.sync()
        for tracked_flows in (100_000, 8192):
            lab.nodes[0].stop_agent()
            lab.nodes[0].start_agent(tracked_flows=tracked_flows)
            lab.sync()
            assert herd.unanswered(herd.held) == []


def test_flows_to_outside_hosts_survive_a_moved_route_whatever_the_algorithm(new_lab):
    lab = new_lab(nodes=2).start()
    service, hosts = serve_outside_hosts(lab)
    for algorithm in ("RoundRobin", "Random", "LeastConnections"):
        service.spec["algorithm"] = algorithm
        lab.route_via(lab.nodes[0])
        lab.sync()
        with Herd(lab, [service.vip], 40) as herd:
            lab.route_via(lab.nodes[1])
            assert herd.unanswered(herd.held) == []
            assert {held.pod for held in herd.held} == {host.name for host in hosts}
