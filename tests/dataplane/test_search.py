"""How a flow is found when agents are away or behind, and when nodes cannot hear each other."""

import struct

import pytest

from maglev_agent.bpf.clock import now_nanoseconds, now_seconds
from maglev_agent.bpf.layout import C, pack_address
from maglev_agent.dataplane.tables import arena
from tests.dataplane.cluster import NAMES, Cluster, backend_set, flow_key, pod
from tests.dataplane.packets import answer, tcp, udp
from tests.dataplane.paths import GENERAL, only

PORTS = range(1, 25)
EVERYWHERE = [pod(1, "a"), pod(2, "b"), pod(3, "c")]


@pytest.fixture
def cluster(cluster):
    for name in NAMES:
        cluster[name]
    return cluster


def draining(number, node):
    return pod(number, node, state="Draining")


def open_flows(cluster, ingress):
    held = {(tcp, port): cluster.connect(ingress, port=port).pod for port in PORTS}
    return held | {(udp, port): cluster.send(ingress, udp(port=port)).pod for port in PORTS}


def pods_of(cluster, held, ingress):
    return {(make, port): cluster.send(ingress, make(port=port)).pod for make, port in held}


@pytest.mark.parametrize("algorithm", ["RoundRobin", "Random", "LeastConnections"])
def test_a_flow_that_began_off_its_slot_is_found_before_any_claim(cluster, algorithm):
    cluster.publish(*EVERYWHERE, algorithm=algorithm)
    cluster.settle()
    held = open_flows(cluster, "a")

    assert pods_of(cluster, held, "b") == pods_of(cluster, held, "c") == held


def test_a_handshake_ends_on_its_pod_though_the_route_moves_in_the_middle(cluster):
    cluster.publish(*EVERYWHERE, algorithm="RoundRobin")
    cluster.settle()
    for port in PORTS:
        syn = cluster.send("a", tcp(flags="S", port=port))
        cluster.leave(syn.node, answer(syn.packet, "SA"))

        assert cluster.send("b", tcp(port=port)).pod == syn.pod


def test_a_slow_handshake_is_claimed_and_outlasts_its_table(cluster):
    cluster.publish(pod(1, "a"))
    syn = cluster.send("c", tcp(flags="S"))
    cluster.leave("a", answer(syn.packet, "SA"))

    cluster.publish(draining(1, "a"), pod(2, "b"))
    cluster.settle()

    assert cluster.send("c", tcp()).pod == 1


def test_the_claim_of_a_spoofed_syn_takes_no_flow_from_its_holder(cluster):
    cluster.publish(pod(1, "a"))
    cluster.connect("c")
    cluster.publish(draining(1, "a"), pod(2, "b"))
    cluster.settle()
    assert cluster.send("c", tcp(flags="S", seq=7)).pod == 2

    cluster.publish(pod(1, "a"), draining(2, "b"))
    cluster.settle()

    assert {cluster.send(ingress, tcp()).pod for ingress in NAMES} == {1}


def test_a_holder_that_claims_nothing_is_found_whichever_table_its_flow_began_under(cluster):
    cluster.publish(pod(2, "b"))
    cluster.settle()
    cluster.publish(pod(1, "a"), draining(2, "b"))
    held = open_flows(cluster, "c")

    for node in "bcbc":
        cluster.publish(draining(1, "a"), pod(ord(node), node), to="bc")

    assert pods_of(cluster, held, "c") == held


def test_a_laggard_is_asked_for_its_flows_once_their_referrals_are_gone(cluster):
    cluster.publish(*EVERYWHERE, algorithm="RoundRobin")
    cluster.settle()
    held = open_flows(cluster, "b")
    cluster.deliver_claims("bc")
    for name in NAMES:
        referrals = cluster[name].plane.maps["referrals"]
        for key in referrals.all_keys():
            referrals.discard(key)
        cluster[name].settling.use_laggards({"a"})

    assert pods_of(cluster, held, "c") == held


def test_a_settled_service_asks_nobody(cluster):
    for node in "abcb":
        cluster.publish(draining(1, "a"), draining(3, "c"), pod(ord(node), node))
    assert len(cluster.send("b", udp(port=1)).steps) > 1

    cluster.settle()

    assert cluster.send("b", udp(port=2)).steps == [("b", "pass_delivered")]


