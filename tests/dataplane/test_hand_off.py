"""How a packet finds its flow when it reaches a node that does not hold it."""

import random

import pytest

from maglev_agent.bpf.clock import now_nanoseconds
from maglev_agent.bpf.layout import C
from tests.dataplane.cluster import NAMES, flow_key, pod
from tests.dataplane.packets import answer, tcp, udp

DRAINING = pod(1, "a", state="Draining")
RESET = "agent_reset"


@pytest.fixture
def cluster(cluster):
    """Holds a TCP and a UDP flow on node a."""
    cluster.publish(pod(1, "a"))
    for name in NAMES:
        cluster[name]
    cluster.connect("c")
    cluster.send("c", udp())
    return cluster


@pytest.fixture(params=[tcp, udp])
def packet(request):
    return request.param()


def declare_certain(cluster):
    for name in NAMES:
        cluster[name].plane.settings["all_claimed_at"] = now_nanoseconds() + 1


def test_before_its_claim_arrives_a_flow_is_found_by_asking_the_former_owner(cluster, packet):
    cluster.publish(DRAINING, pod(2, "b"))

    assert cluster.send("c", packet).steps == [
        ("c", "forward_balanced"),
        ("b", "forward_to_ask"),
        ("a", "pass_delivered"),
    ]


def test_a_claim_finds_it_however_many_tables_came_since(cluster, packet):
    for node in "bcbcb":
        cluster.publish(DRAINING, pod(ord(node), node))
        cluster.settle()

    journey = cluster.send("c", packet)

    assert journey.steps == [("c", "forward_balanced"), ("b", "forward_to_claimant"), ("a", "pass_delivered")]


def test_a_holder_that_makes_no_claims_is_found_through_the_last_settled_table(cluster, packet):
    for node in "bcbcb":
        cluster.publish(DRAINING, pod(ord(node), node), to="bc")

    assert cluster.send("c", packet).pod == 1


@pytest.mark.parametrize("informed", ["a", "b", "c", "ab", "ac", "bc"])
@pytest.mark.parametrize("ingress", NAMES)
def test_a_flow_is_found_while_a_change_has_reached_only_some_nodes(cluster, packet, informed, ingress):
    cluster.publish(DRAINING, pod(2, "b"), to=informed)

    assert cluster.send(ingress, packet).pod == 1
    assert cluster.send(ingress, tcp(flags="S", port=1)).outcome == "pass_delivered"


def test_a_new_flow_comes_back_from_the_former_owner_and_starts(cluster):
    cluster.publish(DRAINING, pod(2, "b"))

    journey = cluster.send("c", tcp(flags="S", port=1))

    assert journey.steps[1:] == [("b", "forward_to_ask"), ("a", "forward_back"), ("b", "pass_delivered")]


def test_a_retransmitted_syn_stays_with_its_first_pod(cluster):
    cluster.send("c", tcp(flags="S", port=1))
    cluster.publish(DRAINING, pod(2, "b"))

    assert cluster.send("c", tcp(flags="S", port=1)).pod == 1


def test_the_fallback_of_a_slots_owner_has_the_claim_too(cluster, packet):
    cluster.publish(DRAINING, pod(2, "b"), pod(3, "c"))
    cluster.settle()
    owner = "bc"[cluster["a"].plane.explain(flow_key(protocol=packet.proto))["owner"]["id"] - 2]
    survivor = "b" if owner == "c" else "c"
    cluster.mark(owner)

    assert cluster.send(survivor, packet).steps == [
        (survivor, "forward_to_claimant"),
        ("a", "pass_delivered"),
    ]


def test_a_claim_whose_flow_is_over_does_not_stop_a_new_one(cluster):
    cluster.publish(DRAINING, pod(2, "b"))
    cluster.settle()
    cluster.send("c", tcp(flags="R"))

    journey = cluster.send("c", tcp(flags="S"))

    assert journey.steps[1:] == [("b", "pass_delivered")]


def test_of_two_nodes_that_hold_a_udp_flow_the_older_wins(cluster):
    cluster.publish(DRAINING, pod(2, "b"))
    cluster["b"].settling.mark_settled("default/web", settled=True)
    born = now_nanoseconds()
    while now_nanoseconds() < born + 30_000_000:
        pass
    assert cluster.send("c", udp()).pod == 2

    cluster.deliver_claims()

    assert cluster.send("c", udp()).pod == 1


