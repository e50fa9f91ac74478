"""The loop of `balanceBy`, from backends' loads to their factors. The operator and the simulator run it."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from statistics import fmean, median

import numpy as np

from maglev.api.backendset import BackendSet
from maglev.api.limits import MAX_FACTOR, MIN_FACTOR
from maglev.api.options import LoadSignal
from maglev.tables.shares import WORKING, Columns, flatten, form_cohorts

STEP_SECONDS = 5.0
# A step corrects this part of an error, and HASTE more of what chance cannot explain, within the bounds.
GAIN, HASTE = 0.1, 0.2
LEAST_STEP, LARGEST_STEP = 0.8, 1.25
WORTH_PUBLISHING = 0.05
# A reported load this many times the median, or this small a part of it, is not believed.
ABSURD_RATIO = 100
# A correction begins when the smoothed error passes chance by this, and lasts until it is negligible.
TOLERANCE, NEGLIGIBLE = 0.04, 0.02
# The part that the newest value has in a smoothed one.
SMOOTHING = 0.1


@dataclass(frozen=True, slots=True)
class Sample:
    """By backend id."""

    # For those that have a signal.
    loads: Mapping[int, float]
    open_connections: Mapping[int, int]
    # The connections that began, and that ended, in the last step.
    started: Mapping[int, int]
    ended: Mapping[int, int]


@dataclass(slots=True)
class _Course:
    """An error is the logarithm of a backend's load over the median."""

    published: float
    wanted: float
    # The mean of the factors under which its open connections began.
    felt: float
    error: float | None = None
    smoothed_error: float = 0.0
    # The sign of the error that is being corrected, or 0.
    correcting: float = 0.0

    def judge(self, error: float, chance: float) -> None:
        self.error = error
        threshold = TOLERANCE + chance
        # Bounded, so that a reading or two from a stalled pod or node begin no correction.
        self.smoothed_error += SMOOTHING * min(
            max(error - self.smoothed_error, -3 * threshold), 3 * threshold
        )
        if abs(self.smoothed_error) > threshold:
            self.correcting = math.copysign(1, self.smoothed_error)
        elif self.smoothed_error * self.correcting < NEGLIGIBLE:
            self.correcting = 0
        if self.correcting:
            beyond_doubt = math.copysign(max(abs(error) - chance, 0), error)
            step = math.exp(-GAIN * error - HASTE * beyond_doubt)
            self.wanted *= min(max(step, LEAST_STEP), LARGEST_STEP)


