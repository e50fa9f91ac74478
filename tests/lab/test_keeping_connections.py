"""The promise: of 2,000 connections, half of them silent throughout, none breaks while its pod lives."""

import random
import time

import pytest

from tests.lab.harness.herd import Herd, Stream
from tests.lab.harness.pod import names

HELD = 2000


@pytest.fixture(params=["JustEnough", pytest.param("None", marks=pytest.mark.long)])
def tracking(request):
    return request.param


def join(lab, service, count):
    """Pods come as a Deployment's do: listed first, and ready later."""
    pods = lab.add_pods(count, ready=False)
    service.pods.extend(pods)
    lab.sync()
    for pod in pods:
        pod.ready = True
    lab.sync()
    return pods


def move_every_flow(lab):
    lab.route_via(*lab.nodes[1:], lab.nodes[0])


def test_pods_scale_up_and_down_and_are_all_replaced(lab, tracking):
    first = lab.add_pods(3)
    service = lab.add_service(first, connectionTracking=tracking)

    def retire(*pods):
        for pod in pods:
            pod.terminating = True
        lab.sync()
        assert herd.unanswered(herd.of(*pods)) == []
        for pod in pods:
            pod.delete()
        lab.sync()

    with Herd(lab, service.vips, HELD) as herd:
        added = join(lab, service, 6)
        herd.grow(300)
        retire(*added)
        for old in first:
            join(lab, service, 1)
            herd.grow(300)
            retire(old)
        assert herd.broken() == []


def test_pods_are_added_and_then_every_flow_moves_to_another_node(lab, tracking):
    service = lab.add_service(lab.add_pods(3), connectionTracking=tracking)
    with Herd(lab, service.vips, HELD) as herd:
        claimed = lab.packets("forward", "to_claimant")
        join(lab, service, 6)
        move_every_flow(lab)
        assert herd.broken() == []
        assert herd.longest_stall() < 1
        assert lab.packets("forward", "to_claimant") - claimed > HELD / 4


def test_without_hand_off_the_same_change_breaks_connections(new_lab):
    lab = new_lab(settings={"hand_off": False}).start()
    service = lab.add_service(lab.add_pods(3))
    with Herd(lab, service.vips, HELD) as herd:
        join(lab, service, 6)
        move_every_flow(lab)
        # Two thirds of the slots move, and two thirds of those to another node.
        assert HELD / 4 < len(herd.broken(seconds=2)) < HELD * 3 / 4
        assert lab.packets("drop", "unknown_flow") > HELD / 4


def test_every_agent_is_killed_and_comes_back_with_other_table_sizes(new_lab, tracking):
    lab = new_lab().start()
    service = lab.add_service(lab.add_pods(3), connectionTracking=tracking)
    with (
        Herd(lab, service.vips, HELD) as herd,
        Stream(lab, service.vip) as stream,
        Stream(lab, service.vip6) as other,
    ):
        # From here on, many flows depend on claims.
        join(lab, service, 3)
        move_every_flow(lab)
        for larger in (
            {},
            {"tcp_flows": 30_000, "udp_flows": 5000, "claims": 40_000, "tracked_flows": 20_000},
        ):
            for node in lab.nodes:
                node.stop_agent()
            herd.grow(100)
            stream.catch_up()
            for node in lab.nodes:
                node.start_agent(**larger)
            lab.sync()
        assert herd.broken() == []
        for each in (stream, other):
            assert each.lost() == []
            assert set(each.answers.values()) == {each.pod}


def test_a_node_loses_its_link_while_pods_change(lab, tracking):
    *others, lost = lab.nodes
    service = lab.add_service(lab.add_pods(6), connectionTracking=tracking)
    added = lab.add_pods(3)
    with Herd(lab, service.vips, HELD) as herd:
        service.pods.extend(added)
        lost.set_link(up=False)
        cut_at = time.monotonic()
        lab.route_via(*others)
        lab.wait_until(lambda: lab.client.can_connect(service.vip), "new connections succeed")
        assert time.monotonic() - cut_at < 3

        service.pods[0].terminating = True
        lab.sync()
        assert herd.broken() == []
        assert lab.report(others[0]).unreachable_nodes == (lost.name,)

        lost.set_link(up=True)
        lab.sync()
        lab.route_via(*lab.nodes)
        # Even the connections of the node's own pods have waited for it.
        assert herd.broken() == []
        assert len(herd.of_living_pods()) == HELD


def test_two_hundred_random_changes_of_pods_weights_and_routes(lab, tracking):
    chance = random.Random(3)
    service = lab.add_service(lab.add_pods(6), connectionTracking=tracking)
    steady, *changing = service.pods

    def add():
        changing.append(pod := lab.add_pod(chance.choice(lab.nodes), ready=chance.random() < 0.5))
        service.pods.append(pod)

    def delete():
        if len(changing) > 6:
            pod = changing.pop(chance.randrange(len(changing)))
            assert [held for held in herd.of(pod) if held.error] == []
            pod.delete()
            lab.sync()
            herd.grow(len(herd.of(pod)))

    def flip_readiness():
        pod = chance.choice(changing)
        pod.ready = not pod.ready

    def weigh():
        chance.choice(changing).labels = {"maglev.lb/weight": str(chance.randrange(5))}

    def route():
        lab.route_via(*chance.sample(lab.nodes, chance.randint(1, 3)))

    with Herd(lab, service.vips, HELD) as herd:
        flows = [lab.client.udp(vip) for vip in service.vips for _ in range(100)]
        steady_flows = [flow for flow in flows if flow.ask().pod == steady.name]
        for _ in range(200):
            chance.choice([add, delete, flip_readiness, weigh, route])()
            lab.background.call(lab.operator.publish)
            # Mostly, connections are born and the next change comes while this one is still spreading.
            herd.grow(4)
            if chance.random() < 0.2:
                lab.sync()
        assert herd.broken() == []
        lab.sync()
        assert {flow.ask().pod for flow in steady_flows} == {steady.name}


@pytest.mark.parametrize(
    ("tracking", "unready", "least", "most"),
    [("JustEnough", 2, 0.06, 0.13), ("JustEnough", 0, 0, 0), ("None", 2, 0, 0), ("Full", 0, 0.98, 1)],
)
def test_the_share_of_flows_that_is_tracked(lab, tracking, unready, least, most):
    pods = lab.add_pods(20) + lab.add_pods(unready, ready=False)
    service = lab.add_service(pods, connectionTracking=tracking)
    before = lab.events("tracked")
    with Herd(lab, service.vips, HELD) as herd:
        assert least <= (lab.events("tracked") - before) / HELD <= most
        assert {held.pod for held in herd.held} == names(pods[:20])
