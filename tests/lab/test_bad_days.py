"""One fault or two at a time, each of which once cost flows. test_chaos.py overlaps them at random."""

import dataclasses
import os
import signal
import time

import pytest

from maglev.api.backendset import BackendState
from maglev.planner import quota
from maglev.protocol.auth import Authenticator
from maglev.protocol.keys import ROTATION_ANNOTATION, ClusterKeys
from tests.lab.harness import operator
from tests.lab.harness.herd import Herd
from tests.lab.harness.kubernetes import KEYS
from tests.lab.harness.node import AGENT_PORT, ENTRY
from tests.lab.harness.pod import names
from tests.lab.harness.sessions import Sessions
from tests.lab.test_outages import PAST_EVERY_GRACE_SECONDS

IMPATIENT = {"agent_absence_seconds": 1, "unreachable_after_seconds": 1}
NEW_KEY = b"the lab's second key, no better kept"


def assert_whole_through_each_node(lab, herd, sessions):
    for node in lab.nodes:
        lab.route_via(node)
        assert (herd.broken(), sessions.moved()) == ([], [])


def test_a_node_that_cannot_read_a_set_resets_nothing_and_says_why(lab, monkeypatch):
    behind, *others = lab.nodes
    service = lab.add_service([lab.add_pod(behind)], connectionTracking="None")
    time.sleep(PAST_EVERY_GRACE_SECONDS)
    write = operator.write_view

    def spoil(path, view):
        unreadable = {"sets": {}, "unreadable": {service.key: "it has a field of a later release"}}
        write(path, dataclasses.replace(view, **unreadable) if path == behind.view_file else view)

    monkeypatch.setattr(operator, "write_view", spoil)
    service.pods.extend(lab.add_pod(node) for node in others)
    lab.wait_until(lambda: "later release" in str(lab.operator.status(service.key)), "status has the reason")
    lab.route_via(*others)
    with Herd(lab, service.vips, 100) as herd:
        assert herd.of(*service.pods[1:])
        lab.route_via(behind)
        time.sleep(PAST_EVERY_GRACE_SECONDS)
        assert herd.broken() == []


@pytest.mark.parametrize("algorithm", ["Maglev", "RoundRobin"])
def test_a_handshake_that_takes_long_ends_well_though_pods_join(lab, algorithm):
    service = lab.add_service(lab.add_pods(3), algorithm=algorithm, connectionTracking="None")
    with lab.router.firewall("forward", f"ip daddr {service.vip} tcp flags & syn == 0 drop"):
        connections = [lab.client.connect(service.vip) for _ in range(40)]
        service.pods.extend(lab.add_pods(3))
        lab.route_via(*reversed(lab.nodes))
        lab.sync()
        time.sleep(PAST_EVERY_GRACE_SECONDS)

    assert {connection.ask().pod for connection in connections} == names(service.pods[:3])


def test_a_node_with_no_agent_pod_keeps_its_flows_and_leaves_when_it_has_none(new_lab):
    lab = new_lab(operator_settings=IMPATIENT).start()
    left = lab.nodes[0]
    service = lab.add_service(lab.add_pods(3))
    with Herd(lab, service.vips, 150) as herd, Sessions(lab, service.vips, 60) as sessions:
        left.stop_agent()
        left.has_agent_pod = False
        lab.wait_for_state(service, service.pods[0], BackendState.DOWN)
        time.sleep(PAST_EVERY_GRACE_SECONDS)

        assert_whole_through_each_node(lab, herd, sessions)
        lab.route_via(*lab.nodes)
        assert lab.client.spread(service.vip, 40).keys() == names(service.pods[1:])
        lab.wait_until(lambda: "runs no agent" in str(lab.operator.status(service.key)), "status says so")

    left.set_link(up=False)
    lab.wait_until(lambda: left.name not in lab.operator.roster, "it leaves once it answers no more")


