"""The flow table is exact, however full its buckets are and however many CPUs write."""

import os
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scapy.layers.inet import UDP

from maglev.api.backendset import Port
from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C
from maglev_agent.dataplane.flows.store import FLOW_TABLES
from maglev_agent.offline import SMALL
from tests.dataplane.cluster import Cluster, pod
from tests.dataplane.packets import CLIENTS, VIPS, answer, frame, ip, tcp, udp
from tests.dataplane.paths import GENERAL, only
from tests.dataplane.races import on_two_cpus

# One client port to all of these shares one bucket.
DIALLED = range(1000, 1000 + C.LINE_WAYS + 4)
RANGES = tuple(
    Port(port=DIALLED[0], end_port=DIALLED[-1], protocol=protocol, idle_timeout_seconds=300)
    for protocol in ("TCP", "UDP")
)


def spilled(cluster):
    return sum(len(batch.keys) for batch in cluster["a"].plane.flows.batches() if batch.are_spilled)


def marked_buckets(cluster):
    lines = cluster["a"].plane.maps["flow_lines"].view(np.dtype(np.uint8))
    plan = np.frombuffer(lines, layout.LINE_PLAN, 1)[0]
    marks = lines[plan["first_mark"] * layout.LINE.itemsize :].view("<u2")[: plan["buckets"]]
    return np.count_nonzero(marks)


def assert_counts_are_right(cluster):
    plane = cluster["a"].plane
    counted = plane.maps["flow_lines"].view(np.dtype("<u4")).reshape(-1, 16)[C.LINE_COUNTS, : C.FLOW_TABLES]
    present = np.zeros(C.FLOW_TABLES, int)
    for table, keys, _ in plane.flows.lines.batches():
        present[table] += len(keys)
    assert counted.tolist() == present.tolist()
    assert np.count_nonzero(plane.flows.lines.tags) == present.sum()


def test_flows_beyond_a_full_bucket_spill_and_work_through_sweeps(cluster, family):
    cluster.publish(pod(1, "a"), ports=RANGES)
    received = [cluster.send("a", udp(family, dport=dialled)).packet for dialled in DIALLED]

    for _ in range(3):
        cluster.sweep("a")

    assert [bytes(cluster.leave("a", answer(each))) for each in received] == [
        bytes(answer(udp(family, dport=dialled))) for dialled in DIALLED
    ]
    assert {cluster.send("a", udp(family, dport=dialled)).pod for dialled in DIALLED} == {1}
    assert (cluster.entries("a", "udp_flows"), spilled(cluster)) == (len(DIALLED), 4)
    assert cluster["a"].plane.counters()["event_flow_started"] == len(DIALLED)


@only(GENERAL)
def test_a_mark_goes_once_its_flows_have(cluster):
    cluster.publish(pod(1, "a"), ports=RANGES)
    for dialled in DIALLED:
        cluster.send("a", udp(0, dport=dialled))
    assert marked_buckets(cluster) == 1

    cluster.age("a", "udp", 301)
    cluster.sweep("a")
    cluster.sweep("a")

    assert (marked_buckets(cluster), cluster.entries("a", "udp_replies")) == (0, 0)
    assert_counts_are_right(cluster)


@only(GENERAL)
def test_a_sweep_that_is_cut_short_hides_no_flow(cluster):
    cluster.publish(pod(1, "a"), ports=RANGES)
    last = [cluster.send("a", udp(0, dport=dialled)).packet for dialled in DIALLED][-1]
    cluster.sweep("a")

    for _ in range(2):
        cluster["a"].plane.flows.lines.begin_marking()
        assert cluster.leave("a", answer(last)).src == VIPS[0]


@only(GENERAL)
def test_a_remapped_flow_keeps_the_marks_of_both_its_ports(cluster):
    cluster.publish(pod(1, "a"))
    cluster.publish(pod(1, "a"), name="second", addresses=("203.0.113.11",))
    cluster.connect("a")
    remapped = cluster.connect("a", vip="203.0.113.11").packet

    cluster.sweep("a")

    assert cluster.leave("a", answer(remapped)).src == "203.0.113.11"
    assert cluster.send("a", tcp(vip="203.0.113.11")).packet.sport == remapped.sport != 40000


