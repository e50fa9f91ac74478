"""What a new agent makes of the state that the last one pinned."""

import pytest

from maglev_agent.bpf.layout import C
from maglev_agent.bpf.objects import Map
from maglev_agent.dataplane.pinned import pins
from maglev_agent.dataplane.pinned.pins import Pins
from maglev_agent.desired.wanted import LocalPod
from tests.dataplane.cluster import pod
from tests.dataplane.packets import frame, tcp
from tests.dataplane.paths import GENERAL
from tests.dataplane.test_balancing import chosen, syns

BACKENDS = [pod(1, "a"), pod(2, "b"), pod(3, "c")]


@pytest.fixture
def path():
    return GENERAL


def test_state_that_lacks_the_newer_maps_opens_whole(cluster, restart, root):
    cluster.publish(pod(1, "a"))
    cluster.connect("a")
    newer = [Pins(root).state / "maps" / name for name in ("quotas", "last_tick")]
    for path in newer:
        path.unlink()

    restart()

    assert (cluster.send("a", tcp()).pod, cluster.connect("a", port=2).pod) == (1, 1)
    assert cluster.entries("a", "tcp_flows") == 2
    assert all(path.exists() for path in newer)


def test_a_map_of_another_size_than_is_declared_is_not_adopted(restart, root):
    Pins(root).pin("maps", "rate_limits", Map.shared_block("rate_limits", 8))

    assert restart().plane.maps["rate_limits"].capacity == C.RATE_LIMITS


def test_a_new_agent_forwards_by_the_pinned_tables_before_it_is_told_anything(cluster, restart):
    cluster.publish(*BACKENDS)
    before = [cluster["a"].run(syn).frame for syn in syns(100)]

    node = restart()

    assert [node.run(syn).frame for syn in syns(100)] == before


def test_it_keeps_flows_counts_and_memory_when_it_is_told_the_same_again(cluster, restart):
    spec = cluster.publish(pod(1, "a"))
    cluster.connect("a")
    tables = [
        cluster["a"].services.frontends.get(key)["tables"].tobytes()
        for key in sorted(cluster["a"].services.frontends.numbers)
    ]

    node = restart()
    node.use_pods([LocalPod("default", "pod-1", "pod-1", BACKENDS[0].addresses)])
    node.program("default", "web", spec)

    assert cluster.send("a", tcp()).pod == 1
    assert node.services.targets.in_use["connections"].sum() == 1
    assert [
        node.services.frontends.get(key)["tables"].tobytes()
        for key in sorted(node.services.frontends.numbers)
    ] == tables


def test_its_new_tables_do_not_overwrite_those_that_it_adopted(cluster, restart):
    cluster.publish(*BACKENDS[1:])
    before = chosen(cluster["a"], syns(100))

    restart()
    cluster.publish(pod(4, "c"), name="other", addresses=("203.0.113.99",))

    assert chosen(cluster["a"], syns(100)) == before


def test_it_ends_what_went_away_while_no_agent_ran(cluster, restart):
    cluster.publish(pod(1, "a"))
    cluster.connect("a")

    node = restart()
    node.use_pods([])
    assert node.run(frame(tcp())).outcome != "pass_delivered"
    node.programmer.keep_only(set())

    assert node.run(frame(tcp())).outcome == "pass_not_ours"
    assert cluster.entries("a", "vips") == cluster.entries("a", "target_numbers") == 0


def test_uninstalling_leaves_no_pin(cluster, restart, root):
    cluster.publish(*BACKENDS)

    pins.remove_all(root)

    assert not root.exists()