def test_a_holder_that_only_kubernetes_has_lost_keeps_its_flows(new_lab):
    lab = new_lab(operator_settings=IMPATIENT).start()
    lost = lab.nodes[0]
    service = lab.add_service(lab.add_pods(3))
    to_agent = f'oifname "br0" tcp dport {AGENT_PORT}'
    with (
        Herd(lab, service.vips, 150) as herd,
        Sessions(lab, service.vips, 60) as sessions,
        lab.router.firewall("output", f"ip daddr {lost.addresses[0]} {to_agent} drop"),
        lab.router.firewall("output", f"ip6 daddr {lost.addresses[1]} {to_agent} drop"),
    ):
        lost.watching = lost.ready = service.pods[0].ready = False
        lab.wait_until(lambda: lab.operator.roster[lost.name].impaired, "the operator misses it")
        lab.wait_for_state(service, service.pods[0], BackendState.DOWN)
        time.sleep(PAST_EVERY_GRACE_SECONDS)

        assert lab.operator.roster[lost.name].ready
        assert_whole_through_each_node(lab, herd, sessions)

        lost.set_link(up=False)
        lab.wait_until(lambda: not lab.operator.roster[lost.name].ready, "it is lost once no node hears it")


def test_no_session_moves_to_a_pod_that_only_a_stalled_node_still_uses(lab):
    stalled = lab.nodes[1]
    service = lab.add_service(lab.add_pods(3), connectionTracking="None")
    with Sessions(lab, service.vips, 120) as sessions:
        service.pods.append(added := lab.add_pod(stalled))
        lab.sync()
        stalled.watching = added.ready = False
        lab.wait_for_state(service, added, BackendState.DOWN)
        sessions.grow(60)
        time.sleep(PAST_EVERY_GRACE_SECONDS)
        lab.route_via(stalled)

        assert sessions.moved() == []


def test_round_robin_flows_that_begin_while_their_holders_agent_is_down_keep_their_pods(lab):
    service = lab.add_service(lab.add_pods(3), algorithm="RoundRobin")
    lab.nodes[0].stop_agent()
    lab.route_via(lab.nodes[1])
    with Herd(lab, service.vips, 120) as herd, Sessions(lab, service.vips, 120) as sessions:
        assert_whole_through_each_node(lab, herd, sessions)


def test_hash_on_changes_while_an_agent_is_away(lab):
    service = lab.add_service(lab.add_pods(3))
    with Herd(lab, service.vips, 120) as herd, Sessions(lab, service.vips, 60) as sessions:
        lab.nodes[0].stop_agent()
        for fields in ("ClientIP", "Flow"):
            service.spec["hashOn"] = fields
            lab.sync()
            assert_whole_through_each_node(lab, herd, sessions)


def test_two_nodes_that_cannot_reach_each_other_move_no_session(new_lab):
    lab = new_lab(routed=True).start()
    one, other, _ = lab.nodes
    service = lab.add_service(lab.add_pods(3))
    with Herd(lab, service.vips, 120) as herd, Sessions(lab, service.vips, 120) as sessions:
        with lab.losing_between(one, other):
            lab.wait_until(lambda: one.avoids_a_node() and other.avoids_a_node(), "each misses the other")
            assert_whole_through_each_node(lab, herd, sessions)
        lab.sync()
        assert sessions.moved() == []


def test_a_node_that_cannot_claim_under_a_new_table_vouches_for_no_claims(new_lab):
    lab = new_lab(routed=True).start()
    one, other, _ = lab.nodes
    service = lab.add_service(lab.add_pods(3))
    with lab.losing_between(one, other):
        lab.wait_until(one.avoids_a_node, "it misses the other")
        assert lab.report(one).claims_age_seconds is not None
        service.spec["tableSize"] = 1021
        lab.wait_until(lambda: lab.report(one).claims_age_seconds is None, "it stops vouching")
    lab.wait_until(lambda: lab.report(one).claims_age_seconds is not None, "it vouches again")


def test_a_pod_that_goes_while_its_agent_is_away_is_replaced_and_its_clients_are_reset(lab):
    away = lab.nodes[0]
    service = lab.add_service(lab.add_pods(3))
    with Herd(lab, service.vips, 90) as herd:
        away.stop_agent()
        (gone := service.pods.pop(0)).delete()
        lab.sync()
        lab.route_via(away)
        lab.wait_until(lambda: lab.client.can_connect(service.vip), "other pods take new connections")

        away.start_agent()
        lab.wait_until(lambda: all(held.error for held in herd.of(gone)), "its clients are reset")