def test_an_unknown_flow_is_reset_only_once_all_claims_since_it_was_first_seen_are_in(cluster):
    stranger = tcp(port=1)
    cluster.settle()
    cluster["a"].plane.settings["all_claimed_at"] = now_nanoseconds()
    assert [cluster.send("c", stranger).outcome for _ in range(2)] == ["drop_unknown_flow"] * 2

    declare_certain(cluster)

    assert cluster.send("c", stranger).outcome == RESET


def test_nothing_is_reset_while_a_change_is_unsettled(cluster):
    cluster.settle()
    cluster.publish(DRAINING, pod(2, "b"))
    cluster.send("c", tcp(port=1))
    declare_certain(cluster)

    assert cluster.send("c", tcp(port=1)).outcome == "drop_unknown_flow"


def test_a_node_that_only_stands_in_for_a_silent_one_resets_nothing(cluster):
    cluster.publish(pod(1, "a", weight=100), pod(2, "b"))
    cluster.settle()
    cluster.mark("a")
    cluster.send("c", tcp())
    declare_certain(cluster)

    assert cluster.send("c", tcp()).steps[-1] == ("b", "drop_holder_silent")


def test_a_silent_holders_flows_wait_for_it_until_kubernetes_gives_it_up(cluster):
    cluster.publish(DRAINING, pod(2, "b"))
    cluster.settle()
    cluster.mark("a")
    assert cluster.send("c", tcp()).outcome == "drop_holder_silent"
    assert cluster.send("c", udp()).pod == 2

    cluster.mark("a", liveness=C.LIVENESS_LOST)
    cluster.send("c", tcp())
    declare_certain(cluster)

    assert cluster.send("c", tcp()).outcome == RESET


def test_nodes_that_each_think_the_other_has_the_pod_do_not_loop_for_ever(cluster):
    cluster.publish(pod(2, "b"), to="c")
    cluster.publish(pod(3, "c"), to="b")
    for name in "bc":
        cluster[name].settling.mark_settled("default/web", settled=True)

    journey = cluster.send("c", tcp(flags="S", port=1))

    assert journey.outcome == "drop_too_many_hops"
    assert len(journey.steps) < 15


@pytest.mark.parametrize("algorithm", ["Maglev", "RoundRobin"])
@pytest.mark.parametrize("tracking", ["None", "Full"])
def test_no_flow_is_lost_in_a_seeded_run_of_changes(cluster, algorithm, tracking):
    chance = random.Random(7)
    held = {}
    for change in range(12):
        states = ["Active", *chance.choices(["Active", "Draining", "Warming"], k=5)]
        chance.shuffle(states)
        pods = [
            pod(n, NAMES[(n - 1) % 3], state=state, weight=chance.randint(1, 5))
            for n, state in enumerate(states, 1)
        ]
        options = {"algorithm": algorithm, "connection_tracking": tracking}
        cluster.publish(*pods, table_size=chance.choice([251, 509]), **options)
        for port in (2 * change, 2 * change + 1):
            held[tcp, port] = cluster.connect(chance.choice(NAMES), port=port).pod
            held[udp, port] = cluster.send(chance.choice(NAMES), udp(port=port)).pod
        cluster.settle() if chance.random() < 0.5 else cluster.deliver_claims()

        assert {
            (make, port): cluster.send(chance.choice(NAMES), make(port=port)).pod for make, port in held
        } == held


def test_a_node_whose_table_is_older_than_a_flow_finds_it_once_a_probe_has_said_so(cluster):
    cluster.publish(pod(1, "a", weight=1000), pod(2, "b"))
    cluster.settle()
    cluster.publish(DRAINING, pod(3, "c"), to="bc")
    assert cluster.connect("b", port=1).pod == 3
    assert cluster.send("a", tcp(port=1)).outcome == "drop_unknown_flow"

    cluster["b"].freshness.advance(2, 11)
    cluster.probe("b", "a")

    assert cluster.send("a", tcp(port=1)).pod == 3


@pytest.mark.parametrize(
    "end", [lambda cluster: cluster.delete_pod(1), lambda cluster: cluster.send("a", tcp(flags="R"))]
)
def test_what_is_left_of_a_dead_flow_does_not_catch_a_new_one_with_its_ports(cluster, end):
    end(cluster)
    cluster.publish(pod(2, "b"))
    cluster.settle()
    syn = cluster.send("c", tcp(flags="S", seq=2**30))
    cluster.leave("b", answer(syn.packet, "SA", seq=2**31, ack=2**30 + 1))
    newer = tcp(seq=2**30 + 1, ack=2**31 + 1)
    assert cluster.send("c", newer).pod == 2

    cluster.publish(pod(2, "b", state="Draining"), pod(3, "a"))

    assert cluster.send("c", newer).pod == 2
