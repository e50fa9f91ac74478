"""A thousand clients with real sockets keep their pods."""

import socket
import time
from ipaddress import ip_network
from itertools import islice

from tests.lab.harness.client import TIMEOUT_SECONDS, Connection, UdpFlow
from tests.lab.harness.namespace import family_of
from tests.lab.harness.pod import names

CROWD = ("100.64.0.0/22", "fd00:64::/112")
IP_FREEBIND = 15


def crowd_of(lab, count):
    """Addresses of the lab's client: half of each family."""
    lab.router.route(CROWD, [lab.client.port])
    lab.client.ip(*(f"route replace local {prefix} dev lo" for prefix in CROWD))
    return [str(host) for prefix in CROWD for host in islice(ip_network(prefix).hosts(), count // 2)]


def pods_of(lab, service, clients):
    """Each makes one new flow. Every fourth speaks UDP."""

    def ask(number, client):
        kind, flow = (socket.SOCK_STREAM, Connection) if number % 4 else (socket.SOCK_DGRAM, UdpFlow)
        with lab.client.socket(family_of(client), kind) as dialled:
            dialled.settimeout(TIMEOUT_SECONDS)
            dialled.setsockopt(socket.IPPROTO_IP, IP_FREEBIND, 1)
            dialled.bind((client, lab.client.unused_port()))
            dialled.connect((service.vips[":" in client], 80))
            return flow(dialled).ask().pod

    return [ask(number, client) for number, client in enumerate(clients)]


def test_no_client_changes_pod_through_scaling_a_moved_route_and_an_agents_restart(lab):
    service, clients = lab.add_service(lab.add_pods(3), affinity={}), crowd_of(lab, 1000)
    first = pods_of(lab, service, clients)
    assert set(first) == names(service.pods)

    service.pods.extend(lab.add_pods(3))
    lab.sync()
    assert pods_of(lab, service, clients) == first

    lab.route_via(*lab.nodes[1:])
    lab.nodes[0].stop_agent()
    assert pods_of(lab, service, clients) == first

    lab.nodes[0].start_agent()
    del service.pods[-1]
    lab.sync()
    assert pods_of(lab, service, clients) == first


def test_silent_clients_are_balanced_afresh_and_the_others_are_not(lab):
    service = lab.add_service(lab.add_pods(1), affinity={"timeoutSeconds": 5})
    (old,), clients = service.pods, crowd_of(lab, 80)
    speaking, silent = clients[:8], clients[8:]
    assert set(pods_of(lab, service, clients)) == {old.name}

    service.pods.extend(lab.add_pods(3))
    deadline = time.monotonic() + 7
    while time.monotonic() < deadline:
        assert set(pods_of(lab, service, speaking)) == {old.name}
        time.sleep(0.3)

    assert set(pods_of(lab, service, silent)) == names(service.pods)
