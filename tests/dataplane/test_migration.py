"""Pinned state of each version and size moves forward, while packets arrive and agents die."""

import os
import signal
import subprocess
import sys
from dataclasses import replace

import pytest

from devtools import released
from maglev_agent.bpf import layout
from maglev_agent.bpf.btf import Btf
from maglev_agent.bpf.objects import Program
from maglev_agent.dataplane.pinned.maps import name_of, pin_of
from maglev_agent.dataplane.pinned.pins import Pins
from maglev_agent.offline import SMALL
from tests.dataplane.cluster import flow_key, pod
from tests.dataplane.packets import POD_ISN, VIPS, answer, tcp, udp
from tests.dataplane.paths import GENERAL
from tests.lab.harness.waiting import wait_until

LARGER = replace(SMALL, tcp_flows=5000, udp_flows=5000, half_open_flows=5000, claims=5000, tracked_flows=100)
RELEASED_AGENT = """
import itertools, sys
from pathlib import Path
from maglev_agent.dataplane.pins import Pins
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.offline import SMALL
pins, version, batches = Pins(Path(sys.argv[1])), int(sys.argv[2]), int(sys.argv[3])
plane = DataPlane.load(SMALL, pins, version)
list(itertools.islice(plane.migrate(), batches))
for name, program in plane.programs.items():
    pins.pin("released", name, program)
"""
KILLED_IN_THE_PAUSE = """
import dataclasses, os, signal, sys
from pathlib import Path
from maglev_agent.dataplane.pinned.pins import Pins
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.offline import SMALL
plane = DataPlane.load(dataclasses.replace(SMALL, tcp_flows=5000), Pins(Path(sys.argv[1])))
with plane.migration.swapping_hooks():
    os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.fixture
def path():
    return GENERAL


@pytest.fixture
def run_released_agent(cluster, restart, root):
    """Gives node a the last release's programs, on state of that version."""

    def run(version, batches=100):
        command = [sys.executable, "-P", "-c", RELEASED_AGENT, root, str(version), str(batches)]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": released.python_path()}, check=True)
        programs = (Pins(root).state / "released").iterdir()
        cluster["a"].plane.programs |= {path.name: Program.open_pinned(path) for path in programs}

    return run


def migrate(node):
    migration = node.plane.migration
    migration.begin()
    with migration.swapping_hooks():
        pass
    migration.finish()
    return node


class Holding:
    """Node a has one of node b's claims, and then flows of each kind on a pod that no table leads to."""

    def __init__(self, cluster):
        self.cluster = cluster
        cluster.publish(pod(2, "b"))
        cluster.connect("a", port=4)
        cluster.publish(pod(1, "a"), pod(2, "b", state="Draining"))
        cluster.settle()

    def open_flows(self):
        cluster = self.cluster
        self.received = [cluster.connect("a", port=1).packet, cluster.send("a", udp(1, port=2)).packet]
        cluster.leave("a", answer(cluster.send("a", tcp(flags="S", port=3)).packet, "SA"))
        # The same client port at the same pod, so this flow is remapped and has no line.
        cluster.publish(pod(1, "a"), name="second", addresses=("203.0.113.11",))
        self.received.append(cluster.connect("a", port=1, vip="203.0.113.11").packet)
        cluster.publish(pod(1, "a", state="Draining"), pod(2, "b", state="Draining"), pod(3, "a"))

    def assert_whole(self):
        send, replies = self.cluster.send, [self.cluster.leave("a", answer(each)) for each in self.received]
        assert [(each.src, each.dport) for each in replies] == [
            (VIPS[0], 1),
            (VIPS[1], 2),
            ("203.0.113.11", 1),
        ]
        assert [send("a", each).pod for each in (tcp(port=1), udp(1, port=2), tcp(port=3))] == [1, 1, 1]
        assert send("a", tcp(port=4)).steps == [("a", "forward_to_claimant"), ("b", "pass_delivered")]


