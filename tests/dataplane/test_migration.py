"""Pinned state changes its version or its size, with packets arriving and agents dying all the while."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from devtools import released
from maglev_agent.bpf import layout
from maglev_agent.bpf.btf import Btf
from maglev_agent.bpf.objects import Map
from maglev_agent.dataplane.keys import client_hashes, flow_hashes
from maglev_agent.dataplane.migration import plan_succession
from maglev_agent.dataplane.pins import Pins
from maglev_agent.offline import SMALL
from tests.dataplane.cluster import pod
from tests.dataplane.packets import VIPS, answer, tcp, udp
from tests.dataplane.paths import GENERAL, TC, only

LARGER = replace(SMALL, tcp_flows=5000, udp_flows=5000, half_open_flows=5000, claims=5000, tracked_flows=100)
# The capacities and the state version before, and after.
CHANGES = {
    "up": ((SMALL, 1), (SMALL, 2)),
    "down": ((SMALL, 2), (SMALL, 1)),
    "resized": ((SMALL, 1), (LARGER, 1)),
    "into lines": ((SMALL, 1), (LARGER, 3)),
    "out of lines": ((SMALL, 3), (SMALL, 2)),
    "more lines": ((SMALL, 3), (replace(SMALL, tcp_flows=9000), 3)),
}
TABLES = ("tcp", "udp", "half_open")


def finish(node):
    return sum(node.plane.migrate())


class Holding:
    """Node a holds one flow of each kind on a pod that no table leads to, and has one of node b's claims."""

    def __init__(self, cluster, restart, before):
        self.cluster = cluster
        finish(restart(*before))
        cluster.publish(pod(2, "b"))
        cluster.connect("a", port=4)
        cluster.publish(pod(1, "a"), pod(2, "b", state="Draining"))
        self.received = {
            "tcp": cluster.connect("a", port=1).packet,
            "udp": cluster.send("a", udp(1, port=2)).packet,
        }
        cluster.leave("a", answer(cluster.send("a", tcp(flags="S", port=3)).packet, "SA"))
        cluster.publish(pod(1, "a", state="Draining"), pod(2, "b", state="Draining"), pod(3, "a"))
        cluster.settle()

    def assert_whole(self):
        send = self.cluster.send
        assert [self.cluster.leave("a", answer(each)).src for each in self.received.values()] == list(VIPS)
        assert [send("a", each).pod for each in (tcp(port=1), udp(1, port=2), tcp(port=3))] == [1, 1, 1]
        assert send("a", tcp(port=4)).steps == [("a", "forward_to_claimant"), ("b", "pass_delivered")]


@pytest.fixture(params=CHANGES)
def change(request):
    return CHANGES[request.param]


@pytest.fixture
def holding(cluster, restart, change):
    return Holding(cluster, restart, change[0])


@only(GENERAL, pytest.param(TC, marks=pytest.mark.long))
def test_a_packet_finds_its_flow_before_the_agent_has_moved_it(holding, restart, change):
    assert restart(*change[1]).plane.is_migrating

    holding.assert_whole()


@only(GENERAL)
def test_idle_flows_arrive_with_every_field_and_only_the_new_maps_stay(
    cluster, holding, restart, change, root
):
    def flows(node):
        # A line has no pod's address, and assert_whole shows that the others have the right one.
        names = [name for name in layout.FLOW.names if name != "pod"]
        return {
            batch.table: (batch.keys.tobytes(), [batch.flows[name].tolist() for name in names])
            for batch in node.plane.flows.batches()
        }

    before, pinned = flows(cluster["a"]), len(Pins(root).open_maps("maps"))
    node = restart(*change[1])

    assert finish(node) >= 3
    assert flows(node) == before and len(before) == 3
    assert len(Pins(root).open_maps("maps")) == pinned
    assert node.plane.flows.capacity("tcp") == change[1][0].tcp_flows
    assert not restart(*change[1]).plane.is_migrating
    holding.assert_whole()


@only(GENERAL)
def test_a_flow_that_the_old_programs_start_meanwhile_is_kept(cluster, holding, restart, change):
    old, new = cluster["a"], restart(*change[1])
    holding.assert_whole()

    cluster.replace("a", old)
    holding.assert_whole()
    cluster.connect("a", port=5)
    cluster.replace("a", new)
    finish(new)

    assert cluster.send("a", tcp(port=5)).pod == 3


