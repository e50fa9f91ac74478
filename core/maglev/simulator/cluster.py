"""The simulated backends and nodes, and the product's table for them."""

import time
from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from maglev.api.backendset import Backend, BackendSet, BackendState, Port
from maglev.api.limits import MAX_BACKEND_ID
from maglev.api.options import Protocol
from maglev.planner.anchors import with_anchors
from maglev.planner.checks import check_limits
from maglev.simulator.scenario import Scenario
from maglev.tables import build_frontends, handoff
from maglev.tables.frontend import Frontend
from maglev.tables.handoff import Integers


@dataclass(frozen=True, slots=True, eq=False)
class NumberedTable:
    """A table in the simulator's own numbers for backends. It is a `handoff.Placement`."""

    owner: Integers
    node: Integers
    unsafe: NDArray[np.bool_]
    rotation: Integers | None
    # For each backend number.
    node_of: Integers
    spare_of: Integers

    def node_at(self, flows: Integers, slots: Integers) -> Integers:
        return self.node[slots]

    def spare_node_at(self, flows: Integers, slots: Integers) -> Integers:
        return self.node_of[self.spare_of[self.owner[slots]]]

    def usable_owner(self, slots: Integers, is_up: NDArray[np.bool_]) -> Integers:
        """The backend that a node picks for each slot: the first in its fallback order whose node is up."""
        owners = self.owner[slots]
        if is_up.all():
            return owners
        chosen, stuck = owners.copy(), np.flatnonzero(~is_up[self.node[slots]])
        for attempt in range(1, handoff.FALLBACK_TRIES + 2):
            if attempt <= handoff.FALLBACK_TRIES:
                stand_ins = self.owner[handoff.fallback_slot(slots[stuck], attempt, len(self.owner))]
            else:
                stand_ins = self.spare_of[owners[stuck]]
            usable = is_up[self.node_of[stand_ins]]
            chosen[stuck[usable]], stuck = stand_ins[usable], stuck[~usable]
        return chosen


class Cluster:
    def __init__(self, scenario: Scenario, random: np.random.Generator) -> None:
        """Raises Refused for a service that the planner would refuse."""
        self._scenario = scenario
        self._random = random
        self._next_id = int(random.integers(1, MAX_BACKEND_ID // 2))
        count = scenario.backends + scenario.horizon
        # One more, for a newcomer that joins before the only backend fails.
        self.node_of = np.arange(count + 1) % scenario.nodes
        self.is_up = np.ones(scenario.nodes, np.bool_)
        self.active = list(range(scenario.backends))
        self.build_seconds: list[float] = []
        self._horizon = deque(range(scenario.backends, count))
        self._backends = {number: self._new_backend(number) for number in range(count)}
        for number in self._horizon:
            self._set_state(number, BackendState.WARMING)
        self._backend_set = BackendSet(
            addresses=("203.0.113.10",),
            ports=(Port(port=80, protocol=Protocol.TCP, idle_timeout_seconds=1),),
            backends=tuple(self._backends.values()),
            algorithm=scenario.algorithm,
            table_size=scenario.table_size,
        )
        check_limits(self._backend_set)
        self.table = self._publish()

    def change(self) -> int | None:
        """By turns, a backend fails and another joins. Returns the one that failed."""
        failed = None
        if len(self.active) < max(2, self._scenario.backends):
            self._join()
        else:
            failed = self.active.pop(self._random.integers(len(self.active)))
            if self._scenario.horizon:
                self._set_state(failed, BackendState.DOWN)
                self._horizon.append(failed)
            else:
                del self._backends[failed]
        self.table = self._publish()
        return failed

    def _join(self) -> None:
        if self._horizon:
            number = self._horizon.popleft()
            self._set_state(number, BackendState.ACTIVE)
        else:
            number = min(set(range(len(self.node_of))) - self._backends.keys())
            self._backends[number] = self._new_backend(number)
        self.active.append(number)

    def _new_backend(self, number: int) -> Backend:
        self._next_id += 1
        return Backend(id=self._next_id, addresses=(f"10.0.{number >> 8}.{number & 255}",), ports=(80,))

    def _set_state(self, number: int, state: BackendState) -> None:
        self._backends[number] = self._backends[number].model_copy(update={"state": state})

    def _publish(self) -> NumberedTable:
        # Ids only grow, so the order of insertion is the order of ids, and of the frontend's targets.
        changed = self._backend_set.model_copy(update={"backends": tuple(self._backends.values())})
        self._backend_set = with_anchors(changed, changed.anchors)
        started = time.thread_time()
        (frontend,) = build_frontends(self._backend_set)
        self.build_seconds.append(time.thread_time() - started)
        return self._numbered(frontend, np.array(list(self._backends)))

    def _numbered(self, frontend: Frontend, numbers: Integers) -> NumberedTable:
        table = frontend.table
        has_slots = np.bincount(table.slots, minlength=len(numbers)) > 0
        spare_of = np.arange(len(self.node_of))
        spare_of[numbers] = numbers[handoff.spares(self.node_of[numbers], has_slots)]
        return NumberedTable(
            owner=numbers.take(table.slots),
            node=self.node_of[numbers].take(table.slots),
            unsafe=np.zeros(len(table.slots), np.bool_) if table.unsafe is None else table.unsafe,
            rotation=None if table.rotation is None else numbers[table.rotation],
            node_of=self.node_of,
            spare_of=spare_of,
        )
