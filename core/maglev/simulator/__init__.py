"""Plays backend changes and node failures against the product's own tables, horizon and hand-off rules."""

from collections import deque
from collections.abc import Callable
from enum import IntEnum, auto
from statistics import fmean, median

import numpy as np

from maglev.simulator.cluster import Cluster
from maglev.simulator.connections import Connections
from maglev.simulator.scenario import Result, Scenario
from maglev.simulator.workload import SteadyLoad, Trace, Workload
from maglev.tables.handoff import NOBODY
from maglev.tables.movement import movement_between

__all__ = ["Result", "Scenario", "Trace", "simulate"]

# A failed node is back, with no state, before Kubernetes has noticed: only the fallback rule covers for it.
OUTAGE_SECONDS = 30
# Between other events, connections open and close at this many evenly spaced moments.
_TICKS = 20


class _Event(IntEnum):
    TICK = auto()
    CHANGE = auto()
    NODE_FAILS = auto()
    NODE_RETURNS = auto()


def simulate(
    scenario: Scenario, trace: Trace | None = None, on_progress: Callable[[float], object] | None = None
) -> Result:
    """Takes its connections from `trace` if there is one. Raises Refused if the planner would."""
    # Separate streams give every algorithm the same events.
    timing, backends, nodes, load, choices = np.random.default_rng(scenario.seed).spawn(5)
    cluster = Cluster(scenario, backends)
    workload = trace or SteadyLoad(scenario.connections, scenario.lifetime, load)
    run = _Run(cluster, Connections(scenario, cluster, choices), workload, nodes)
    events = _schedule(scenario, timing)
    for done, (now, event) in enumerate(events, 1):
        run.advance_to(now)
        run.apply(event, now)
        if on_progress:
            on_progress(done / len(events))
    return run.result()


def _schedule(scenario: Scenario, random: np.random.Generator) -> list[tuple[float, _Event]]:
    failures = random.uniform(0, scenario.seconds, scenario.ingress_failures)
    moments = {
        _Event.TICK: np.unique(np.linspace(0, scenario.seconds, _TICKS + 1)),
        _Event.CHANGE: random.uniform(0, scenario.seconds, scenario.changes),
        _Event.NODE_FAILS: failures,
        _Event.NODE_RETURNS: failures[failures + OUTAGE_SECONDS < scenario.seconds] + OUTAGE_SECONDS,
    }
    return sorted((float(moment), event) for event, times in moments.items() for moment in times)


class _Run:
    def __init__(
        self, cluster: Cluster, connections: Connections, workload: Workload, random: np.random.Generator
    ) -> None:
        self._cluster = cluster
        self._connections = connections
        self._workload = workload
        self._random = random
        self._now = -1.0
        # Nodes that are down, each with the time of its return.
        self._outages: deque[tuple[float, int]] = deque()
        # Rows of duration, tracked share and oversubscription.
        self._samples: list[tuple[float, float, float]] = []
        self._moved: list[float] = []
        self._least: list[float] = []

    def advance_to(self, now: float) -> None:
        connections = self._connections
        connections.close_until(now)
        hashes, ends = self._workload.arrivals(self._now, now, len(connections.open))
        connections.start(hashes, ends)
        self._sample(now - self._now)
        # A recorded connection may have come and gone since the last event.
        if (ends < now).any():
            connections.close_until(now)
        self._now = now

    def apply(self, event: _Event, now: float) -> None:
        cluster, former = self._cluster, self._cluster.table
        if event is _Event.CHANGE:
            if (failed := cluster.change()) is not None:
                self._connections.lose_backend(failed)
            movement = movement_between(former.owner, cluster.table.owner, len(cluster.node_of))
            self._moved.append(movement.moved)
            self._least.append(movement.least)
        elif event is _Event.NODE_FAILS:
            if cluster.is_up.sum() == 1:
                self._end_outage()
            node = int(self._random.choice(np.flatnonzero(cluster.is_up)))
            cluster.is_up[node] = False
            self._outages.append((now + OUTAGE_SECONDS, node))
            self._connections.lose_node(node)
        elif self._outages and self._outages[0][0] <= now:
            self._end_outage()
        else:
            return
        self._connections.send_packets(former)

    def result(self) -> Result:
        connections, samples = self._connections, np.array(self._samples or [(1, 0, 1)])
        _, tracked, oversubscription = np.average(samples, axis=0, weights=samples[:, 0])
        return Result(
            connections=connections.started,
            broken=connections.broken,
            lost_with_backend=connections.lost,
            delayed=connections.delayed,
            tracked_share=round(float(tracked), 5),
            max_oversubscription=round(float(oversubscription), 5),
            moved_per_change=round(fmean(self._moved or [0]), 6),
            least_per_change=round(fmean(self._least or [0]), 6),
            build_ms=round(median(self._cluster.build_seconds) * 1000, 2),
        )

    def _end_outage(self) -> None:
        self._cluster.is_up[self._outages.popleft()[1]] = True

    def _sample(self, seconds: float) -> None:
        cluster, connections = self._cluster, self._connections.open
        if count := len(connections):
            serving = np.count_nonzero(cluster.is_up[cluster.node_of[cluster.active]])
            busiest = np.bincount(connections["backend"]).max()
            tracked = np.count_nonzero(connections["tracked_at"] != NOBODY)
            self._samples.append((seconds, float(tracked / count), float(busiest * serving / count)))