@pytest.fixture(params=["version 1", "version 2", "version 3, resized"])
def change(request, cluster, restart, run_released_agent):
    """The flows that the last release's programs hold, and the next agent's capacities."""
    holding, version = Holding(cluster), int(request.param[8])
    run_released_agent(version)
    holding.open_flows()
    return holding, LARGER if version == 3 else SMALL


def test_every_flow_arrives_and_only_the_new_maps_stay(cluster, restart, root, change):
    holding, capacities = change
    node = restart(capacities)
    assert node.plane.migration.is_under_way

    migrate(node)

    assert sorted((batch.table, len(batch.keys)) for batch in node.plane.flows.batches()) == [
        ("half_open", 1),
        ("tcp", 1),
        ("tcp", 1),
        ("udp", 1),
    ]
    assert node.plane.explain(flow_key(port=3))["held"]["pod_next"] == POD_ISN + 1
    assert all(pin == pin_of(name_of(pin)) for pin in Pins(root).open_maps("maps"))
    assert node.plane.flows.capacity("tcp") == capacities.tcp_flows
    assert not restart(capacities).plane.migration.is_under_way
    holding.assert_whole()


def test_nothing_that_the_old_programs_do_meanwhile_is_lost(cluster, restart, change):
    holding, capacities = change
    old, new = cluster["a"], restart(capacities)
    new.plane.migration.begin()
    cluster.replace("a", old)
    late, unanswered = cluster.connect("a", port=5).packet, cluster.send("a", tcp(flags="S", port=6)).packet

    with new.plane.migration.swapping_hooks():
        refused = [cluster.send("a", each).outcome for each in (tcp(flags="S", port=7), udp(port=7))]
        cluster.leave("a", answer(unanswered, "SA"))
        holding.assert_whole()
        cluster.replace("a", new)

    assert refused == ["drop_no_backend"] * 2
    assert [cluster.leave("a", answer(each)).src for each in (late, unanswered)] == [VIPS[0]] * 2
    new.plane.migration.finish()
    assert [cluster.send("a", tcp(port=port)).pod for port in (5, 6)] == [3, 3]
    assert cluster.connect("a", port=7).pod == 3
    holding.assert_whole()


@pytest.mark.parametrize("has_swapped", [False, True])
def test_the_next_agent_finishes_even_with_yet_another_size(cluster, restart, has_swapped):
    holding = Holding(cluster)
    holding.open_flows()
    old, dying = cluster["a"], restart(LARGER)
    dying.plane.migration.begin()
    cluster.replace("a", dying if has_swapped else old)
    cluster.connect("a", port=5)

    migrate(restart(replace(SMALL, tcp_flows=9000)))

    assert cluster.send("a", tcp(port=5)).pod == 3
    holding.assert_whole()


def test_new_flows_are_taken_again_after_an_agent_was_killed_as_it_swapped_the_hooks(cluster, restart):
    cluster.publish(pod(1, "a"))
    swapping = restart(LARGER).plane.migration.swapping_hooks()
    swapping.__enter__()

    node = restart(LARGER)
    cluster.publish(pod(1, "a"))
    migrate(node)

    assert cluster.connect("a").pod == 1


@pytest.mark.parametrize("programs", ["ours", "released"])
def test_with_no_agent_the_pause_ends_by_itself_and_opens_no_frontend_that_was_closed(
    cluster, restart, run_released_agent, root, programs
):
    cluster.publish(pod(1, "a"))
    cluster.publish(pod(2, "a", state="Draining"), name="closed", addresses=("203.0.113.11",))
    if programs == "released":
        run_released_agent(3)

    killed = subprocess.run([sys.executable, "-c", KILLED_IN_THE_PAUSE, root], check=False)
    assert killed.returncode == -signal.SIGKILL

    def outcome(vip=VIPS[0]):
        return cluster.send("a", tcp(flags="S", vip=vip)).outcome

    assert outcome() == "drop_no_backend"
    wait_until(lambda: outcome() == "pass_delivered", "new flows are taken")
    assert outcome("203.0.113.11").endswith("_no_backend")


