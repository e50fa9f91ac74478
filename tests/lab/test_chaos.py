"""Whatever overlaps, a flow lives as long as its pod. `make soak` runs this for longer, with more seeds."""

import os
import re
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from maglev_agent.dataplane.flows.lines import Lines
from maglev_agent.dataplane.flows.store import FLOW_MAPS
from maglev_operator.nodes.roster import ZONE_LABEL
from tests.lab.harness.awkward import AwkwardClients
from tests.lab.harness.chaos import Chaos
from tests.lab.harness.edits import MixedSessions, nudge_waiting_clients
from tests.lab.harness.herd import Herd
from tests.lab.harness.pod import names
from tests.lab.harness.sessions import Newcomers

SEEDS = [int(seed) for seed in os.environ.get("MAGLEV_CHAOS_SEEDS", "1").split()]
SECONDS = 60 * float(os.environ.get("MAGLEV_CHAOS_MINUTES", "1")) / len(SEEDS)
MOST_CONNECTIONS, MOST_SESSIONS = 400, 200
# The maps that evict are left out: their memory is fixed.
MUST_EMPTY = (*FLOW_MAPS, "claims", "quic_keys", "target_numbers", "vips")
# In the second half of a run. In the first, an agent starts its threads and fills its heap.
MEMORY_GROWTH = 1.1
# Opened at their first use, and kept: one for each family's resets, one for each transport's probes, and one
# to find the pods' devices.
LATE_SOCKETS = Counter(RAW=1, RAWv6=1) + Counter(RAW=1, UDP=1) + Counter(NETLINK=1)


def memory_of(node):
    return int(re.search(r"RssAnon:\s+(\d+)", Path(f"/proc/{node.agent.pid}/status").read_text())[1])


def open_files(node):
    """The kind of each descriptor of the agent, by its number and its target."""
    kinds = {}
    for link in Path(f"/proc/{node.agent.pid}/fd").iterdir():
        with suppress(OSError):
            target = str(link.readlink())
            is_socket = target.startswith("socket:")
            kind = os.getxattr(link, "system.sockprotoname").decode() if is_socket else target
            kinds[link.name, target] = re.sub(r":\[\d+]|\0", "", kind)
    return kinds


def kept_open(node):
    """Counts those kinds but for connections, which come and go even between two of these looks."""
    before = open_files(node)
    inodes = re.findall(r"ino:(\d+)", node.run("ss", "--tcp", "--extended"))
    connections = {f"socket:[{inode}]" for inode in inodes}
    lasting = before.items() & open_files(node).items()
    return Counter(kind for (_, target), kind in lasting if target not in connections)


def count_in(plane, name):
    """An array has all of its keys from the start, so lines are counted by their tags."""
    if name == "flow_lines":
        return np.count_nonzero(Lines(plane.maps[name]).tags)
    return len(plane.maps[name].all_keys())


def entries(lab):
    planes = {node.name: node.data_plane() for node in lab.nodes}
    counts = {(node, name): count_in(plane, name) for node, plane in planes.items() for name in MUST_EMPTY}
    return {place: count for place, count in counts.items() if count}


def turn_over(lab, herd, sessions):
    """Lets go of the flows whose pods are gone, and of some others when there are too many."""
    gone = names(pod for pod in lab.pods if pod.gone)
    over = [held for held in herd.held if held.pod in gone] + herd.held[
        MOST_CONNECTIONS // 2 : -MOST_CONNECTIONS // 2
    ]

    def drop():
        herd.held = [held for held in herd.held if held not in over]
        for held in over:
            held.transport.abort()

    lab.background.call(drop)
    spare = sessions.open[MOST_SESSIONS // 2 : -MOST_SESSIONS // 2]
    sessions.close([session for session in sessions.open if gone & session.pods.keys()] + spare)
    sessions.grow(3)


def assert_whole(chaos, reset, moved):
    faults = [f"{held} at {held.ended_at - chaos.began:.2f} s" if held.error else f"{held}" for held in reset]
    faults += [f"{each} at {[round(at - chaos.began, 2) for at in each.pods.values()]} s" for each in moved]
    assert not faults, f"{len(faults)} flows of living pods: {faults[:10]}"


@pytest.mark.timeout(SECONDS + 300)
@pytest.mark.parametrize("seed", SEEDS)
def test_no_flow_of_a_living_pod_breaks_or_moves_and_nothing_leaks(new_lab, seed):
    lab = new_lab(nodes=4, routed=True)
    for node in lab.nodes:
        node.labels[ZONE_LABEL] = ("east", "west")[node.number % 2]
    service = lab.start().add_service(lab.add_pods(6))
    chaos = Chaos(lab, service, seed)
    lab.cleanup.callback(lambda: print(f"seed {seed}", *chaos.steps, sep="\n") if chaos.steps else None)

    with Herd(lab, service.vips, 200, per_tick=5) as herd, MixedSessions(lab, service.vips, 100) as sessions:
        # A new connection may fail: its pod's node may not know the pod yet.
        with (
            AwkwardClients(lab, service, seed, chaos.began + SECONDS - time.monotonic()) as awkward,
            Newcomers(lab, herd, service.vips, per_second=20, seconds=3) as newcomers,
        ):
            memory, may_stay = memory_of(lab.nodes[0]), kept_open(lab.nodes[0]) + LATE_SOCKETS
            while time.monotonic() < chaos.began + SECONDS:
                if time.monotonic() < chaos.began + SECONDS / 2:
                    memory = memory_of(lab.nodes[0])
                chaos.step()
                nudge_waiting_clients(lab, herd)
                lab.assert_alive()
                assert_whole(
                    chaos, [held for held in herd.of_living_pods() if held.error], sessions.moved_so_far()
                )
                assert not awkward.faults
                turn_over(lab, herd, sessions)
            chaos.end_all_faults()
        assert not awkward.faults
        assert awkward.done.keys() >= {"reused ports", "answers to shared ports", "closed through an outage"}
        service.pods.extend(lab.add_pods(1))
        lab.wait_until(lambda: not lab.kubernetes.is_rotating, "the key's rotation ends")
        lab.sync()
        herd.grow(40)
        assert_whole(chaos, herd.broken(60), sessions.moved())

    lab.remove_service(service)
    lab.sync()
    try:
        lab.wait_until(lambda: not entries(lab) or time.sleep(0.5), "the maps are empty")
    finally:
        assert entries(lab) == {}
    try:
        lab.wait_until(lambda: kept_open(lab.nodes[0]) <= may_stay, "the agent has closed what it opened")
    except AssertionError as error:
        error.add_note(f"still open: {kept_open(lab.nodes[0]) - may_stay}")
        raise
    growth = memory_of(lab.nodes[0]) / memory
    assert growth <= MEMORY_GROWTH
    summary = f"{newcomers.opened} connections opened and {newcomers.failed} not, memory times {growth:.2f}"
    print(f"\nseed {seed}: {len(chaos.steps)} events, {summary}, {dict(awkward.done)}")
    chaos.steps.clear()
