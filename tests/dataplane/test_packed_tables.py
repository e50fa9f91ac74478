"""Tables with few backends take few bits a slot, and choose as they would with 16."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

from devtools import released
from maglev.tables import build_frontends
from maglev_agent.dataplane import arena
from maglev_agent.dataplane.packing import pack, unpack
from tests.dataplane.cluster import KEYS, backend_set, pod
from tests.dataplane.paths import GENERAL, only
from tests.dataplane.test_balancing import chosen, syns
from tests.dataplane.test_tracking import acks

FIVE = [pod(number, "bc"[number % 2]) for number in range(1, 6)]


def many(count):
    changes = ({"id": n, "addresses": (f"10.1.{n >> 8}.{n & 255}",)} for n in range(1, count + 1))
    return [pod(1, "b").model_copy(update=each) for each in changes]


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
        frontends.arena.may_pack = False
        spec = cluster.publish(*many(count), **options)
        assert bits_of(node) == {16}
        plain = [node.run(syn).frame for syn in packets]

        frontends.arena.may_pack = True
        node.services.tracking.run()

        assert bits_of(node) == {bits}
        assert [node.run(syn).frame for syn in packets] == plain
        places = frontends.current_tables(np.full(4099, next(iter(frontends.numbers.values()))))
        slots = frontends.arena.slot_values(places, np.arange(4099))
        assert np.array_equal(slots, build_frontends(spec)[0].table.slots)


@only(GENERAL)
def test_a_dead_nodes_slots_go_to_the_same_backends(cluster):
    node = cluster["a"]
    node.services.frontends.arena.may_pack = False
    cluster.publish(*FIVE)
    cluster.mark("b", seen_by="a")
    plain = chosen(node, syns(200))

    node.services.frontends.arena.may_pack = True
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


@only(GENERAL)
def test_nothing_is_packed_while_the_last_agents_programs_may_run(cluster, restart):
    cluster.publish(*FIVE)
    node = restart()
    cluster.publish(*FIVE, algorithm="Rendezvous")
    node.services.tracking.run()

    assert bits_of(node) == {16}


ROLL_BACK = """
import pickle, sys
from pathlib import Path
from maglev.backendset import BackendSet
from maglev.keys import ClusterKeys
from maglev.roster import Roster
from maglev_agent.dataplane.pins import Pins
from maglev_agent.offline import OfflineNode
root, roster, key, sets = pickle.load(sys.stdin.buffer)
node = OfflineNode("a", Roster.model_validate_json(roster), ClusterKeys(key), pins=Pins(Path(root)))
for name, spec in sets.items():
    node.program("default", name, BackendSet.model_validate(spec))
"""


@only(GENERAL)
def test_the_released_agent_takes_over_packed_tables_under_these_programs(cluster, restart, root):
    """It writes every table anew before it attaches its own programs, and must spoil none meanwhile."""
    node, spec = cluster["a"], cluster.publish(*FIVE, table_size=65537)
    before = chosen(node, syns(200))
    other = backend_set(*FIVE[:2], addresses=("203.0.113.99",), table_size=65537)

    for sets in ({"other": other}, {"other": other, "web": spec}):
        told = (
            str(root),
            cluster.roster.model_dump_json(),
            KEYS.secret,
            {k: v.as_spec() for k, v in sets.items()},
        )
        path = os.pathsep.join(str(released.checkout() / folder) for folder in released.PACKAGE_FOLDERS)
        command = [sys.executable, "-P", "-c", ROLL_BACK]
        subprocess.run(command, input=pickle.dumps(told), env=os.environ | {"PYTHONPATH": path}, check=True)
        assert chosen(node, syns(200)) == before

    assert bits_of(restart()) == {16}
