"""Measures a named service's load from the nodes' reports, and steps its feedback loop."""

import time
from collections import Counter
from collections.abc import Mapping

from maglev.api.naming import Capacity
from maglev.protocol.sites import Load
from maglev.steering.capacity import Governor, step_seconds
from maglev_operator.nodes.lifecycle import Tally
from maglev_operator.nodes.reports import NodeState


class LoadMeter:
    def __init__(self, reported: Load) -> None:
        self.load = reported
        self._governor = Governor(reported)
        self._stepped_at: float | None = None
        # By node: when it was asked, each backend's bytes then, and its bits a second up to then.
        self._counted: dict[str, tuple[float, Counter[int], float]] = {}

    def is_due(self, ttl_seconds: int) -> bool:
        return self._stepped_at is None or time.monotonic() - self._stepped_at >= step_seconds(ttl_seconds)

    def step(
        self, capacity: Capacity | None, ttl_seconds: int, tally: Tally, nodes: Mapping[str, NodeState]
    ) -> None:
        now, before = time.monotonic(), self._stepped_at
        self._stepped_at = now
        bit_rate = self._bit_rate(tally, nodes)
        # A rate takes two readings.
        if before is not None:
            reports = (
                each for by_node in tally.values() for name, each in by_node.items() if nodes[name].is_live
            )
            connections = sum(each.open_connections for each in reports)
            self.load = self._governor.step(capacity, connections, bit_rate, now - before, ttl_seconds)

    def _bit_rate(self, tally: Tally, nodes: Mapping[str, NodeState]) -> float:
        totals: dict[str, Counter[int]] = {}
        for backend, by_node in tally.items():
            for node, report in by_node.items():
                totals.setdefault(node, Counter())[backend] = report.bytes
        before, self._counted = self._counted, {}
        for node, total in totals.items():
            if (reading := nodes[node].reading) and nodes[node].is_live:
                then, earlier, rate = before.get(node, (reading.asked_at, total, 0.0))
                if reading.asked_at > then:
                    # A total that starts again, or that goes with its backend, counts as nothing.
                    rate = 8 * (total - earlier).total() / (reading.asked_at - then)
                self._counted[node] = reading.asked_at, total, rate
        return sum(rate for _, _, rate in self._counted.values())
