"""Pods that have work to do and say how busy they are, and clients that bring them that work."""

import json
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Self

from tests.lab.harness.lab import Lab
from tests.lab.harness.pod import Pod


def give_work(pod: Pod, seconds: float) -> None:
    """Each request takes it that long. It reports the seconds of work for each second since it last did."""
    server = pod.server
    server.delay_seconds = seconds
    last = [time.monotonic(), 0.0]

    def load() -> str:
        (then, worked), last[:] = last, (time.monotonic(), server.worked_seconds)
        return f"{(server.worked_seconds - worked) / (last[0] - then):.4f}"

    server.report_load = load


def over_mean(values: Iterable[float]) -> list[float]:
    listed = list(values)
    return [value * len(listed) / sum(listed) for value in listed]


class Demand:
    """Opens connections at a steady rate, each for one request. It has a process of its own."""

    def __init__(self, lab: Lab, vip: str, per_second: float) -> None:
        # Known once it is over.
        self.failures = 0
        command = (sys.executable, "-P", Path(__file__).with_name("demand_entry.py"), vip, per_second)
        self._process = lab.client.spawn(*command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.failures = json.loads(self._process.communicate()[0]).get("failed", 0)

    def during(self, wait: Callable[[], object]) -> Counter[str]:
        """The requests that each pod answered meanwhile."""
        before = self._answered()
        wait()
        return self._answered() - before

    def _answered(self) -> Counter[str]:
        self._process.stdin.write(b"\n")
        return Counter(json.loads(self._process.stdout.readline()))
