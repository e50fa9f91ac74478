"""Slow start and weights from load, in short runs. soak_weights.py has those that take minutes."""

import time

import pytest

from tests.lab.harness.demand import Demand, give_work
from tests.lab.harness.herd import Herd

REPORTED = {"balanceBy": {"signal": "Reported"}, "healthCheck": {"type": "HTTP", "path": "/healthz"}}


def shown(lab, service):
    return {each.pod: each for each in lab.operator.status(service.key).balance.backends}


def follow_slow_start(lab, seconds):
    """Returns each ramp of a fourth pod with the requests answered under it, and the time that all took."""
    service = lab.add_service(lab.add_pods(3))
    service.spec["slowStartSeconds"] = seconds
    lab.sync()
    steps = {}
    with Herd(lab, service.vips, 40, per_tick=2) as herd, Demand(lab, service.vip, 200) as demand:
        service.pods.append(new := lab.add_pod(lab.nodes[0]))
        lab.wait_until(lambda: (b := lab.backend(service, new)) and b.ramp_since, "its slow start begins")
        began, since, has_restarted = time.monotonic(), lab.backend(service, new).ramp_since, False

        def ramp_now():
            # A new leader has no sets for a moment.
            backend = lab.backend(service, new) if service.key in lab.operator.sets else None
            assert backend is None or backend.ramp_since in (since, None)
            return backend.ramp if backend else ramp

        ramp = 0.1
        while (ramp := ramp_now()) < 1:
            if ramp > 0.3 and not has_restarted:
                lab.operator.running, has_restarted = False, True
                time.sleep(0.2)
                lab.operator.running = True
            steps[ramp] = demand.during(lambda: lab.wait_until(lambda: ramp_now() != ramp, "the next step"))
        took = time.monotonic() - began
        assert has_restarted and not herd.broken()
    assert not demand.failures
    assert list(steps) == sorted(steps) and min(steps) == 0.1
    return {ramp: (counts[new.name], counts.total()) for ramp, counts in steps.items()}, took


def test_a_new_pods_share_rises_in_steps_and_a_new_leader_carries_on(lab):
    steps, _ = follow_slow_start(lab, 10)

    assert len(steps) >= 4
    early = [(ramp, *counts) for ramp, counts in steps.items() if ramp < 0.6]
    due = sum(total * ramp / (3 + ramp) for ramp, _, total in early)
    assert sum(got for _, got, _ in early) == pytest.approx(due, abs=5 * due**0.5)


def test_a_busier_pod_gets_a_lower_factor_and_status_shows_both(lab):
    service = lab.add_service(pods := lab.add_pods(5), **REPORTED)
    busy, *calm, not_a_number, silent = pods
    for pod, load in ((busy, "9"), *((pod, "3.0") for pod in calm), (not_a_number, "NaN")):
        pod.server.report_load = lambda load=load: load

    def has_adjusted():
        return (each := shown(lab, service).get(busy.name)) and (each.factor or 1) < 0.95

    with Herd(lab, service.vips, 40, per_tick=2) as herd, Demand(lab, service.vip, 50) as demand:
        lab.wait_until(has_adjusted, "the busy pod's factor falls")
        assert not herd.broken()
    status = [shown(lab, service)[pod.name] for pod in pods]

    assert not demand.failures
    assert [each.load for each in status] == [9, 3, 3, None, None]
    assert [each.factor for each in status[3:]] == [1, 1] and silent.name == status[4].pod
    assert [each.slot_share for each in status] == pytest.approx(
        [each.factor / 5 for each in status], abs=0.001
    )


def test_a_pod_that_keeps_its_connections_longer_gets_fewer(lab):
    service = lab.add_service(pods := lab.add_pods(3), balanceBy={"signal": "Connections"})
    for pod, seconds in zip(pods, (3, 0.2, 0.2), strict=True):
        give_work(pod, seconds)

    with Demand(lab, service.vip, 100):
        lab.wait_until(lambda: lab.backend(service, pods[0]).factor < 0.95, "the slow pod's factor falls")

    assert all(lab.backend(service, pod).factor > 1 for pod in pods[1:])