@pytest.mark.parametrize("seed", [1, 2])
def test_a_crowded_table_holds_just_the_flows_that_it_was_given(seed):
    """Lines are freed and taken again, with few enough buckets that some overflow."""
    cluster = Cluster(capacities=replace(SMALL, tcp_flows=1, udp_flows=2000))
    cluster.publish(pod(1, "a"))
    chance, programs = random.Random(seed), cluster["a"].plane.programs
    request, held, most_spilled = frame(udp()), set(), 0
    reply = frame(ip(pod(1, "a").addresses[0], CLIENTS[0]) / UDP(sport=8080))

    def is_translated(port):
        data = reply[:36] + port.to_bytes(2) + reply[38:]
        return programs["maglev_egress"].run(data).frame != data

    for _ in range(4):
        for port in chance.sample(sorted(set(range(1, 4000)) - held), 1990 - len(held)):
            programs["maglev_xdp"].run(request[:34] + port.to_bytes(2) + request[36:])
            held.add(port)
        most_spilled = max(most_spilled, spilled(cluster))
        for batch in list(cluster["a"].plane.flows.batches()):
            commands = np.zeros(len(batch.keys), layout.COMMAND)
            commands["kind"], commands["flow"], commands["record"] = C.COMMAND_FORGET, batch.keys, batch.flows
            commands = commands[[chance.random() < 0.5 for _ in commands]]
            cluster["a"].plane.execute(commands)
            held -= set(commands["flow"]["client_port"].tolist())
        cluster.sweep("a")

        assert {port for port in range(1, 4000) if is_translated(port)} == held
        assert cluster.entries("a", "udp_flows") == len(held)
        assert_counts_are_right(cluster)
    assert most_spilled > 0


def test_cpus_that_start_and_end_flows_in_the_same_buckets_lose_none():
    cluster = Cluster(capacities=replace(SMALL, tcp_flows=1, udp_flows=2000))
    cluster.publish(pod(1, "a"))
    plane, request = cluster["a"].plane, frame(udp())
    cpus = sorted(os.sched_getaffinity(0))

    def churn(number):
        os.sched_setaffinity(0, {cpus[number % len(cpus)]})
        ports = range(1 + number, 1200, 2)
        for _ in range(10):
            for batch in list(plane.flows.batches()):
                own = batch.keys["client_port"] % 2 != number
                commands = np.zeros(np.count_nonzero(own), layout.COMMAND)
                commands["kind"], commands["flow"] = C.COMMAND_FORGET, batch.keys[own]
                commands["record"] = batch.flows[own]
                plane.execute(commands)
            for port in ports:
                plane.programs["maglev_xdp"].run(request[:34] + port.to_bytes(2) + request[36:])

    with ThreadPoolExecutor(2) as threads:
        list(threads.map(churn, (0, 1)))

    held = [port for batch in plane.flows.batches() for port in batch.keys["client_port"].tolist()]
    assert sorted(held) == list(range(1, 1200))
    assert_counts_are_right(cluster)


def test_a_cpu_that_is_late_to_remove_a_flow_spares_the_next_in_its_line():
    """One CPU keeps adding and removing a flow. The other removes it too, and gives its line to another."""
    cluster = Cluster()
    cluster.publish(pod(1, "a"), ports=RANGES)
    cluster.send("a", udp(dport=DIALLED[0]))
    plane, until = cluster["a"].plane, time.monotonic() + 2
    [batch] = plane.flows.batches()
    add, remove, shared, own = C.COMMAND_COPY_LASTING, C.COMMAND_FORGET, DIALLED[0], DIALLED[1]

    def commands(*steps):
        listed = np.zeros(len(steps), layout.COMMAND)
        listed["flow"], listed["record"] = batch.keys, batch.flows
        listed["kind"], listed["flow"]["server_port"] = zip(*steps, strict=True)
        listed["record"]["pod_port"] = listed["flow"]["server_port"]
        return listed

    def keep_removing():
        removals = commands(*[(add, shared), (remove, shared)] * 2000)
        # It is late only when an interrupt holds it up.
        signal.signal(signal.SIGALRM, lambda *_: None)
        signal.setitimer(signal.ITIMER_REAL, 30e-6, 30e-6)
        while time.monotonic() < until:
            plane.execute(removals)
        signal.setitimer(signal.ITIMER_REAL, 0)

    def count_losses():
        take_line, give_back = commands((remove, shared), (add, own)), commands((remove, own))
        lost = 0
        while time.monotonic() < until:
            plane.execute(take_line)
            lost += not plane.explain(give_back["flow"][0])["is_held"]
            plane.execute(give_back)
        return lost

    assert on_two_cpus(keep_removing, count_losses)[1] == 0
    assert_counts_are_right(cluster)


def test_each_table_has_the_size_that_was_asked_for():
    sizes = {"tcp_flows": 1001, "udp_flows": 7, "half_open_flows": 301}
    flows = Cluster(capacities=replace(SMALL, **sizes))["a"].plane.flows

    assert [flows.capacity(table) for table in FLOW_TABLES] == [301, 1001, 301, 7]
