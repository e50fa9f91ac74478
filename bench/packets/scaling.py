"""How the data plane grows: with cores, and in memory with flows."""

import os
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from bench.packets import ours
from bench.packets.cases import Leg
from bench.packets.driver import Driver
from maglev_agent.bpf.objects import Map
from maglev_agent.offline import OfflineNode


def two_cores_against_one(
    driver: Driver, legs: list[Leg], cpus: list[int], packets: int, rounds: int
) -> float:
    """Packets a second through all the legs. At any moment, each core has flows of its own."""

    def nanoseconds(threads: ThreadPoolExecutor, leg: Leg, cores: int) -> float:
        def run_on(core: int) -> float:
            os.sched_setaffinity(0, {cpus[core]})
            subject = replace(leg.subject, turn=core * leg.traffic.sources // 2)
            # Long enough that the two overlap for nearly all of it.
            return driver.run(subject, leg.traffic, 4 * packets)

        driver.select(leg.subject, leg.traffic)
        return 1 / sum(1 / each for each in threads.map(run_on, range(cores)))

    with ThreadPoolExecutor(2) as threads:
        # A host's speed drifts, so each round's times are compared with each other.
        times = [
            np.sum([[nanoseconds(threads, leg, cores) for cores in (1, 2)] for leg in legs], axis=0)
            for _ in range(rounds)
        ]
    return round(float(np.median([one / two for one, two in times])), 2)


def _memory_of(target: Map) -> int:
    """Exact from Linux 6.4 on."""
    found = re.search(r"memlock:\s+(\d+)", Path(f"/proc/self/fdinfo/{target.fd}").read_text())
    assert found
    return int(found[1])


def memory(full_holder: OfflineNode) -> dict[str, float]:
    """A flow's share is of whole maps, with their empty places and the lines that are kept for UDP."""
    empty, maps = ours.holder(), full_holder.plane.maps
    at_rest = sum(map(_memory_of, empty.plane.maps.values())) + empty.services.frontends.arena.size
    held = sum(len(batch.keys) for batch in full_holder.plane.flows.batches() if batch.table == "tcp")
    for_tcp = sum(_memory_of(maps[name]) for name in ("flow_lines", "tcp_flows", "tcp_replies"))
    return {
        "maps_mib_with_no_flow": round(at_rest / 2**20),
        "held_flows": held,
        "bytes_per_held_flow": round(for_tcp / held),
        "bytes_per_tracking_entry": round(_memory_of(maps["tracking"]) / empty.services.tracking.capacity),
    }
