"""Slow start, and the loop of `balanceBy`."""

import math

import numpy as np
import pytest

from maglev.api.backendset import BalanceBy, Group
from maglev.api.options import Algorithm, LoadSignal
from maglev.planner import Observations
from maglev.planner.factors import ramp_at
from maglev.planner.feedback import Feedback, Sample
from maglev.protocol.features import SET_FEATURES, features_used
from maglev.simulator.balancing import LoadScenario, simulate_balancing
from maglev.tables import build_frontends
from tests.unit.core.objects import (
    NOT_READY,
    backend,
    backend_set,
    endpoint,
    endpoint_slice,
    ids,
    plan,
    shares,
)

SLOW_START = {"slowStartSeconds": 60}
BY_CONNECTIONS = {"balanceBy": {"signal": "Connections"}}
REPORTED = BalanceBy(signal="Reported", header="X-Load")


def test_a_pod_that_becomes_active_starts_at_a_tenth_and_ends_with_no_trace():
    before = plan([endpoint_slice(1, endpoint(2, NOT_READY))], SLOW_START)
    pods = [endpoint_slice(1, 2)]
    begun = plan(pods, SLOW_START, after=before, observed=Observations(now=1000))
    (new,) = ids(begun, 2)
    half = plan(pods, SLOW_START, after=begun, observed=Observations(now=1030, ramps={new: 0.5}))
    done = plan(pods, SLOW_START, after=half, observed=Observations(now=1060, ramps={new: 1}))

    assert [shares(each)[2] for each in (begun, half, done)] == [0.091, 0.333, 0.5]
    assert {each.ramp_since for each in half.backend_set.backends} == {None, 1000}
    assert done.backend_set == plan(pods, SLOW_START).backend_set


def test_pods_that_start_together_have_equal_shares():
    begun = plan([endpoint_slice(1, 2, 3, 4)], SLOW_START, observed=Observations(now=1000))
    assert set(shares(begun).values()) == {0.25}


@pytest.mark.parametrize("seconds", [1, 7, 60, 3600])
def test_a_ramp_rises_from_a_tenth_in_few_steps_within_its_time(seconds):
    for since in range(10**9, 10**9 + 7):
        ramps = [ramp_at(since + late, since, seconds) for late in np.linspace(-5, seconds, 400)]
        assert ramps == sorted(ramps) and (ramps[0], ramps[-1]) == (0.1, 1) and len(set(ramps)) <= 11


@pytest.mark.parametrize("spec", [SLOW_START, BY_CONNECTIONS])
def test_old_agents_hold_back_the_edit_itself_and_undoing_it_leaves_nothing_that_they_refuse(spec):
    first = plan([endpoint_slice(1, 2)], spec)
    observed = Observations(now=1000, factors=dict.fromkeys(ids(first, 1, 2), 0.5))
    scaled = plan([endpoint_slice(1, 2, 3)], spec, after=first, observed=observed)
    undone = plan([endpoint_slice(1)], after=scaled, observed=observed)

    assert features_used(first.backend_set) & SET_FEATURES == set(spec) | (
        {"balanceBy.signal", "balanceBy.signal=Connections"} if "balanceBy" in spec else set()
    )
    assert features_used(scaled.backend_set) > features_used(first.backend_set)
    assert SET_FEATURES.isdisjoint(features_used(undone.backend_set))


@pytest.mark.parametrize("algorithm", sorted(set(Algorithm) - {Algorithm.ANCHOR_HASH}))
@pytest.mark.parametrize("weight", [1, 1_000_000])
def test_slots_follow_factors_and_ramps(algorithm, weight):
    scales = [{"factor": 4.0}, {}, {"factor": 2.0, "ramp": 0.25}]
    backends = [backend(id_, weight=weight, **each) for id_, each in enumerate(scales, 1)]
    spec = backend_set(backends, algorithm=algorithm, ring_hash={"maxSize": 50_000})
    slots = build_frontends(spec)[0].table.slots
    assert np.bincount(slots) / len(slots) == pytest.approx(np.array([4, 1, 0.5]) / 5.5, abs=0.02)