def test_an_agent_that_stalls_until_the_pause_runs_out_copies_the_new_flows_again(
    cluster, restart, monkeypatch
):
    cluster.publish(pod(1, "a"))
    cluster.connect("a", port=1)
    old, new = cluster["a"], restart(LARGER)
    cluster.replace("a", old)
    run_in_place, late = Program.run_in_place, []

    def stall_once(*arguments):
        if not late:
            wait_until(lambda: cluster.send("a", udp(port=2)).outcome == "pass_delivered", "the pause ends")
            late.append(cluster.send("a", udp(port=2)).packet)
        run_in_place(*arguments)

    monkeypatch.setattr(Program, "run_in_place", stall_once)
    with new.plane.migration.swapping_hooks():
        assert cluster.send("a", udp(port=3)).outcome == "drop_no_backend"
        cluster.replace("a", new)

    assert cluster.leave("a", answer(*late)).src == VIPS[0]


def test_a_migration_that_the_last_release_left_half_done_is_finished(cluster, restart, run_released_agent):
    holding = Holding(cluster)
    run_released_agent(1)
    holding.open_flows()
    run_released_agent(3, batches=1)

    migrate(restart())

    holding.assert_whole()


def test_the_last_release_takes_over_in_the_middle_of_a_migration_or_after_it(
    cluster, restart, run_released_agent
):
    holding = Holding(cluster)
    run_released_agent(1)
    holding.open_flows()
    for step in (lambda node: node.plane.migration.begin(), migrate):
        step(restart())
        run_released_agent(3)
        holding.assert_whole()


def test_a_copy_never_replaces_a_later_connection_with_the_same_ports(cluster, restart):
    cluster.publish(pod(1, "a"))
    cluster.leave("a", answer(cluster.connect("a").packet, "R"))
    node = restart(LARGER)
    node.plane.migration.begin()
    cluster.publish(pod(1, "a", state="Draining"), pod(2, "a"))
    assert cluster.connect("a").pod == 2

    node.plane.migration.finish()

    assert cluster.send("a", tcp()).pod == 2


def test_a_flow_with_no_room_in_a_smaller_table_goes_to_the_evicting_one(cluster, restart):
    cluster.publish(pod(1, "a"))
    for port in range(1, 6):
        cluster.connect("a", port=port)

    migrate(restart(replace(SMALL, tcp_flows=2)))

    assert [cluster.send("a", tcp(port=port)).pod for port in range(1, 6)] == [1] * 5


def used_fields(dtype, start=0):
    """By place and type, since a field may be renamed."""
    if dtype is None or dtype.base.names is None:
        return {(start, dtype and (dtype.base.str, dtype.shape))}
    fields = (each for name, each in dtype.base.fields.items() if name not in ("unused", "padding"))
    return set().union(
        *(used_fields(kind, start + offset) for kind, offset in fields), {(start, dtype.itemsize)}
    )


def test_the_pinned_maps_are_laid_out_as_the_last_release_reads_them(restart, root):
    """If this fails, a rollback would misread the state."""
    theirs = Btf((released.checkout() / "node-agent/maglev_agent/bpf/maglev_v3.o").read_bytes())
    shared = theirs.maps().keys() & set(map(name_of, Pins(root).open_maps("maps")))
    assert "flow_lines" in shared
    for name in shared:
        old, new = theirs.maps()[name], layout.MAP_SHAPES[name]
        sized = {"max_entries": SMALL.of_maps()[name]} if name in SMALL.of_maps() else {}
        # Each agent puts its own programs there.
        sized |= {"max_entries": 0} if name == "tc_hook" else {}
        assert dict(old.numbers) | sized == dict(new.numbers) | sized, name
        assert used_fields(old.key) <= used_fields(new.key), name
        assert used_fields(old.value) <= used_fields(new.value), name
    for name in ("outcome", "flow_flag", "frontend_flag", "node_flag", "forwarding", "choice", "liveness"):
        ours = layout.ENUMS[name]
        kept = {
            member: number for member, number in theirs.enums()[name].items() if member != "AGENT_OVERSIZE"
        }
        assert kept.items() <= ours.items(), name
    assert theirs.enums()["outcome"]["AGENT_OVERSIZE"] not in layout.OUTCOMES
