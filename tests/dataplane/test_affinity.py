"""A client's new connections go to its last pod."""

from dataclasses import replace

import pytest

from maglev_agent.bpf import layout
from maglev_agent.offline import SMALL
from tests.dataplane.cluster import NAMES, Cluster, flow_key, pod
from tests.dataplane.packets import answer, tcp, udp

TIMEOUT = 100
STICKY = {"hash_on": "ClientIP", "affinity_seconds": TIMEOUT}
THREE = [pod(1, "a"), pod(2, "b"), pod(3, "c")]
SIX = [*THREE, pod(4, "a"), pod(5, "b"), pod(6, "c")]


@pytest.fixture(params=["TCP", "UDP"])
def visit(request, cluster):
    """Each of some clients makes one new, answered flow. Returns their pods."""
    ports = iter(range(1024, 65536))

    def once(node, client):
        family = int(":" in client)
        if request.param == "TCP":
            return cluster.connect(node, family, client=client, port=next(ports)).pod
        journey = cluster.send(node, udp(family, client=client, port=next(ports)))
        cluster.leave(journey.node, answer(journey.packet))
        return journey.pod

    clients = [f"{prefix}{number}" for number in range(1, 9) for prefix in ("198.51.100.", "2001:db8:c::")]
    return lambda node: [once(node, client) for client in clients]


def by_table(cluster):
    """For the clients of `visit`."""
    return [
        int(cluster["a"].plane.explain(flow_key(family, client=f"{prefix}{number}"))["owner"]["id"])
        for number in range(1, 9)
        for family, prefix in enumerate(("198.51.100.", "2001:db8:c::"))
    ]


def keys_in(cluster):
    return sum(cluster.entries(node, "quic_keys") for node in NAMES)


def silence(cluster, seconds):
    for node in NAMES:
        keys = cluster[node].plane.maps["quic_keys"]
        for listed, values in list(keys.batches(layout.FLOW_KEY, layout.QUIC_CONNECTION)):
            values["seen"] -= seconds
            keys.put_all(listed, values)


def test_clients_keep_their_pods_through_scaling_on_every_node(cluster, visit):
    cluster.publish(*THREE, **STICKY)
    first = visit("a")

    cluster.publish(*SIX, **STICKY)
    assert by_table(cluster) != first
    assert visit("b") == first, "by the former table"
    cluster.settle()
    assert visit("c") == first, "by claims"


def test_a_client_that_was_silent_for_the_timeout_is_balanced_afresh_and_kept_there(cluster, visit):
    cluster.publish(*THREE, **STICKY)
    first = visit("a")
    cluster.publish(*SIX, **STICKY)
    cluster.settle()

    silence(cluster, TIMEOUT - 10)
    assert visit("a") == first
    silence(cluster, TIMEOUT + 1)
    # The claims are still there.
    assert (second := visit("a")) == by_table(cluster) != first

    cluster.publish(*SIX, pod(7, "a"), pod(8, "b"), **STICKY)
    cluster.settle()
    assert visit("b") == second != by_table(cluster)


@pytest.mark.parametrize("state", ["Draining", "Down", "Warming"])
def test_only_the_clients_of_a_pod_that_is_no_longer_active_move_and_they_do_not_move_back(
    cluster, visit, state
):
    cluster.publish(*THREE, **STICKY)
    first = visit("a")

    cluster.publish(pod(1, "a", state=state), *SIX[1:], **STICKY)
    second = visit("b")
    assert [new for old, new in zip(first, second, strict=True) if old != 1] == [
        it for it in first if it != 1
    ]
    assert 1 in first and 1 not in second

    cluster.publish(*SIX, **STICKY)
    cluster.settle()
    assert visit("c") == second


def test_the_clients_of_a_dead_node_go_elsewhere(cluster, visit):
    cluster.publish(*THREE, **STICKY)
    first = visit("a")
    cluster.publish(*SIX, **STICKY)
    cluster.settle()

    cluster.mark("c")

    assert 3 in first
    assert all(
        new == old or (old == 3 and new not in (3, 6)) for old, new in zip(first, visit("a"), strict=True)
    )


def test_an_open_connection_that_speaks_keeps_its_clients_pod(cluster):
    cluster.publish(pod(1, "a"), **STICKY)
    cluster.connect("a")
    silence(cluster, TIMEOUT - 10)

    cluster.send("a", tcp())
    silence(cluster, TIMEOUT - 10)
    cluster.sweep("a")
    assert cluster["a"].plane.explain(flow_key(port=1))["last_pod"] == 1

    silence(cluster, 11)
    cluster.sweep("a")
    assert keys_in(cluster) == 0


def test_an_open_udp_flow_stays_on_its_pod_although_its_client_has_another_by_now(cluster):
    cluster.publish(pod(1, "a"), to=NAMES, **STICKY)
    cluster.leave("a", answer(cluster.send("a", udp()).packet))
    cluster.publish(pod(1, "a", state="Draining"), pod(2, "b"), **STICKY)
    cluster.leave("b", answer(cluster.send("a", udp(port=1)).packet))

    assert [cluster.send(node, udp()).pod for node in NAMES] == [1, 1, 1]
    assert cluster.send("c", udp(port=2)).pod == 2


def test_spoofed_syns_and_unanswered_datagrams_make_no_key(cluster):
    cluster.publish(pod(1, "a"), **STICKY)

    cluster.leave("a", answer(cluster.send("a", tcp(flags="S")).packet, "SA"))
    cluster.send("a", tcp(ack=7))
    cluster.send("a", udp())

    assert keys_in(cluster) == 0


def test_keys_count_in_the_namespaces_quota_and_a_client_past_it_is_served(path):
    cluster = Cluster(path, capacities=replace(SMALL, udp_flows=32), namespace_percent=50)
    cluster.publish(pod(1, "a"), **STICKY)
    cluster.sweep("a")

    assert {cluster.connect("a", client=f"198.51.100.{number}").pod for number in range(1, 25)} == {1}

    assert keys_in(cluster) == 16
    assert cluster["a"].plane.counters()["event_affinity_no_room"] == 8


def test_without_affinity_no_key_is_made_and_none_stays(cluster):
    cluster.publish(pod(1, "a"), **STICKY)
    cluster.connect("a")
    cluster.publish(pod(1, "a"), hash_on="ClientIP")

    cluster.connect("a", client="198.51.100.99")
    assert keys_in(cluster) == 1
    silence(cluster, 1)
    cluster.sweep("a")
    assert keys_in(cluster) == 0
