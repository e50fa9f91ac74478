"""The packet benchmark must load on this kernel, and must notice a program that does not do its job."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace

import pytest

from bench.packets import cases, ours
from bench.packets.driver import XDP_TX, Driver, Subject
from maglev.api.options import Tracking


@pytest.fixture(scope="module")
def driver() -> Iterator[Driver]:
    cpus = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cpus)})
    yield Driver()
    os.sched_setaffinity(0, cpus)


@pytest.mark.long
def test_the_command_gives_every_headline_figure() -> None:
    command = (sys.executable, "-m", "bench", "packets", "--json", "--rounds", "1")

    results = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["results"]

    plain = ["floor", "maglev", "maglev-full"]
    options = [f"maglev-{name}" for name in ("plain-gre", "source-ranges", "client-ip", "port-range", "quic")]
    expected = {
        "hot": plain + options,
        "million": plain,
        "million-shuffled": plain + options,
        "syn-flood": plain,
        **dict.fromkeys(("new-connection", "round-trip-hot", "round-trip-million"), plain[:2]),
    }
    assert [(each["case"], each["program"]) for each in results if each["ns"] > 0] == [
        (case, program) for case, programs in expected.items() for program in programs
    ]


@pytest.mark.parametrize("step", [1, 617])
def test_each_flow_comes_once_a_cycle(driver: Driver, step: int) -> None:
    node = ours.ingress(ours.backend_set(tracking=Tracking.FULL, active=3))
    subject, traffic = cases.balancer(node), replace(cases.MANY_FLOWS, sources=1000, step=step)
    driver.select(subject)

    tracked = []
    for _ in range(4):
        driver.run(subject, traffic, 500)
        tracked.append(node.plane.counters()["event_tracked"])

    assert tracked == [500, 1000, 1000, 1000]


def test_a_program_that_forwards_nothing_gets_no_figure(driver: Driver) -> None:
    subject = Subject(driver.programs["empty_xdp"], XDP_TX, hook="xdp_frags")
    driver.select(subject)

    with pytest.raises(SystemExit, match="changed 0 of 100 packets"):
        driver.run(subject, replace(cases.MANY_FLOWS, sources=1), 100)
