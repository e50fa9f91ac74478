"""A layer 2 address is owned by a node that has a working link to its clients."""

import time

import pytest

from maglev_operator.status.conditions import find
from tests.lab.harness.herd import Herd
from tests.lab.harness.released import start_released_agent
from tests.lab.harness.segment import Segment
from tests.lab.test_layer2 import Link, announced, wait_until_all_agree
from tests.lab.test_networks import add_back_network, attached


def owned(node):
    return node.metric("maglev_agent_layer2_addresses")


def add_services(lab, pods, count):
    services = [lab.add_service(pods, sync=False, tableSize=251) for _ in range(count)]
    lab.sync()
    return services


def test_a_pool_on_a_second_card_is_owned_and_served_by_the_nodes_that_have_the_card(new_lab):
    lab = new_lab()
    *inside, outside = lab.nodes
    segment = Segment(lab, inside)
    lab.start()
    assert attached(lab, inside[0]) == ["eth0"]
    lab.announce({"type": "L2"})
    services = add_services(lab, [lab.add_pod(node) for node in inside], 6)

    lab.wait_until(lambda: (sum(map(owned, inside)), owned(outside)) == (12, 0), "only they own addresses")
    assert attached(lab, inside[0]) == ["eth0", "eth1"]
    for service in services:
        for vip in service.vips:
            assert len(segment.client.spread(vip, 20)) == 2
            said = f"{vip} by layer 2 from {segment.cached(vip)}"
            lab.wait_until(lambda: said in (announced(lab, service, "Announced") or ""), said)  # noqa: B023

    inside[0].sysctl({"net.ipv4.conf.all.rp_filter": 1})
    report = lab.report(inside[0])
    assert (report.problems, ["eth0.rp_filter=2" in each for each in report.warnings]) == ((), [True])
    inside[0].sysctl({"net.ipv4.conf.all.rp_filter": 0})

    local = services[0]
    local.spec["externalTrafficPolicy"] = "Local"
    local.pods[:] = [lab.add_pod(outside)]
    assert "subnet" in lab.wait_until(lambda: announced(lab, local, "NoLink"), "no node can own it")
    assert find(lab.operator.status(local.key).conditions, "Ready").status == "False"


def test_an_address_follows_the_link_to_the_clients_with_the_operator_down(new_lab):
    lab = new_lab()
    segment = Segment(lab, lab.nodes)
    lab.announce({"type": "L2"})
    service = lab.start().add_service(pods := lab.add_pods(3))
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
            assert herd.unanswered(herd.of(*(pod for pod in pods if pod.node is not owner))) == []
            assert (owned(owner), lab.metric("maglev_agent_layer2_addresses")) == (0, 2)

            segment.set_link(owner, up=True)
            lab.wait_until(lambda: segment.cached(vip) is owner, "the address comes back")  # noqa: B023
            assert herd.broken() == []
        lab.operator.running = True

    for node in lab.nodes:
        segment.set_link(node, up=False)
    assert "down" in lab.wait_until(lambda: announced(lab, service, "NoLink"), "status tells of the links")
    lab.client = client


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
