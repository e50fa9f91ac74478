"""Slow start and weights from load at their real pace. `make soak` runs these."""

import time
from collections import Counter
from functools import partial

import pytest

from maglev_kube.resources import BACKEND_SETS, MAGLEV_SERVICES
from tests.lab.harness.demand import Demand, give_work, over_mean
from tests.lab.harness.herd import Herd
from tests.lab.test_weights import REPORTED, follow_slow_start

pytestmark = pytest.mark.timeout(900)
FAST, SLOW = 0.01, 0.02
# Long enough to give a rate: a correction brings two writes at once.
STEADY_MINUTES = 6


def ten_pods(lab):
    pods = lab.add_pods(10)
    for number, pod in enumerate(pods):
        give_work(pod, SLOW if number < 3 else FAST)
    return pods


def busiest(pods, answered):
    return round(max(over_mean(answered[pod.name] * pod.server.delay_seconds for pod in pods)), 3)


def test_the_busiest_pod_comes_down_to_the_mean_and_then_little_is_written(lab):
    service = lab.add_service(pods := ten_pods(lab), healthCheck=REPORTED["healthCheck"])
    writes = lab.kubernetes.api.writes

    def count_writes():
        return Counter(set=writes[BACKEND_SETS, service.key], status=writes[MAGLEV_SERVICES, service.key])

    with Herd(lab, service.vips, 200, per_tick=1) as herd, Demand(lab, service.vip, 500) as demand:
        before = busiest(pods, demand.during(partial(time.sleep, 10)))
        service.spec |= REPORTED
        time.sleep(120)
        third_minute = busiest(pods, demand.during(partial(time.sleep, 60)))
        written = count_writes()
        later = [busiest(pods, demand.during(partial(time.sleep, 60))) for _ in range(STEADY_MINUTES)]
        written = count_writes() - written
        broken = herd.broken()

    print(f"busiest: {before}, {third_minute} in the third minute, then {later}; writes: {written}")
    assert not broken and not demand.failures
    assert before > 1.45 and max(third_minute, *later) <= 1.1
    assert written.total() <= STEADY_MINUTES


def test_pods_that_report_nonsense_neither_attract_everything_nor_unbalance_the_rest(lab):
    honest = ten_pods(lab)
    # The last is believable: a pod that fails fast, and so is nearly idle.
    liars = dict(zip(("0", "NaN", "1e300", "1e12", None, "0.02"), lab.add_pods(6), strict=True))
    for text, pod in liars.items():
        pod.server.report_load = lambda text=text: text
    service = lab.add_service([*honest, *liars.values()], **REPORTED)

    with Demand(lab, service.vip, 640) as demand:
        time.sleep(120)
        answered = demand.during(partial(time.sleep, 120))

    shares = {text: round(answered[pod.name] * 16 / answered.total(), 2) for text, pod in liars.items()}
    print(f"times their share: {shares}; the busiest of the rest: {busiest(honest, answered)}")
    assert lab.backend(service, liars["0.02"]).factor <= 4
    assert shares.pop("0.02") == pytest.approx(4, abs=0.15)
    assert list(shares.values()) == pytest.approx([1] * 5, abs=0.1)
    assert busiest(honest, answered) <= 1.1 and not demand.failures


def test_a_slow_start_of_a_minute(lab):
    steps, took = follow_slow_start(lab, 60)

    print(f"in {took:.0f} s:", {ramp: round(got / total, 3) for ramp, (got, total) in steps.items()})
    assert len(steps) >= 9 and 52 < took < 63
    for ramp, (got, total) in steps.items():
        due = total * ramp / (3 + ramp)
        assert got == pytest.approx(due, abs=5 * due**0.5 + 5)
