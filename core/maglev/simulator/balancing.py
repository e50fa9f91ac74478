"""Plays the product's own `balanceBy` loop and tables against backends of which some are slow."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from maglev.api.backendset import Backend, BackendSet, BalanceBy, Port
from maglev.api.limits import MAX_BACKENDS_PER_SERVICE
from maglev.api.options import LoadSignal, Protocol
from maglev.api.service import TableSize
from maglev.base.schema import FieldError, SpecModel
from maglev.planner.feedback import STEP_SECONDS, Feedback, Sample
from maglev.simulator.scenario import MAX_CONNECTIONS
from maglev.tables import build_frontends

MAX_SECONDS = 7200


class LoadScenario(SpecModel):
    balance_by: LoadSignal
    table_size: TableSize = 65_537
    backends: int = Field(default=10, ge=1, le=MAX_BACKENDS_PER_SERVICE)
    slow_backends: int = Field(default=3, ge=0)
    # How many times as long a slow backend keeps a connection; with Reported, how much more one costs it.
    slowdown: float = Field(default=2, ge=1, le=1000)
    # Open at any moment, if no backend were slow.
    connections: int = Field(default=100_000, ge=1, le=MAX_CONNECTIONS)
    lifetime: float = Field(default=60, ge=0.001, le=10**9)
    seconds: float = Field(default=600, ge=0, le=MAX_SECONDS)
    seed: int = Field(default=0, ge=0)

    @model_validator(mode="after")
    def _check_slow_backends(self) -> Self:
        if self.slow_backends > self.backends:
            raise FieldError("slowBackends", f"must be at most the number of backends, {self.backends}")
        return self


@dataclass(frozen=True, slots=True)
class Moment:
    seconds: float
    # For each backend, the slow ones first: its load over the mean, and the factor that it had.
    loads: list[float]
    factors: list[float]
    # Whether the loop then published new factors.
    published: bool


def simulate_balancing(scenario: LoadScenario) -> list[Moment]:
    random, feedback = np.random.default_rng(scenario.seed), Feedback()
    backend_set = _backend_set(scenario)
    slowdowns = np.where(np.arange(scenario.backends) < scenario.slow_backends, scenario.slowdown, 1.0)
    counts = scenario.balance_by is LoadSignal.CONNECTIONS
    lifetimes = scenario.lifetime * (slowdowns if counts else np.ones_like(slowdowns))
    staying = np.exp(-STEP_SECONDS / lifetimes)
    per_second = scenario.connections / scenario.lifetime
    shares = _shares(backend_set)
    still_open = random.poisson(per_second * shares * lifetimes)

    moments = []
    for seconds in np.arange(0, scenario.seconds + STEP_SECONDS / 2, STEP_SECONDS).tolist():
        loads = still_open * (1.0 if counts else slowdowns)
        started = random.poisson(per_second * shares * STEP_SECONDS)
        ended = random.poisson(still_open / lifetimes * STEP_SECONDS)
        sample = Sample(*(dict(enumerate(each.tolist(), 1)) for each in (loads, still_open, started, ended)))
        factors = feedback.step(backend_set, sample)
        relative = np.round(loads / (loads.mean() or 1), 4).tolist()
        moments.append(Moment(seconds, relative, [b.factor for b in backend_set.backends], bool(factors)))
        if factors:
            backends = tuple(b.model_copy(update={"factor": factors[b.id]}) for b in backend_set.backends)
            backend_set = backend_set.model_copy(update={"backends": backends})
            shares = _shares(backend_set)
        newly_open = random.poisson(per_second * shares * lifetimes * (1 - staying))
        still_open = random.binomial(still_open, staying) + newly_open
    return moments


def _backend_set(scenario: LoadScenario) -> BackendSet:
    return BackendSet(
        addresses=("203.0.113.1",),
        ports=(Port(port=80, protocol=Protocol.TCP, idle_timeout_seconds=1),),
        backends=tuple(
            Backend(id=id_, addresses=(f"10.0.{id_ >> 8}.{id_ & 255}",), ports=(80,))
            for id_ in range(1, scenario.backends + 1)
        ),
        table_size=scenario.table_size,
        balance_by=BalanceBy(signal=scenario.balance_by),
    )


def _shares(backend_set: BackendSet) -> np.typing.NDArray[np.float64]:
    slots = build_frontends(backend_set)[0].table.slots
    return np.bincount(slots, minlength=len(backend_set.backends)) / len(slots)