class Feedback:
    """One for each service. All that must outlast it is in the backend set."""

    def __init__(self) -> None:
        self._courses: dict[int, _Course] = {}
        # By cohort: how far the error of a reported load moves from one step to the next.
        self._jitter: dict[str, float] = {}

    def step(self, backend_set: BackendSet, sample: Sample) -> dict[int, float]:
        """The factors to publish, by backend id; empty while those of the set will do."""
        # Factors steer only new connections. With none, they would run to their limits to no effect.
        started, still_open = sum(sample.started.values()), sum(sample.open_connections.values())
        if not started or backend_set.balance_by is None:
            return {}
        self._follow(backend_set, sample)
        lasting = _lasting(still_open, sum(sample.ended.values()))
        is_counted = backend_set.balance_by.signal is LoadSignal.CONNECTIONS
        # One in its slow start is meant to have less.
        judged = {b.id for b in backend_set.backends if b.id in sample.loads and b.ramp == 1}
        factors: dict[int, float] = {}
        for cohort, shares in _cohorts(backend_set):
            loads = {id_: sample.loads[id_] for id_ in shares if id_ in judged}
            loads = (
                {id_: (count + 1) / shares[id_] for id_, count in loads.items()}
                if is_counted
                else _credible(loads)
            )
            # What the loads will be once the connections have turned over. Correcting more would overshoot.
            courses = {id_: self._courses[id_] for id_ in loads}
            errors = _errors({id_: loads[id_] * each.published / each.felt for id_, each in courses.items()})
            jitter = 0.0 if is_counted else self._measure_jitter(cohort, errors)
            connections = still_open + (0 if is_counted else started)
            for id_, course in courses.items():
                counting = _smoothed((connections * shares[id_] * course.felt + 1) ** -0.5, lasting)
                noise = max(counting, _smoothed(jitter / math.sqrt(course.felt), 0))
                course.judge(errors[id_], chance=noise * _rare_among(len(courses)))
            factors |= self._trade(courses, shares)
        moved = (abs(factor / self._courses[id_].published - 1) for id_, factor in factors.items())
        return factors if max(moved, default=0) >= WORTH_PUBLISHING else {}

    def _follow(self, backend_set: BackendSet, sample: Sample) -> None:
        before, self._courses = self._courses, {}
        for backend in backend_set.backends:
            factor = backend.factor
            course = self._courses[backend.id] = before.get(backend.id) or _Course(factor, factor, factor)
            if factor != course.published:
                course.published = course.wanted = factor
            lasting = _lasting(sample.open_connections.get(backend.id, 0), sample.ended.get(backend.id, 0))
            course.felt += (1 - lasting) * (factor - course.felt)

    def _measure_jitter(self, cohort: str, errors: Mapping[int, float]) -> float:
        """The standard deviation of what is new in each report."""
        last = {id_: self._courses[id_].error for id_ in errors}
        moves = [abs(errors[id_] - error) for id_, error in last.items() if error is not None]
        if not moves:
            return math.inf
        usual = self._jitter.get(cohort, median(moves))
        # The bound keeps one backend's leaps from hiding the others' errors.
        seen = fmean(min(move, 3 * usual + NEGLIGIBLE) for move in moves)
        self._jitter[cohort] = usual + SMOOTHING * (seen - usual)
        return self._jitter[cohort] * math.sqrt(math.pi) / 2

    def _trade(self, judged: Mapping[int, _Course], shares: Mapping[int, float]) -> dict[int, float]:
        """Those that were judged trade among themselves, so the others keep their shares."""
        if not any(course.correcting for course in judged.values()):
            for course in judged.values():
                course.wanted = course.published
            return {}
        total = sum(shares[id_] * course.published for id_, course in judged.items())
        traded = _fit({id_: course.wanted for id_, course in judged.items()}, shares, total)
        for id_, factor in traded.items():
            judged[id_].wanted = factor
        # With a mean of 1, a newcomer gets a fair share, and the largest factor is a bound on any share.
        factors = {id_: self._courses[id_].published for id_ in shares} | traded
        return {id_: round(factor, 3) for id_, factor in _fit(factors, shares, sum(shares.values())).items()}


def _cohorts(backend_set: BackendSet) -> Iterator[tuple[str, dict[int, float]]]:
    """Backends that are compared, with the shares that the spec gives them. Each is in one cohort only."""
    backends = Columns.of(backend_set.backends).unscaled()
    cohorts = form_cohorts(backend_set.groups, backends, WORKING)
    weights, seen = flatten(cohorts, len(backends.ids)), set[int]()
    total = sum(weights)
    for cohort in cohorts:
        yield cohort.name, {backends.ids[at]: weights[at] / total for at in cohort.members if at not in seen}
        seen.update(cohort.members)


def _lasting(still_open: int, ended: int) -> float:
    """The part of the connections that is still there a step later."""
    return math.exp(-max(ended, 0) / max(still_open, 1))


def _errors(loads: Mapping[int, float]) -> dict[int, float]:
    """Against the median, which one liar cannot move as it could the mean."""
    logarithms = {id_: math.log(load) for id_, load in loads.items() if 0 < load < math.inf}
    middle = median(logarithms.values() or [0])
    return {id_: each - middle for id_, each in logarithms.items()}


def _credible(loads: Mapping[int, float]) -> dict[int, float]:
    return {id_: loads[id_] for id_, error in _errors(loads).items() if abs(error) < math.log(ABSURD_RATIO)}


def _smoothed(deviation: float, correlation: float) -> float:
    """The standard deviation of a series after smoothing, given the correlation of its neighbours."""
    kept = correlation * (1 - SMOOTHING)
    return deviation * math.sqrt(SMOOTHING / (2 - SMOOTHING) * (1 + kept) / (1 - kept))


def _rare_among(count: int) -> float:
    """The number of standard deviations that the largest of so many normal values seldom reaches."""
    return math.sqrt(2 * math.log(count * 300))


def _fit(factors: Mapping[int, float], shares: Mapping[int, float], total: float) -> dict[int, float]:
    """Scales all alike, each within the limits, until their weighted sum is `total`."""
    values, weights = np.array(list(factors.values())), np.array([shares[id_] for id_ in factors])
    for _ in range(50):
        values = np.clip(values * total / (values @ weights), MIN_FACTOR, MAX_FACTOR)
        if math.isclose(values @ weights, total, rel_tol=1e-5):
            break
    return dict(zip(factors, values.tolist(), strict=True))