@pytest.mark.parametrize(("before", "after"), [("Flow", "ClientIP"), ("ClientIP", "Flow")])
def test_a_former_table_is_read_with_the_hash_that_it_had(cluster, before, after):
    cluster.publish(*EVERYWHERE, hash_on=before)
    cluster.settle()
    held = open_flows(cluster, "a")

    cluster.publish(*EVERYWHERE, hash_on=after)

    assert pods_of(cluster, held, "b") == held


@pytest.mark.parametrize("stale", ["a", "ac"])
def test_a_node_that_is_shown_a_later_view_leaves_unknown_flows_to_the_node_that_has_it(cluster, stale):
    cluster.publish(pod(1, "a"))
    cluster.settle()
    cluster.publish(draining(1, "a"), pod(2, "b"), to=set(NAMES) - set(stale))
    for name in NAMES:
        cluster[name].freshness.advance(*(1, 10) if name in stale else (2, 11))
    for name in stale:
        cluster.probe("b", name)
    held = open_flows(cluster, "b")

    assert set(held.values()) == {2}
    assert pods_of(cluster, held, "a") == pods_of(cluster, held, "c") == held
    assert cluster.connect("a", port=1000).pod == 2


@pytest.mark.parametrize(
    ("own", "theirs", "is_behind"),
    [
        ((1, 10), (2, 11), True),
        ((1, 10), (1, 11), False),
        ((2, 11), (1, 10), False),
        ((1, 10), (2, 0), False),
    ],
)
def test_only_another_view_of_a_later_version_makes_a_node_behind(cluster, own, theirs, is_behind):
    freshness = cluster["a"].freshness
    freshness.advance(*own)
    cluster["b"].freshness.advance(*theirs)

    cluster.probe("b", "a")

    assert freshness.is_behind == is_behind


def test_a_node_is_behind_until_it_has_that_view_whatever_its_version(cluster):
    freshness = cluster["a"].freshness
    freshness.advance(1, 10)
    cluster["b"].freshness.advance(2, 20)
    cluster.probe("b", "a")

    freshness.advance(2, 15)
    assert freshness.is_behind
    cluster.probe("b", "a")

    assert not freshness.is_behind


@only(GENERAL)
def test_a_node_reports_that_it_is_behind_only_once_it_has_had_time_to_catch_up(cluster, monkeypatch):
    freshness = cluster["a"].freshness
    freshness.advance(1, 10)
    for version in (20, 30):
        cluster["b"].freshness.advance(version, version)
        cluster.probe("b", "a")
        monkeypatch.setattr("maglev_agent.handoff.freshness.CATCH_UP_SECONDS", 1000)
        assert (freshness.is_behind, freshness.stays_behind()) == (True, False)
        monkeypatch.setattr("maglev_agent.handoff.freshness.CATCH_UP_SECONDS", 0)
        assert freshness.stays_behind()
        freshness.advance(version, version)
        assert not freshness.stays_behind()


@only(GENERAL)
def test_every_service_learns_of_a_laggard_however_many_there_are(cluster):
    node = cluster["a"]
    for number in range(250):
        node.program("default", f"web-{number}", backend_set(pod(1, "b"), addresses=(f"198.18.0.{number}",)))
    frontends = node.services.frontends

    assert node.settling.use_laggards({"b"})
    while node.settling.update_more_nodes_to_ask():
        pass

    assert {int(frontends.get(key)["holders_to_ask"]) for key in frontends.numbers} == {1}


def test_a_node_that_is_behind_resets_nothing(cluster):
    cluster.publish(pod(1, "a"))
    cluster.settle()
    cluster.send("a", tcp())
    cluster["a"].plane.settings["all_claimed_at"] = now_nanoseconds() + 1
    cluster["b"].freshness.advance(2, 11)
    cluster.probe("b", "a")

    assert cluster.send("a", tcp()).outcome == "drop_unknown_flow"


