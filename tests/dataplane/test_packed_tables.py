"""Tables with few backends take few bits a slot, and choose as they would with 16."""

from unittest import mock

import numpy as np
import pytest

from maglev.tables import build_frontends
from maglev_agent.dataplane.tables import arena
from maglev_agent.dataplane.tables.packing import pack, unpack
from tests.dataplane.cluster import backend_set, pod
from tests.dataplane.paths import GENERAL, only
from tests.dataplane.test_balancing import chosen, syns
from tests.dataplane.test_tracking import acks

FIVE = [pod(number, "bc"[number % 2]) for number in range(1, 6)]


def many(count):
    changes = ({"id": n, "addresses": (f"10.1.{n >> 8}.{n & 255}",)} for n in range(1, count + 1))
    return [pod(1, "b").model_copy(update=each) for each in changes]


def unpacked():
    """Tables are stored as they are while a slot is flagged. The upkeep of tracking packs them again."""
    return mock.patch.object(arena, "bits_for", return_value=16)


def bits_of(node):
    frontends = node.services.frontends
    places = frontends.current_tables(np.array(list(frontends.numbers.values())))
    return set(places["bits"][places["size"] > 0].tolist())


@pytest.mark.parametrize("bits", [1, 2, 4, 8])
def test_packing_loses_no_slot(bits):
    for size in (2, 3, 7, 17, 251, 65537):
        slots = np.random.default_rng(size).integers(1 << bits, size=size, dtype=np.uint16)
        words = pack(slots, bits)
        assert len(words) == -(-size * bits // 16)
        assert np.array_equal(unpack(words, bits, size), slots)


def test_the_programs_and_the_agent_read_what_the_algorithm_gave(cluster):
    node = cluster["a"]
    frontends, packets = node.services.frontends, syns(150)
    for count, bits in ((2, 1), (3, 2), (4, 2), (5, 4), (16, 4), (17, 8), (256, 8), (257, 16)):
        options = {"addresses": ("203.0.113.10",), "table_size": 4099}
        with unpacked():
            spec = cluster.publish(*many(count), **options)
        assert bits_of(node) == {16}
        plain = [node.run(syn).frame for syn in packets]

        node.services.tracking.run()

        assert bits_of(node) == {bits}
        assert [node.run(syn).frame for syn in packets] == plain
        places = frontends.current_tables(np.full(4099, next(iter(frontends.numbers.values()))))
        slots = frontends.arena.slot_values(places, np.arange(4099))
        assert np.array_equal(slots, build_frontends(spec)[0].table.slots)


@only(GENERAL)
def test_a_dead_nodes_slots_go_to_the_same_backends(cluster):
    node = cluster["a"]
    with unpacked():
        cluster.publish(*FIVE)
    cluster.mark("b", seen_by="a")
    plain = chosen(node, syns(200))

    node.services.tracking.run()

    assert (bits_of(node), chosen(node, syns(200))) == ({4}, plain)
    assert set(plain) == {1, 3, 5}


@only(GENERAL)
def test_a_table_has_16_bits_only_while_flows_are_tracked_by_it(cluster):
    node = cluster["a"]
    cluster.publish(*FIVE)
    assert bits_of(node) == {4}
    cluster.publish(*FIVE, pod(6, "c", state="Warming"))
    before = chosen(node, acks(200))
    cluster.publish(*FIVE, pod(6, "c"))
    node.services.tracking.run()
    assert (bits_of(node), chosen(node, acks(200))) == ({16}, before)

    node.plane.maps["tracking"].view(np.dtype("u1"))[:] = 0
    node.services.tracking.run()

    assert bits_of(node) == {4}
    assert 6 in chosen(node, acks(200))


@only(GENERAL)
def test_ten_thousand_services_of_five_backends_would_fit_400_mib(cluster, monkeypatch):
    monkeypatch.setattr(arena, "REST_SECONDS", 0)
    node = cluster["a"]
    for number in range(200):
        node.program(
            "default",
            f"web-{number}",
            backend_set(*FIVE, addresses=(f"198.18.0.{number}",), table_size=65537),
        )

    assert node.services.frontends.arena.size * 10_000 / 200 <= 400 * 2**20
