"""A real VPN: through a VIP, and between the nodes."""

import hashlib

import pytest

from tests.lab.harness.checkup import assert_serves
from tests.lab.harness.client import Client
from tests.lab.harness.forged import send_raw
from tests.lab.harness.herd import Herd
from tests.lab.harness.servers import noise
from tests.lab.harness.wireguard import WireGuard
from tests.lab.test_datagrams import flow_without_df, pieces_of, send_batch

SERVER, SERVERS_ADDRESS, PORT = 100, "10.9.0.100", 51820


def add_vpn_server(lab, node, clients):
    pod = lab.add_pod(node)
    pod.server.close()
    server = WireGuard(pod.host, SERVER, f"{SERVERS_ADDRESS}/24", port=pod.port)
    for number in clients:
        server.add_peer(number, f"10.9.0.{number}")
    pod.server.listen(pod.host, [SERVERS_ADDRESS], 80)
    return pod


def assert_carries(connection, pod):
    """In full-size packets, each way."""
    answer = connection.ask("/upload", noise(500_000))
    assert (answer.pod, answer.body) == (pod.name, hashlib.sha256(noise(500_000)).digest())
    assert connection.ask("/download/500000").body == noise(500_000)


def test_a_wireguard_tunnel_through_a_vip_lasts_through_a_rollout(new_lab):
    lab = new_lab().start()
    clients = {1: lab.client, 2: Client("client-2", lab.router)}
    lab.cleanup.callback(clients[2].close)
    old = add_vpn_server(lab, lab.nodes[0], clients)
    service = lab.add_service([old])
    lab.route_via(lab.nodes[1])
    for (number, client), vip in zip(clients.items(), service.vips, strict=True):
        # As the kernel's WireGuard does, it sets no DF.
        client.sysctl({"net.ipv4.ip_no_pmtu_disc": 1})
        WireGuard(client, number, f"10.9.0.{number}/24").add_peer(SERVER, SERVERS_ADDRESS, (vip, 80))
    connections = [client.connect(SERVERS_ADDRESS) for client in clients.values()]

    def assert_all_carry():
        for connection in connections:
            assert_carries(connection, old)

    assert_all_carry()
    service.pods.append(new := add_vpn_server(lab, lab.nodes[2], clients))
    old.terminating = True
    lab.sync()
    for node in lab.nodes:
        node.stop_agent()
        lab.route_via(node)
        assert_all_carry()
        node.start_agent()
        assert_all_carry()
        lab.sync()
    assert lab.events("cut") > 1000

    old.delete()
    lab.sync()
    # WireGuard shakes hands again after 15 s with no answer.
    for client in clients.values():
        client.udp(SERVERS_ADDRESS).socket.send(b"")
    for client in clients.values():
        assert_carries(client.connect(SERVERS_ADDRESS, timeout=60), new)


@pytest.mark.parametrize(("mode", "inside"), [("tc", "10.8.0.{}"), ("native", "fd00:8::{}")])
def test_nodes_whose_addresses_are_on_a_vpn_serve_clients_that_come_by_ethernet(new_lab, mode, inside):
    lab = new_lab(nodes=2, routed=True, settings={"xdp_mode": mode})
    for node, other in zip(lab.nodes, reversed(lab.nodes), strict=True):
        address = inside.format(node.number)
        vpn = WireGuard(node, node.number, f"{address}/{64 if ':' in address else 24}", port=PORT)
        vpn.add_peer(other.number, inside.format(other.number), (other.addresses[0], PORT))
        node.internal_addresses = (address,)
        # For the operator, which runs on the router.
        lab.router.ip(f"route add {address} via {node.addresses[':' in address]}")
        if mode == "native":
            lab.router.run("ethtool", "--features", node.port.name, "tx", "off", "gro", "on")
    service = lab.start().add_service(lab.add_pods(2))

    assert_serves(lab, service)
    with Herd(lab, service.vips, 40) as herd:
        service.pods.extend(lab.add_pods(2))
        lab.sync()
        lab.route_via(*reversed(lab.nodes))
        assert herd.broken() == []
    for _ in range(10):
        flow = flow_without_df(lab, service.vip)
        send_batch(flow, [noise(1400)] * 5)
        assert [flow.socket.recv(2000).endswith(noise(1400)) for _ in range(5)] == [True] * 5
    for number in range(1, 11):
        flow = lab.client.udp(service.vip)
        send_raw(lab.client, service.vip, reversed(pieces_of(lab, flow, service.vip, noise(3000), number)))
        assert flow.socket.recv(4000).endswith(noise(3000))
    for report in map(lab.report, lab.nodes):
        assert (report.path_mtu, report.warnings, report.problems) == (1420, (), ())

    lab.nodes[0].sysctl({"net.ipv4.conf.wg0.rp_filter": 1})
    if ":" not in inside:
        (problem,) = lab.wait_until(lambda: lab.report(lab.nodes[0]).problems, "the node names the filter")
        assert "net.ipv4.conf.wg0.rp_filter=2" in problem
