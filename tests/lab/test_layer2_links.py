"""A layer 2 address is owned by a node that has a working link to its clients."""

import socket
import time

import pytest
from scapy.layers.inet import IP, TCP
from scapy.layers.l2 import Ether

from maglev_operator.status.conditions import find
from tests.lab.harness.checkup import assert_served_as_itself
from tests.lab.harness.herd import Herd
from tests.lab.harness.released import start_released_agent
from tests.lab.harness.segment import Segment
from tests.lab.test_layer2 import Link, announced, wait_until_all_agree
from tests.lab.test_networks import add_back_network, attached


def owned(node):
    return node.metric("maglev_agent_layer2_addresses")


def reason(lab, service, kind):
    found = find(lab.operator.status(service.key).conditions, kind)
    return found and found.reason


def add_services(lab, pods, count):
    services = [lab.add_service(pods, sync=False, tableSize=503) for _ in range(count)]
    lab.sync()
    return services


def test_a_pool_on_a_second_card_is_owned_and_served_by_the_nodes_that_have_the_card(new_lab):
    lab = new_lab()
    *inside, outside = lab.nodes
    segment = Segment(lab, inside)
    lab.start()
    lab.announce({"type": "L2"})
    services = add_services(lab, lab.add_pods(3), 6)

    lab.wait_until(lambda: (sum(map(owned, inside)), owned(outside)) == (12, 0), "only they own addresses")
    assert attached(lab, inside[0]) == ["eth0", "eth1"]
    for service in services:
        for vip in service.vips:
            assert segment.client.get(vip).pod
            said = f"{vip} by layer 2 from {segment.cached(vip)}"
            lab.wait_until(lambda: said in (announced(lab, service, "Announced") or ""), said)  # noqa: B023

    # The router has no way to these clients, so the third pod's replies must leave by another node.
    assert_served_as_itself(segment.client, services[0])
    outside.ip("route delete default", f"route delete default via {outside.port.gateways[1]}")
    assert_served_as_itself(segment.client, services[0])
    assert reason(lab, services[0], "Degraded") == "AsExpected"

    inside[0].sysctl({"net.ipv4.conf.all.rp_filter": 1})
    report = lab.report(inside[0])
    assert (report.problems, ["eth0.rp_filter=2" in each for each in report.warnings]) == ((), [True])
    inside[0].sysctl({"net.ipv4.conf.all.rp_filter": 0})

    local = services[0]
    local.spec["externalTrafficPolicy"] = "Local"
    local.pods[:] = [lab.add_pod(outside)]
    assert "subnet" in lab.wait_until(lambda: announced(lab, local, "NoLink"), "no node can own it")
    assert reason(lab, local, "Ready") == "NoLink"


def test_an_address_follows_the_link_to_the_clients_with_the_operator_down(new_lab):
    lab = new_lab()
    segment = Segment(lab, lab.nodes)
    lab.announce({"type": "L2"})
    service = lab.start().add_service([*lab.add_pods(3), *lab.add_pods(3, host_network=True)])
    lab.wait_until(lambda: lab.metric("maglev_agent_layer2_addresses") == 2, "both addresses have an owner")
    lab.client, client = segment.client, lab.client
    for vip in service.vips:
        with Herd(lab, [vip], 60) as herd:
            owner = segment.cached(vip)
            lab.sync()
            lab.operator.running = False
            segment.set_link(owner, up=False)
            cut_at = time.monotonic()
            lab.wait_until(lambda: segment.cached(vip) not in (owner, None), "the address moves")  # noqa: B023
            print(f"{vip} moved after {time.monotonic() - cut_at:.2f} s")
            assert herd.broken() == []
            assert_served_as_itself(segment.client, service)
            assert (owned(owner), lab.metric("maglev_agent_layer2_addresses")) == (0, 2)

            segment.set_link(owner, up=True)
            lab.wait_until(lambda: segment.cached(vip) is owner, "the address comes back")  # noqa: B023
            assert herd.broken() == []
        lab.operator.running = True

    lab.wait_until(
        lambda: not any("19471" in node.run("ip", "rule") for node in lab.nodes), "no rule is left"
    )
    for node in lab.nodes:
        segment.set_link(node, up=False)
    assert "down" in lab.wait_until(lambda: announced(lab, service, "NoLink"), "status tells of the links")
    lab.client = client


