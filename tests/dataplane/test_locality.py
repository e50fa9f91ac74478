"""New flows prefer near pods, and stay where they began."""

from collections import Counter

import pytest

from maglev.api.backendset import Backend
from maglev.protocol.roster import AnnouncedRanges, Roster, Rule
from tests.dataplane.cluster import Cluster, pod
from tests.dataplane.packets import tcp, udp

ZONES = {"a": "east", "b": "east", "c": "west", "d": None}
PODS = [pod(1, "a"), pod(2, "b"), pod(3, "c"), pod(4, "d")]


def zoned(path, *announced):
    cluster = Cluster(path, names="abcd")
    nodes = tuple(node.model_copy(update={"zone": ZONES[node.name]}) for node in cluster.roster.nodes)
    rules = tuple(Rule(type=each) for each in announced)
    cluster.roster = Roster(
        nodes=nodes, announced=[AnnouncedRanges(addresses=["203.0.113.0/24"], rules=rules)]
    )
    return cluster


@pytest.fixture
def cluster(path):
    return zoned(path)


def chosen(cluster, node, first_port=1000, count=30, family=0):
    ports = range(first_port, first_port + count)
    return Counter(cluster.send(node, tcp(family, "S", port=port)).pod for port in ports)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"forwarding": "L2"},
        *({"algorithm": it} for it in ("RoundRobin", "LeastConnections", "AnchorHash")),
    ],
    ids=str,
)
def test_new_connections_stay_in_their_ingress_nodes_zone(cluster, options):
    cluster.publish(*PODS, locality="Zone", **options)

    assert chosen(cluster, "a").keys() == {1, 2}
    assert chosen(cluster, "c", 2000, family=1).keys() == {3}
    assert chosen(cluster, "d", 3000, 60).keys() == {1, 2, 3, 4}, "a node without a zone prefers none"


def test_node_prefers_the_node_then_its_zone_then_any(cluster):
    cluster.publish(*PODS, locality="Node")
    assert chosen(cluster, "a").keys() == {1}

    cluster.publish(pod(1, "a", state="Draining"), *PODS[1:], locality="Node")
    assert chosen(cluster, "a", 2000).keys() == {2}

    cluster.publish(*PODS[2:], locality="Node")
    assert chosen(cluster, "a", 3000).keys() == {3, 4}


def test_near_pods_share_by_their_weights(cluster):
    cluster.publish(pod(1, "a", weight=3), *PODS[1:], locality="Zone", algorithm="RoundRobin")

    assert chosen(cluster, "b", count=40) == {1: 30, 2: 10}


def test_a_dead_nodes_share_stays_in_the_zone_while_that_has_a_live_pod(cluster):
    cluster.publish(*PODS, locality="Zone")
    cluster.mark("b", seen_by="acd")
    assert chosen(cluster, "a").keys() == {1}

    cluster.publish(*PODS[1:], locality="Zone")
    assert chosen(cluster, "a", 2000).keys() == {3, 4}


@pytest.mark.parametrize("is_claimed", [False, True])
def test_no_flow_breaks_when_its_zone_loses_its_last_active_pod_and_its_route_moves(cluster, is_claimed):
    cluster.publish(*PODS, locality="Zone")
    ports = range(1000, 1012)
    assert {cluster.connect("c", port=port).pod for port in ports} == {3}
    assert {cluster.send("c", udp(port=port)).pod for port in ports} == {3}

    cluster.publish(*PODS[:2], pod(3, "c", state="Draining"), PODS[3], locality="Zone")
    if is_claimed:
        cluster.settle()

    assert {
        cluster.send(node, make(port=port)).pod for node in "cabd" for port in ports for make in (tcp, udp)
    } == {3}
    assert 3 not in chosen(cluster, "c", 2000)


def test_affinity_outranks_locality(cluster):
    cluster.publish(*PODS, locality="Node", hash_on="ClientIP", affinity_seconds=60)
    clients = [f"198.51.100.{number}" for number in range(1, 9)]
    assert {cluster.connect("c", client=client).pod for client in clients} == {3}
    cluster.deliver_claims()

    assert {cluster.connect("a", client=client, port=1).pod for client in clients} == {3}


@pytest.mark.parametrize(
    ("announced", "locality", "pods"),
    [(["BGP"], None, 1), (["BGP"], "Any", 4), (["L2"], None, 4), (["BGP", "L2"], None, 4), ([], None, 4)],
)
def test_the_policy_local_keeps_flows_on_their_node_only_under_bgp(path, announced, locality, pods):
    cluster = zoned(path, *announced)
    cluster.publish(*PODS, external_traffic_policy="Local", locality=locality)

    assert len(chosen(cluster, "a", count=60)) == pods


def test_with_an_outside_host_every_node_chooses_alike(cluster):
    host = Backend(id=9, addresses=("192.0.2.99",), ports=(80, 80))
    cluster.publish(*PODS, host, locality="Node")

    def ways(node):
        return [cluster.send(node, tcp(flags="S", port=port)).raw[:6] for port in range(1000, 1030)]

    to_host = [[mac.endswith(b"\x63") for mac in ways(node)] for node in "ac"]
    assert to_host[0] == to_host[1] and any(to_host[0])
