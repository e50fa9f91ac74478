"""Tracking keeps its entries when its table gets another size."""

from dataclasses import replace

import pytest

from maglev_agent.bpf import layout
from maglev_agent.dataplane.pinned.pins import Pins
from maglev_agent.offline import SMALL
from tests.dataplane.cluster import pod
from tests.dataplane.paths import GENERAL, only
from tests.dataplane.test_balancing import chosen, syns
from tests.dataplane.test_migration import migrate
from tests.dataplane.test_tracking import OLD, acks

pytestmark = only(GENERAL)

FLOWS = 200


def sized(tracked_flows):
    return replace(SMALL, tracked_flows=tracked_flows)


def pods_of(node):
    return chosen(node, acks(FLOWS))


@pytest.fixture
def tracked(cluster, restart):
    """The pod of each flow. A third of them are no longer in their slots."""
    cluster.publish(*OLD[:2], connection_tracking="Full")
    pods = pods_of(cluster["a"])
    cluster.publish(*OLD[:3], connection_tracking="Full")
    return pods


def next_agent(cluster, restart, tracked_flows):
    node = restart(sized(tracked_flows))
    cluster.publish(*OLD[:3], connection_tracking="Full")
    return node


@pytest.mark.parametrize("tracked_flows", [20_000, 32_768, 65_540, 100_000, 1 << 20])
def test_flows_keep_their_pods_before_and_after_the_swap(cluster, restart, root, tracked, tracked_flows):
    old, new = cluster["a"], next_agent(cluster, restart, tracked_flows)
    new.services.tracking.run()
    assert pods_of(old) == tracked

    with new.plane.migration.swapping_hooks():
        assert pods_of(new) == tracked
    new.plane.migration.finish()
    new.services.tracking.run()

    assert pods_of(new) == tracked
    assert [pin for pin in Pins(root).open_maps("maps") if "tracking" in pin] == ["tracking"]


def test_the_next_agent_finishes_for_one_that_died(cluster, restart, tracked):
    next_agent(cluster, restart, 200_000).plane.migration.begin()

    assert pods_of(migrate(next_agent(cluster, restart, 30_000))) == tracked


def test_the_spare_copies_of_one_change_of_size_crowd_no_flow_out_at_the_next(cluster, restart, tracked):
    migrate(next_agent(cluster, restart, 1 << 20))

    assert pods_of(migrate(next_agent(cluster, restart, 16_384))) == tracked


def test_a_flow_that_the_old_programs_note_during_the_swap_is_kept(cluster, restart):
    cluster.publish(*OLD[:2], connection_tracking="Full")
    old, new = cluster["a"], restart(sized(100_000))
    cluster.publish(*OLD[:2], connection_tracking="Full")
    with new.plane.migration.swapping_hooks():
        tracked = pods_of(old)
    new.plane.migration.finish()

    cluster.publish(*OLD[:3], connection_tracking="Full")

    assert pods_of(new) == tracked


def test_a_table_that_is_too_small_is_filled(cluster, restart, tracked):
    node = migrate(next_agent(cluster, restart, 16))
    node.services.tracking.run()

    assert node.services.tracking.live_entries == 16


def test_look_up_bits_outlast_the_migration(cluster, restart):
    cluster.publish(*OLD, pod(11, "c", state="Warming"))
    before = chosen(cluster["a"], acks(FLOWS))
    node = restart(sized(100_000))
    cluster.publish(*OLD, pod(11, "c"))
    node.services.tracking.run()

    migrate(node)

    assert chosen(node, acks(FLOWS)) == before
    assert 11 in chosen(node, syns(2 * FLOWS)[FLOWS:])


def test_a_flow_counts_once_in_a_larger_table_when_it_has_spoken(cluster, restart):
    cluster.publish(*OLD, algorithm="LeastConnections")
    chosen(cluster["a"], acks(FLOWS))
    node = migrate(restart(sized(8 * SMALL.tracked_flows)))
    cluster.publish(*OLD, algorithm="LeastConnections")
    loads = node.plane.maps["loads"].view(layout.WORD)
    node.services.tracking.run()
    assert loads.sum() == FLOWS

    chosen(node, acks(FLOWS))
    node.services.tracking.run()

    assert (node.services.tracking.live_entries, loads.sum()) == (FLOWS, FLOWS)
