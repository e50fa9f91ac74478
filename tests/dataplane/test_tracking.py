"""Ingress tracking, and its upkeep."""

import itertools
import time
from dataclasses import replace

import numpy as np
import pytest

from maglev.api.backendset import Backend
from maglev_agent.bpf import layout
from maglev_agent.bpf.clock import now_seconds
from maglev_agent.bpf.layout import TRACKED, C
from maglev_agent.bpf.objects import possible_cpus, u32
from maglev_agent.offline import SMALL
from tests.dataplane.cluster import Cluster, pod
from tests.dataplane.packets import frame, tcp
from tests.dataplane.test_balancing import chosen, syns

OLD = [pod(number, "b") for number in range(1, 11)]


def acks(count):
    return [syn[:47] + b"\x10" + syn[48:] for syn in syns(count)]


def slot_bits(node, bit):
    frontends = node.services.frontends
    return sum(
        (frontends.arena.slots(frontends.get(key)["tables"][0]) & bit != 0).sum() for key in frontends.numbers
    )


def test_a_settled_service_keeps_no_state(cluster):
    cluster.publish(*OLD)

    chosen(cluster["a"], syns(500))

    assert cluster["a"].plane.counters()["event_tracked"] == 0
    assert slot_bits(cluster["a"], C.SLOT_LOOK_UP) == 0


def test_the_horizon_tracks_just_the_flows_that_its_backend_will_take(cluster):
    node, options = cluster["a"], {"algorithm": "Rendezvous", "table_size": 4099}
    cluster.publish(*OLD, pod(11, "c", state="Warming"), **options)
    before = chosen(node, acks(2000))
    tracked = node.plane.counters()["event_tracked"]

    cluster.publish(*OLD, pod(11, "c"), **options)
    node.services.tracking.run()

    assert 0.06 < tracked / 2000 < 0.13
    assert chosen(node, acks(2000)) == before
    assert node.services.tracking.live_entries == tracked
    assert 11 in chosen(node, syns(2500)[2000:])


def test_look_up_bits_go_with_their_last_entry(cluster):
    node = cluster["a"]
    cluster.publish(*OLD, pod(11, "c", state="Warming"))
    chosen(node, acks(500))
    cluster.publish(*OLD, pod(11, "c"))
    node.services.tracking.run()
    assert slot_bits(node, C.SLOT_LOOK_UP) > 0 == slot_bits(node, C.SLOT_RECORD)

    cluster.publish(pod(11, "c"))
    node.services.tracking.run()

    assert (node.services.tracking.live_entries, slot_bits(node, C.SLOT_LOOK_UP)) == (0, 0)


def test_full_tracking_keeps_every_flow_through_any_change(cluster):
    cluster.publish(*OLD, connection_tracking="Full")
    before = chosen(cluster["a"], acks(300))

    cluster.publish(*OLD, pod(11, "c", weight=50), connection_tracking="Full", table_size=1009)

    assert chosen(cluster["a"], acks(300)) == before


def test_outside_hosts_are_tracked_whatever_the_service_asks(cluster):
    hosts = [
        Backend(id=number, addresses=(f"192.0.2.{70 + number}",), ports=(80, 80)) for number in (1, 2, 3)
    ]
    cluster.publish(*hosts[:2], connection_tracking="None")
    before = chosen(cluster["a"], acks(100))

    cluster.publish(*hosts, connection_tracking="None")

    assert chosen(cluster["a"], acks(100)) == before


def test_a_full_table_keeps_its_flows_and_hashes_the_rest(path):
    cluster = Cluster(path, capacities=replace(SMALL, tracked_flows=64))
    cluster.publish(*OLD, connection_tracking="Full")
    before = chosen(cluster["a"], acks(8))
    cluster.publish(
        pod(11, "c"),
        *(each.model_copy(update={"state": "Draining"}) for each in OLD),
        connection_tracking="Full",
    )

    flood = chosen(cluster["a"], syns(1000)[8:])

    assert set(flood) == {11}
    assert cluster["a"].plane.counters()["event_tracking_full"] == 1000 - 64
    assert chosen(cluster["a"], acks(8)) == before


@pytest.mark.parametrize("last", ["A", "FA"])
def test_a_port_that_is_used_again_is_balanced_anew(cluster, last):
    cluster.publish(pod(1, "b"), connection_tracking="Full")
    cluster["a"].run(frame(tcp()))
    cluster.publish(pod(2, "c"), pod(1, "b", state="Draining"), connection_tracking="Full")

    assert chosen(cluster["a"], [frame(tcp(flags=flags)) for flags in (last, "A", "S", "A")]) == [1, 1, 2, 2]


@pytest.mark.parametrize("silent", [0, 30, 45, 299])
def test_a_packet_keeps_its_entry_for_the_idle_timeout_and_writes_only_if_it_must(cluster, silent):
    cluster.publish(pod(1, "b"), connection_tracking="Full")
    entries = cluster["a"].plane.maps["tracking"].view(TRACKED)
    chosen(cluster["a"], acks(1))
    (position,) = entries["expires"].nonzero()[0]
    entries["expires"][position] -= silent
    before, sent_at = entries["expires"][position], now_seconds()

    chosen(cluster["a"], acks(1))

    assert sent_at + 299 <= entries["expires"][position] <= now_seconds() + 300 + 300 // 8
    assert (entries["expires"][position] == before) == (silent < 300 // 8)


def test_the_programs_clock_follows_the_agents(cluster):
    cluster.publish(pod(1, "b"), connection_tracking="Full")
    entries = cluster["a"].plane.maps["tracking"].view(TRACKED)
    for pause, syn in zip((0, 2.1), syns(2), strict=True):
        time.sleep(pause)
        began = now_seconds()
        chosen(cluster["a"], [syn])
        # The reading may be a tick old, and an opening flow is kept for 10 s.
        assert began - 1 <= entries["expires"].max() - 10 <= now_seconds()


@pytest.mark.parametrize(("is_outside", "is_tracked"), [(False, False), (True, True)])
def test_in_a_flood_a_connection_is_tracked_from_its_second_packet(is_outside, is_tracked):
    cluster = Cluster()
    outside = Backend(id=9, addresses=("192.0.2.99",), ports=(80, 80))
    cluster.publish(outside if is_outside else pod(2, "b"), connection_tracking="Full")
    plane = cluster["a"].plane

    def tracks(packet):
        before = plane.counters()["event_tracked"]
        cluster["a"].run(frame(packet))
        return plane.counters()["event_tracked"] > before

    assert tracks(tcp(flags="S", port=1))
    # The count starts afresh each second.
    for port in itertools.count(2):
        second = now_seconds()
        scratches = np.zeros(possible_cpus(), layout.MAP_SHAPES["scratches"].value)
        scratches["syns"] = (second, 100_000)
        plane.maps["scratches"].put(u32(0), scratches.tobytes())
        seen = (tracks(tcp(flags="S", port=port)), tracks(tcp(port=port)))
        if now_seconds() == second:
            break
    assert seen == (is_tracked, not is_tracked)