@pytest.mark.parametrize("algorithm", ["Maglev", "RoundRobin"])
@pytest.mark.parametrize("later", [[pod(1, "a"), pod(2, "b")], [pod(1, "a"), draining(2, "b")]])
def test_a_flow_goes_round_two_nodes_that_cannot_hear_each_other(cluster, algorithm, later):
    cluster.publish(pod(1, "a"), pod(2, "b"), algorithm=algorithm)
    held = open_flows(cluster, "c")
    cluster.publish(*later, algorithm=algorithm)
    cluster.settle()

    cluster.cut("a", "b")

    assert pods_of(cluster, held, "a") == pods_of(cluster, held, "c") == held


def test_a_search_reaches_the_one_node_of_three_that_hears_the_holder(path):
    cluster, others = Cluster(path, names="abcd"), "abd"
    for name in "abcd":
        cluster[name]
    cluster.publish(pod(1, "c"))
    held = {(udp, port): cluster.send("c", udp(port=port)).pod for port in PORTS[:6]}
    cluster.publish(draining(1, "c"), pod(2, "a"), pod(3, "b"), pod(4, "d"))

    for hearing in others:
        cluster.mark("c", seen_by=others)
        cluster.mark("c", liveness=C.LIVENESS_UP, seen_by=hearing)
        assert [pods_of(cluster, held, ingress) for ingress in others] == [held] * 3


def test_a_new_connection_from_a_closed_ones_port_is_served_at_once(cluster):
    cluster.publish(*EVERYWHERE, algorithm="RoundRobin")
    for port in PORTS:
        cluster.connect("a", port=port)
    cluster.settle()

    for port in PORTS:
        cluster.send("a", tcp(flags="R", port=port))
        cluster.connect("a", port=1000 + port)
        syn = cluster.send("a", tcp(flags="S", port=port, seq=2**30))
        cluster.leave(syn.node, answer(syn.packet, "SA", seq=2**31, ack=2**30 + 1))
        request = tcp(port=port, seq=2**30 + 1, ack=2**31 + 1)
        assert [cluster.send(ingress, request).pod for ingress in NAMES] == [syn.pod] * 3


def test_clients_are_reset_by_whichever_agent_first_meets_their_dead_flows(cluster):
    cluster.publish(pod(1, "a"))
    cluster.connect("a")
    cluster.delete_pod(1)

    cluster.replace("a", cluster["a"])
    cluster.sweep("a")
    cluster.sweep("a")

    assert [key.tobytes() for key, _ in cluster.resets] == [flow_key().tobytes()]


def test_a_sweep_tells_the_flows_of_unsettled_services_from_the_rest(cluster):
    cluster.publish(pod(1, "a"))
    cluster.connect("a")
    assert sum(map(len, cluster.sweep("a").unsettled)) == 1

    cluster.settle()

    found = cluster.sweep("a")
    assert (sum(map(len, found.unsettled)), sum(map(len, found.alive))) == (0, 1)


def test_a_flow_that_no_table_leads_to_goes_round_a_cut_that_kept_its_claim_away(cluster):
    cluster.publish(pod(2, "b"))
    cluster.settle()
    cluster.publish(pod(1, "a"), draining(2, "b"))
    held = open_flows(cluster, "c")
    for node in "cb":
        cluster.publish(draining(1, "a"), pod(ord(node), node))

    cluster.cut("a", "b")

    assert pods_of(cluster, held, "b") == held


def test_settling_gives_back_the_memory_of_former_tables(cluster, monkeypatch):
    monkeypatch.setattr(arena, "REST_SECONDS", 0)
    for number in range(1, 41):
        cluster.publish(pod(number, NAMES[number % 3]), table_size=65537, to="a")
        cluster["a"].settling.mark_settled("default/web", settled=True)

    assert cluster["a"].services.frontends.arena.size == C.CHUNK_BYTES


def test_a_flow_that_stood_in_for_a_pod_that_had_left_is_found_after_the_next_change(cluster):
    cluster.publish(pod(1, "a", weight=1000), pod(2, "b"))
    cluster.settle()
    cluster.delete_pod(1)
    held = open_flows(cluster, "c")

    cluster.publish(draining(2, "b"), pod(3, "c"))

    assert pods_of(cluster, held, "c") == held