@pytest.mark.parametrize("scale", [{"factor": 0.0}, {"factor": math.nan}, {"factor": 1e30}, {"ramp": -1.0}])
def test_a_set_that_was_edited_out_of_range_is_refused(scale):
    with pytest.raises(ValueError, match="out of range"):
        build_frontends(backend_set([backend(1), backend(2, **scale)]))


def settle(spec, load_of, steps=80, started=10**5):
    """Runs the loop on `load_of(id, share)`, and returns the final shares."""
    feedback = Feedback()
    for _ in range(steps):
        found = {each.backend.id: each.share for each in build_frontends(spec)[0].targets}
        loads = {id_: load for id_, share in found.items() if (load := load_of(id_, share)) is not None}
        turned = dict.fromkeys(found, started)
        if factors := feedback.step(spec, Sample(loads, dict.fromkeys(found, 10**4), turned, turned)):
            changed = (each.model_copy(update={"factor": factors[each.id]}) for each in spec.backends)
            spec = spec.model_copy(update={"backends": tuple(changed)})
    return found


def reporting(backends, **fields):
    return backend_set(backends, **{"balance_by": REPORTED, "table_size": 251} | fields)


@pytest.mark.parametrize(
    ("lie", "times_its_share"),
    [(0, 1), (math.nan, 1), (math.inf, 1), (-1, 1), (1e15, 1), (1e-9, 1), (None, 1), (0.005, 4), (5, 0.1)],
)
def test_one_liar_gets_at_most_four_times_its_share_and_the_rest_stay_balanced(lie, times_its_share):
    def load_of(id_, share):
        return lie if id_ == 10 else share * (2 if id_ <= 3 else 1)

    found = settle(reporting(map(backend, range(1, 11))), load_of)
    loads = [load_of(id_, found[id_]) for id_ in range(1, 10)]

    assert found[10] * 10 == pytest.approx(times_its_share, rel=0.05) and found[10] < 0.4005
    assert max(loads) / np.mean(loads) < 1.06


def test_a_canary_keeps_its_share_however_idle_it_is():
    groups = (Group(name="stable", weight=90), Group(name="canary", weight=10))
    backends = [backend(id_, groups=(int(id_ > 2),)) for id_ in range(1, 5)]
    found = settle(reporting(backends, groups=groups), lambda id_, share: share * (1 + id_ % 2))
    assert list(found.values()) == pytest.approx([0.3, 0.6, 0.1 / 3, 0.2 / 3], rel=0.04)
    assert found[3] + found[4] == pytest.approx(0.1)


def test_connections_are_evened_out_by_weight():
    spec = reporting([backend(1, weight=3), backend(2)], balance_by=BalanceBy(signal="Connections"))
    assert settle(spec, lambda _, share: 10**5 * share) == {1: 0.75, 2: 0.25}


def test_a_pod_in_its_slow_start_is_not_judged_idle():
    spec = reporting([backend(1), backend(2), backend(3, ramp=0.5, ramp_since=1)])
    assert settle(spec, lambda _, share: share)[3] == 0.2


def test_two_wild_readings_move_nothing():
    readings = iter([1] * 10 + [0.1] * 2 + [1] * 10)
    found = settle(
        reporting(map(backend, range(1, 5))), lambda id_, _: next(readings) if id_ == 1 else 1, steps=22
    )
    assert set(found.values()) == {0.25}


def test_nothing_moves_while_no_connection_begins():
    assert settle(reporting([backend(1), backend(2)]), lambda id_, _: id_, started=0) == {1: 0.5, 2: 0.5}


@pytest.mark.parametrize("signal", LoadSignal)
@pytest.mark.parametrize(("connections", "lifetime", "minutes"), [(3000, 1, 3), (100_000, 60, 6)])
def test_the_loop_converges_and_then_does_not_chase_noise(signal, connections, lifetime, minutes):
    scenario = LoadScenario(
        balance_by=signal, connections=connections, lifetime=lifetime, seconds=1800, table_size=2003
    )
    moments = simulate_balancing(scenario)
    later = moments[12 * minutes :]

    assert max(moments[0].loads) > 1.45
    for minute in range(0, len(later) - 12, 12):
        assert np.mean([each.loads for each in later[minute : minute + 12]], axis=0).max() <= 1.1
    assert sum(each.published for each in later) <= 5