@only(GENERAL)
@pytest.mark.parametrize("batches", [pytest.param(0, marks=pytest.mark.long), 1])
@pytest.mark.parametrize("turns_back", [False, True])
def test_the_next_agent_finishes_in_either_direction(cluster, holding, restart, change, batches, turns_back):
    list(itertools.islice(restart(*change[1]).plane.migrate(), batches))
    cluster.connect("a", port=5)

    node = restart(*change[not turns_back])
    finish(node)

    assert node.plane.state_version == change[not turns_back][1]
    assert cluster.send("a", tcp(port=5)).pod == 3
    holding.assert_whole()


@only(GENERAL)
def test_a_change_of_version_waits_for_a_change_of_size_that_is_under_way(cluster, restart):
    holding = Holding(cluster, restart, (SMALL, 1))
    next(restart(LARGER, 1).plane.migrate())

    for version in (1, 2):
        node = restart(LARGER, 2)
        finish(node)
        assert node.plane.state_version == version
    holding.assert_whole()


@only(GENERAL)
def test_a_flow_with_no_room_in_a_smaller_table_goes_to_the_evicting_one(cluster, restart):
    cluster.publish(pod(1, "a"))
    for port in range(1, 6):
        cluster.connect("a", port=port)

    finish(restart(replace(SMALL, tcp_flows=2)))

    assert [cluster.send("a", tcp(port=port)).pod for port in range(1, 6)] == [1] * 5


@only(GENERAL)
@pytest.mark.parametrize("version", [2, 3])
def test_version_1_gets_back_the_hashes_that_the_first_release_reads(cluster, restart, version):
    Holding(cluster, restart, (SMALL, version))
    plane = restart(SMALL, 1).plane
    list(plane.migrate())

    for table in TABLES:
        [(keys, flows)] = plane.maps[f"{table}_flows"].batches(layout.FLOW_KEY, layout.STORED_FLOWS[1])
        assert flows["flow_hash"] == flow_hashes(plane.settings["hash_key"], keys)
        assert flows["client_hash"] == client_hashes(plane.settings["hash_key"], keys)


@only(GENERAL)
@pytest.mark.parametrize(("first_state_version", "kept"), [(None, 3), (1, 1), (2, 2)])
def test_an_agent_that_is_given_no_version_keeps_the_pinned_one(restart, kept):
    plane = restart().plane

    assert (plane.state_version, plane.is_migrating) == (kept, False)


def test_an_array_whose_struct_has_changed_is_copied_field_by_field(root):
    old_type = np.dtype([("serial", "<u4"), ("dropped", "<u4"), ("counts", "<u2", (4,))])
    new_type = np.dtype([("added", "<u8"), ("counts", "<u4", (6,)), ("serial", "<u8")])
    shape = layout.MAP_SHAPES[1]["targets"]
    shapes = {1: {"targets": shape._replace(value=old_type)}, 2: {"targets": shape._replace(value=new_type)}}
    old, new, pins = Map.shared_block("old", 16), Map.shared_block("new", 40), Pins(root)
    old.view(old_type)[0] = (7, 8, (1, 2, 3, 4))
    pins.pin("maps", "targets", old)

    succession = plan_succession(pins.open_maps("maps"), 2, {}, shapes)
    succession.pin_new_maps({"targets": new}, pins)
    succession.unpin_outgoing(pins)

    [(name, pinned)] = pins.open_maps("maps").items()
    added, counts, serial = pinned.view(new_type)[0]
    assert (name, added, counts.tolist(), serial) == ("targets_v2", 0, [1, 2, 3, 4, 0, 0], 7)


def used_fields(dtype, prefix="", start=0):
    if dtype is None or dtype.base.names is None:
        return {(prefix, start, dtype and (dtype.base.str, dtype.shape))}
    fields = (each for each in dtype.base.fields.items() if each[0] not in ("unused", "padding"))
    inner = (used_fields(kind, f"{prefix}.{name}", start + offset) for name, (kind, offset) in fields)
    return set().union(*inner, {(prefix, start, dtype.itemsize)})


def test_state_version_1_is_what_the_release_pins():
    """If this fails, a rollback would misread the state. Make the change in a later version alone."""
    theirs = Btf((released.checkout() / "node-agent/maglev_agent/dataplane/maglev.o").read_bytes())
    # These hold nothing that outlasts a packet or a second, and each release makes its own.
    for name in theirs.maps().keys() - {"allowances", "parcels", "xdp_hook"}:
        old, new = theirs.maps()[name], layout.MAP_SHAPES[1][name]
        assert old.numbers == new.numbers, name
        assert used_fields(old.key) <= used_fields(new.key), name
        assert used_fields(old.value) <= used_fields(new.value), name
    for name in theirs.enums().keys() & layout.ENUMS.keys():
        gone = dict(theirs.enums()[name].items() - layout.ENUMS[name].items())
        assert gone.keys() <= {"LAYOUT_VERSION", "PARCEL_BYTES"}, name
