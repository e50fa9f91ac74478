"""A pod sends a datagram from its served port, and conntrack knows of no flow. To a client, it is a reply."""

import socket
from ipaddress import ip_address

import pytest

from maglev_agent.host.ruleset import CLIENTS, MOST_CLIENTS
from tests.lab.harness.client import TIMEOUT_SECONDS
from tests.lab.harness.cni.checks import wait_for_firewall
from tests.lab.harness.forged import flood_packets, send_raw
from tests.lab.harness.namespace import family_of
from tests.lab.harness.outside import OutsideHost

UNUSED_ADDRESSES = (ip_address("100.64.0.1"), ip_address("2001:db8:99::1"))


@pytest.fixture
def lab(new_lab):
    """Its own, because a node remembers its clients for as long as a flow may be quiet."""
    return new_lab(nodes=1).start()


@pytest.fixture
def service(lab):
    [pod] = lab.add_pods(1)
    service = lab.add_service([pod])
    wait_for_firewall(lab, pod)
    return service


def quiet_flows(lab, service):
    flows = [lab.client.udp(vip) for vip in service.vips]
    assert {flow.ask().pod for flow in flows} == {service.pods[0].name}
    return flows


def assert_pod_speaks_as_the_vip(service, flows):
    [pod] = service.pods
    pod.node.run("conntrack", "--flush")
    for flow in flows:
        pod.send_from_served_port(b"news", flow.socket.getsockname()[:2])
        assert flow.socket.recv(100) == b"news"


def assert_strangers_see_the_node(lab, service):
    [pod] = service.pods
    stranger = OutsideHost(lab, "stranger", routed=True)
    for address, node_address in zip(stranger.addresses, pod.node.addresses, strict=True):
        with stranger.socket(family_of(address), socket.SOCK_DGRAM) as listener:
            listener.bind((address, 0))
            listener.settimeout(TIMEOUT_SECONDS)
            pod.send_from_served_port(b"hello", listener.getsockname()[:2])
            assert listener.recvfrom(100)[1][0] == node_address


def test_a_client_hears_the_vip_and_a_stranger_the_node(lab, service):
    assert_pod_speaks_as_the_vip(service, quiet_flows(lab, service))
    assert_strangers_see_the_node(lab, service)


def test_clients_are_remembered_across_a_restart_and_a_change_of_rules(lab, service):
    flows = quiet_flows(lab, service)
    lab.nodes[0].stop_agent()
    assert_pod_speaks_as_the_vip(service, flows)
    lab.start()
    assert_pod_speaks_as_the_vip(service, flows)
    lab.add_service(lab.add_pods(1), forwarding="NAT")
    assert_pod_speaks_as_the_vip(service, flows)
    assert_strangers_see_the_node(lab, service)


def test_a_flood_that_fills_the_list_of_clients_changes_nothing_for_another_namespace(lab, service):
    flooded = lab.add_service(lab.add_pods(1, namespace="flooded"), namespace="flooded")
    wait_for_firewall(lab, flooded.pods[0])
    for name, first in zip(CLIENTS.values(), UNUSED_ADDRESSES, strict=True):
        others = ", ".join(f"{first + number} timeout 1h" for number in range(MOST_CLIENTS))
        lab.nodes[0].nft(f"add element inet maglev {name} {{ {others} }}")
    send_raw(lab.client, flooded.vip, flood_packets(flooded.vip, 80, 254, ("UDP",)))
    flows = {each.name: quiet_flows(lab, each) for each in (flooded, service)}
    for name, address in zip(CLIENTS.values(), lab.client.addresses, strict=True):
        with pytest.raises(RuntimeError, match="No such file"):
            lab.nodes[0].nft(f"get element inet maglev {name} {{ {address} }}")
    for each in (flooded, service):
        assert_pod_speaks_as_the_vip(each, flows[each.name])
    assert_strangers_see_the_node(lab, service)


def test_a_client_still_hears_the_vip_after_a_firewall_reload_has_lost_the_list(lab, service):
    flows = quiet_flows(lab, service)
    lab.nodes[0].nft("delete table inet maglev")
    wait_for_firewall(lab, service.pods[0])
    assert_pod_speaks_as_the_vip(service, flows)
