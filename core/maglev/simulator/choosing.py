"""The algorithms that choose when a flow starts, at each node alone, as in bpf/ingress/algorithms.h."""

import numpy as np

from maglev.api.options import Algorithm
from maglev.simulator.cluster import NumberedTable
from maglev.tables.handoff import Integers

# LeastConnections decides for a batch of flows at a time. This many loads for each flow keeps them fresh.
_LOADS_PER_FLOW = 8
_MOST_BATCHES = 2_000


class Chooser:
    def __init__(self, algorithm: Algorithm, nodes: int, random: np.random.Generator) -> None:
        self._algorithm = algorithm
        self._random = random
        self._turns = np.zeros(nodes, np.int64)

    def choose(
        self, table: NumberedTable, ingress: Integers, tracked_at: Integers, tracked_to: Integers
    ) -> Integers:
        """A backend for each new flow. The last two arguments are the open flows' tracking entries."""
        if table.rotation is not None:
            return self._take_turns(table.rotation, ingress)
        one, other = self._random.choice(table.owner, (2, len(ingress)))
        if self._algorithm is Algorithm.LEAST_CONNECTIONS:
            backends = len(table.node_of)
            loads = np.bincount(
                tracked_at.astype(np.int64) * backends + tracked_to, minlength=len(self._turns) * backends
            )
            return _less_loaded(loads, ingress * backends + one, ingress * backends + other) % backends
        return np.asarray(one)

    def _take_turns(self, rotation: Integers, ingress: Integers) -> Integers:
        order = np.argsort(ingress, kind="stable")
        counts = np.bincount(ingress, minlength=len(self._turns))
        turns = np.empty_like(order)
        turns[order] = np.arange(len(order)) + np.repeat(self._turns - (np.cumsum(counts) - counts), counts)
        self._turns += counts
        return rotation[turns % len(rotation)]


def _less_loaded(loads: Integers, one: Integers, other: Integers) -> Integers:
    chosen = np.empty_like(one)
    size = max(1, len(loads) // _LOADS_PER_FLOW, len(one) // _MOST_BATCHES)
    for start in range(0, len(one), size):
        batch = slice(start, start + size)
        chosen[batch] = np.where(loads[other[batch]] < loads[one[batch]], other[batch], one[batch])
        np.add.at(loads, chosen[batch], 1)
    return chosen