@pytest.mark.parametrize("seconds", [-3600, -20, 3600])
def test_an_agent_whose_clock_is_wrong_takes_part(new_lab, seconds):
    lab = new_lab(nodes=2)
    shifted = f"import runpy, time; now = time.time; time.time = lambda: now() + {seconds}"
    lab.nodes[0].start_agent(entry=("-c", f"{shifted}; runpy.run_module({ENTRY[1]!r}, run_name='__main__')"))
    lab.start()
    service = lab.add_service(lab.add_pods(2), connectionTracking="None")
    with Herd(lab, service.vips, 60):
        service.pods.extend(lab.add_pods(2))
        lab.sync()
        assert all(node.metric("maglev_agent_flow_table_entries", table="claims") for node in lab.nodes)


def test_an_agent_answers_while_it_builds_a_large_table(new_lab):
    lab = new_lab(nodes=1).start()
    (node,) = lab.nodes
    service = lab.add_service(lab.add_pods(2))
    node.stop_agent()
    gate = lab.directory / "gate"
    os.mkfifo(gate)
    slowed = f"""
import runpy
from maglev_agent.services import entries
build = entries.build_frontends
def build_when_let(spec):
    if spec.table_size > 10**6:
        open({str(gate)!r}).read()
    return build(spec)
entries.build_frontends = build_when_let
runpy.run_module({ENTRY[1]!r}, run_name="__main__")
"""
    node.start_agent(entry=("-c", slowed))
    lab.sync()

    service.spec["tableSize"] = 1_048_573
    # This opens once the build has begun, and the build goes on once it is closed.
    with gate.open("w"):
        assert lab.report(node).services[service.key].generation < lab.operator.sets[service.key].generation
    lab.sync()


def test_the_key_is_replaced_under_traffic_with_an_agent_down_for_part_of_it(new_lab):
    lab = new_lab().start()
    away, _, last = lab.nodes
    service = lab.add_service(lab.add_pods(6))

    def waiting_for():
        return lab.kubernetes.secret["metadata"].get("annotations", {}).get(ROTATION_ANNOTATION, "")

    def status_of(keys):
        return away.http("/v1/report", Authenticator(keys, "operator").seal("/v1/report", away.name, b"{}"))[
            0
        ]

    with Herd(lab, service.vips, 600) as herd, Sessions(lab, service.vips, 100) as sessions:
        last.watching = False
        lab.background.call(lambda: lab.kubernetes.offer_key(NEW_KEY))
        lab.wait_until(lambda: f"accept the new key: {last.name} (" in waiting_for(), "it waits for one node")
        # Another has taken the first step, and is killed before it hears of the second.
        away.watching, last.watching = False, True
        lab.wait_until(lambda: f"use the new key: {away.name} (" in waiting_for(), "the others use it")
        away.stop_agent(signal.SIGKILL)
        herd.grow(100)
        sessions.grow(50)
        assert_whole_through_each_node(lab, herd, sessions)

        away.watching = True
        away.start_agent()
        lab.wait_until(lambda: not lab.kubernetes.is_rotating, "the rotation ends")
        lab.sync()
        time.sleep(PAST_EVERY_GRACE_SECONDS)
        assert_whole_through_each_node(lab, herd, sessions)
    assert (status_of(KEYS), status_of(ClusterKeys(NEW_KEY))) == (401, 200)


def test_a_set_that_is_too_large_for_a_node_takes_nothing_from_the_others(new_lab, monkeypatch):
    """The operator's quota refuses it, so the test takes the quota away."""
    monkeypatch.setattr(quota, "_TARGET_LIMITS", ("", 10**6, 10**6))
    lab = new_lab(nodes=1).start()
    (node,) = lab.nodes
    hosts = [{"address": f"172.19.200.{number}"} for number in range(1, 129)]
    ports = [{"port": port} for port in range(1, 257)]
    greedy = lab.add_service(sync=False, forwarding="NAT", backends=hosts, ports=ports)
    greedy.spec["addresses"] = ["203.0.113.201", "203.0.113.202", "203.0.113.203"]
    modest = lab.add_service([lab.add_pod(node)], sync=False)

    lab.wait_until(lambda: "has room for" in str(lab.report(node).services.get(greedy.key)), "it is refused")
    lab.remove_service(greedy)
    lab.sync()

    assert lab.client.get(modest.vip).pod == modest.pods[0].name
    assert len(node.data_plane().maps["target_numbers"].all_keys()) == 4
