"""What scales a backend's weight: the ramp of its slow start, and the factor that its load has earned it."""

from maglev.api.backendset import Backend, BackendState
from maglev.api.service import ServiceSpec
from maglev.planner.inputs import Observations

FIRST_RAMP = 0.1


def step_seconds(slow_start_seconds: int) -> float:
    """Ramps rise at multiples of this on the clock, so that one write serves all of a rollout's pods."""
    return max(slow_start_seconds * FIRST_RAMP, 1.0)


def ramp_at(now: float, since: int, slow_start_seconds: int) -> float:
    stepped_at = now - now % step_seconds(slow_start_seconds)
    return round(min(FIRST_RAMP + max(stepped_at - since, 0) / slow_start_seconds, 1.0), 2)


def scaled(backend: Backend, before: Backend | None, spec: ServiceSpec, observed: Observations) -> Backend:
    factor, ramp, since = 1.0, 1.0, None
    if spec.balance_by and before:
        factor = observed.factors.get(backend.id, before.factor)
    # Pods that start together have equal ramps, and so equal shares.
    if spec.slow_start_seconds and observed.now is not None and backend.state is BackendState.ACTIVE:
        if before is None or before.state is not BackendState.ACTIVE:
            ramp, since = FIRST_RAMP, int(observed.now)
        else:
            ramp, since = observed.ramps.get(backend.id, before.ramp), before.ramp_since
    values = {"factor": factor, "ramp": ramp, "ramp_since": since if ramp < 1 else None}
    is_same = all(getattr(backend, name) == value for name, value in values.items())
    return backend if is_same else backend.model_copy(update=values)