@pytest.mark.long
def test_an_address_outside_every_subnet_leaves_a_node_that_loses_an_uplink(new_lab):
    lab = new_lab(nodes=2)
    add_back_network(lab)
    lab.announce({"type": "L2"})
    link = Link(lab.start())
    service = lab.add_service(lab.add_pods(2))
    owner = link.wait_for_owner(service.vip6, *lab.nodes)
    lab.client.get(service.vip6)

    lab.operator.running = False
    # Its default routes and its IPv6 address go with it.
    owner.ip("link set eth0 down")
    for vip in service.vips:
        wait_until_all_agree(link, vip, set(lab.nodes) - {owner})


def test_pods_answer_through_another_node_while_the_link_with_their_default_route_is_down(new_lab):
    lab = new_lab(nodes=2, settings={"xdp_mode": "generic"})
    add_back_network(lab)
    for node in lab.nodes:
        node.ip(f"address add fd00:21::{node.number}/64 dev eth1 nodad")
        node.internal_addresses += (f"fd00:21::{node.number}",)
    cut, other = lab.nodes
    other.move_uplink_to_bridge()
    lab.announce({"type": "L2"})
    Link(lab.start())
    service = lab.add_service(lab.add_pods(2))
    lab.wait_until(lambda: lab.metric("maglev_agent_layer2_addresses") == 2, "both addresses have an owner")

    with Herd(lab, service.vips, 40) as herd:
        lab.operator.running = False
        lab.router.ip(f"link set {cut.port.name} down")
        assert herd.broken() == []
        cut.stop_agent()
        assert herd.broken() == []
    cut.uninstall()
    assert "19471" not in cut.ip("rule", "route show table all")


@pytest.mark.long
def test_a_pod_whose_node_shares_no_link_with_one_that_reaches_the_clients_is_named(new_lab):
    lab = new_lab(nodes=2, routed=True)
    inside, outside = lab.nodes
    segment = Segment(lab, [inside])
    lab.announce({"type": "L2"})
    service = lab.start().add_service([lab.add_pod(outside)])
    lab.wait_until(lambda: reason(lab, service, "Degraded") == "NoWayToClients", "status tells of it")
    assert not segment.client.can_connect(service.vip, 1)

    service.spec["forwarding"] = "NAT"
    lab.wait_until(lambda: reason(lab, service, "Degraded") == "AsExpected", "the cure is seen")
    lab.sync()
    assert all(segment.client.get(vip).pod for vip in service.vips)


@pytest.mark.long
def test_an_exit_node_passes_on_only_what_a_node_sends_from_a_vip_to_an_uplink(new_lab):
    lab = new_lab(nodes=2)
    inside, outside = lab.nodes
    segment = Segment(lab, [inside])
    lab.announce({"type": "L2"})
    pod = lab.start().add_pod(inside)
    vip = lab.add_service([pod]).vip
    exit_mac, node_mac = (node.run("cat", "/sys/class/net/eth0/address").strip() for node in lab.nodes)

    def send(mac, source, receiver, port):
        """The node's own forward chain drops such an answer to no SYN."""
        answer = IP(src=source, dst=receiver.addresses[0]) / TCP(sport=80, dport=port, flags="SA")
        with outside.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
            wire.sendto(bytes(Ether(src=mac, dst=exit_mac) / answer), ("eth0", 0))

    with (
        segment.client.firewall("input", "tcp dport 7 counter") as passed_on,
        segment.client.firewall("input", "tcp dport 8 counter") as leaked,
        pod.host.firewall("input", "tcp dport 8 counter") as delivered,
    ):
        lab.wait_until(lambda: send(node_mac, vip, segment.client, 7) or passed_on(), "a reply is passed on")
        send("02:00:00:00:00:99", vip, segment.client, 8)
        send(node_mac, "203.0.113.99", segment.client, 8)
        send(node_mac, vip, pod, 8)
        before = passed_on()
        lab.wait_until(
            lambda: send(node_mac, vip, segment.client, 7) or passed_on() > before, "so is the next"
        )
        assert (leaked(), delivered()) == (0, 0)


@pytest.mark.long
def test_links_count_only_while_no_agent_of_the_last_release_runs(new_lab):
    lab = new_lab()
    old, inside, outside = lab.nodes
    Segment(lab, [old, inside])
    lab.announce({"type": "L2"})
    start_released_agent(old)
    add_services(lab.start(), lab.add_pods(3), 6)

    def wait_for_owners(*, outside_owns):
        def agree():
            counts = list(map(owned, lab.nodes))
            return sum(counts) == 12 and bool(owned(outside)) == outside_owns and counts

        return lab.wait_until(agree, "each address has one owner")

    before = wait_for_owners(outside_owns=True)
    old.stop_agent()
    lab.start()
    wait_for_owners(outside_owns=False)
    old.stop_agent()
    start_released_agent(old)
    lab.sync()
    assert wait_for_owners(outside_owns=True) == before
