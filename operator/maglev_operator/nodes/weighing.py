"""Keeps the time for a service's slow starts, and feeds the nodes' reports to its `balanceBy` loop."""

import time
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from statistics import median

from maglev.api.backendset import BackendSet
from maglev.api.options import LoadSignal
from maglev.planner import Observations
from maglev.planner.factors import ramp_at, step_seconds
from maglev.planner.feedback import STEP_SECONDS, Feedback, Sample
from maglev.protocol.report import BackendReport
from maglev.protocol.settlement import is_settled
from maglev_operator.nodes.reports import NodeState
from maglev_operator.watch.objects import PublishedSet

# For each backend id, what each node says of it.
Said = Mapping[int, Mapping[str, BackendReport]]


def loads_of(spec: BackendSet, said: Said) -> dict[int, float]:
    """By backend id, for those that have a signal."""
    if spec.balance_by is None:
        return {}
    if spec.balance_by.signal is LoadSignal.CONNECTIONS:
        return {id_: sum(each.open_connections for each in by.values()) for id_, by in said.items()}
    # Several nodes check an outside host.
    heard = {id_: [each.load for each in by.values() if each.load is not None] for id_, by in said.items()}
    return {id_: median(loads) for id_, loads in heard.items() if loads}


class Weighing:
    """One for each service that has `slowStartSeconds` or `balanceBy`."""

    def __init__(self, key: str) -> None:
        self._key = key
        self._feedback = Feedback()
        self._factors: dict[int, float] = {}
        # Each backend's connections at the last step: all so far, and those that were open.
        self._totals: dict[int, int] = {}
        self._open: dict[int, int] = {}
        self._step_at = self._ramp_at = 0.0
        self._steps = self._ramps = False

    @property
    def deadlines(self) -> list[float]:
        due = compress((self._step_at, self._ramp_at), (self._steps, self._ramps))
        return [max(each, time.monotonic()) for each in due]

    def note_published(self, spec: BackendSet) -> None:
        self._steps = spec.balance_by is not None
        self._ramps = bool(spec.slow_start_seconds) and any(backend.ramp_since for backend in spec.backends)

    def add_to(
        self, observed: Observations, published: PublishedSet, said: Said, nodes: Mapping[str, NodeState]
    ) -> Observations:
        spec, ramps = published.spec, {}
        assert spec is not None and observed.now is not None
        if seconds := spec.slow_start_seconds:
            ramps = {
                b.id: ramp_at(observed.now, b.ramp_since, seconds) for b in spec.backends if b.ramp_since
            }
            self._ramp_at = time.monotonic() + step_seconds(seconds) - observed.now % step_seconds(seconds)
        if spec.balance_by is None:
            self._factors = {}
        elif time.monotonic() >= self._step_at:
            self._step_at = time.monotonic() + STEP_SECONDS
            sample = self._sample(spec, said, nodes)
            if self._is_settled(published, nodes):
                self._factors = self._feedback.step(spec, sample)
        return replace(observed, ramps=ramps, factors=self._factors)

    def _sample(self, spec: BackendSet, said: Said, nodes: Mapping[str, NodeState]) -> Sample:
        totals = {id_: sum(each.connections for each in by.values()) for id_, by in said.items()}
        still_open = {id_: sum(each.open_connections for each in by.values()) for id_, by in said.items()}
        started = {id_: max(total - self._totals.get(id_, total), 0) for id_, total in totals.items()}
        ended = {id_: self._open.get(id_, count) + started[id_] - count for id_, count in still_open.items()}
        self._totals, self._open = totals, still_open
        fresh = {
            id_: heard
            for id_, by_node in said.items()
            if (heard := {name: each for name, each in by_node.items() if nodes[name].is_answering})
        }
        return Sample(loads_of(spec, fresh), still_open, started, ended)

    def _is_settled(self, published: PublishedSet, nodes: Mapping[str, NodeState]) -> bool:
        """Each change on top of one whose claims are outstanding makes a flow harder to find."""
        return all(
            state.is_answering and is_settled(state.service(self._key), published.uid, published.generation)
            for state in nodes.values()
            if state.node.ready and not state.node.agentless
        )