@pytest.mark.parametrize("ingress", "bc")
def test_a_referral_that_is_out_of_date_costs_only_a_detour(cluster, ingress):
    cluster.publish(pod(1, "a"))
    cluster.send("a", udp())
    cluster.publish(draining(1, "a"), pod(3, "c"))
    cluster.settle()
    for name in "bc":
        cluster[name].plane.maps["claims"].discard(flow_key(protocol=17).tobytes())
        cluster[name].settling.use_laggards({"a"})
    misleading = struct.pack("<II", cluster["c"].services.nodes.number_of_node("b"), 2**31)
    cluster["c"].plane.maps["referrals"].put(flow_key(protocol=17).tobytes(), misleading)

    cluster.cut("a", "b")

    assert cluster.send(ingress, udp()).pod == 1


def test_the_last_searcher_starts_no_flow_if_it_is_too_far_behind_to_know_the_holder(cluster):
    cluster.publish(pod(2, "b"))
    cluster.settle()
    cluster.publish(pod(1, "a"), draining(2, "b"), to="ab")
    cluster.send("a", udp())
    cluster.publish(draining(1, "a"), pod(2, "b"), to="ab")
    cluster["b"].freshness.advance(2, 11)
    cluster.probe("b", "c")

    cluster.cut("a", "b")

    assert cluster.send("c", udp()).outcome == "drop_holder_silent"


def set_claims_age(cluster, seconds):
    for name in NAMES:
        cluster[name].plane.settings["all_claimed_at"] = now_nanoseconds() - seconds * 10**9


@pytest.mark.parametrize(("seconds", "steps"), [(10, 1), (20, 5)])
def test_every_holder_is_asked_once_claims_are_overdue(cluster, seconds, steps):
    cluster.publish(draining(1, "a"), pod(2, "b"), draining(3, "c"))
    cluster.settle()
    set_claims_age(cluster, seconds)

    assert len(cluster.send("b", udp()).steps) == steps


@pytest.mark.parametrize(("claims_age", "outcome"), [(1, "pass_delivered"), (40, "forward_to_claimant")])
def test_a_referral_outlasts_its_time_until_all_claims_are_in(cluster, claims_age, outcome):
    cluster.publish(pod(1, "a"))
    cluster.settle()
    expired = struct.pack("<II", cluster["a"].services.nodes.number_of_node("b"), now_seconds() - 5)
    cluster["a"].plane.maps["referrals"].put(flow_key(protocol=17).tobytes(), expired)
    set_claims_age(cluster, claims_age)

    assert cluster.send("a", udp()).steps[0] == ("a", outcome)


def test_what_a_node_noted_of_one_connection_resets_no_later_one_with_its_ports(cluster):
    cluster.publish(pod(1, "a"))
    cluster.settle()
    cluster.send("a", tcp())
    cluster["a"].plane.settings["all_claimed_at"] = now_nanoseconds() + 1

    assert cluster.send("a", tcp(seq=2**30, ack=2**31)).outcome == "drop_unknown_flow"
    assert cluster.send("a", tcp()).outcome == "agent_reset"


def test_a_holder_that_restarts_and_ends_a_claim_early_gets_no_flow_reset(cluster):
    cluster.publish(pod(1, "a"))
    cluster.connect("a")
    cluster.publish(draining(1, "a"), pod(2, "b"))
    assert cluster.send("b", tcp()).pod == 1
    cluster.settle()
    cluster["b"].plane.settings["all_claimed_at"] = now_nanoseconds() + 1

    cluster.publish(pod(1, "a"), draining(2, "b"), to="a")
    cluster.deliver_claims("a")

    assert cluster.send("b", tcp()).outcome == "drop_unknown_flow"


def test_a_node_takes_over_the_search_of_one_that_is_not_on_its_roster_yet(cluster):
    cluster.publish(pod(1, "a"), draining(3, "c"))
    cluster.publish(draining(1, "a"), pod(3, "c"))
    held = open_flows(cluster, "c")
    cluster.publish(pod(1, "a"), draining(3, "c"))
    for name in NAMES:
        cluster[name].settling.mark_settled("default/web", settled=True)
    cluster.publish(draining(1, "a"), pod(2, "b"), draining(3, "c"), to="b")

    cluster["a"].plane.maps["node_numbers"].discard(pack_address(cluster.addresses["b"]))

    assert pods_of(cluster, held, "b") == held
