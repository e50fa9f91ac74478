"""The feedback loop that holds a service at its capacity.

Nobody knows how many users stand behind a resolver, so no share of answers can be worked out in advance.
The loop is a proportional-integral one on logarithms, since load is a multiple of the share that is kept.
Its pace is set in TTLs, which is how long a change takes to reach the clients.
"""

import math

from maglev.api.naming import Capacity
from maglev.protocol.sites import Load

# Some answers are always kept, so that the load goes on telling how much is offered.
LEAST_KEPT = 0.02
# Reports take a second or two, however short the TTL.
_SHORTEST_TTL_SECONDS = 5
_INTEGRAL_GAIN_PER_TTL = 0.4
_PROPORTIONAL_GAIN = 0.6
# An idle service takes its answers back no faster than one at a third of its capacity.
_LARGEST_ERROR = math.log(3)
# After all sites were overloaded, a site's share hardly moves its load. So lasting room raises the pace.
_ROOMY, _PATIENCE_TTLS, _MOST_HASTE = 0.95, 4, 8
_CONTROL_AVERAGE_TTLS = 0.25
_REPORTED_AVERAGE_TTLS = 3


def step_seconds(ttl_seconds: float) -> float:
    """How often to measure. Each step may change the answers."""
    return max(ttl_seconds, _SHORTEST_TTL_SECONDS) / 5


class Governor:
    """One for each service. `load` is what it last reported, so a new operator goes on from there."""

    def __init__(self, load: Load) -> None:
        self._log_kept = math.log(1 - load.given_up)
        self._connections = load.connections
        self._used = load.used or 0.0
        self._error: float | None = None
        self._roomy_ttls = 0.0

    def step(
        self,
        capacity: Capacity | None,
        connections: float,
        bit_rate: float,
        seconds: float,
        ttl_seconds: float,
    ) -> Load:
        """`seconds` have passed since the last step."""
        ttls = min(1.0, seconds / max(ttl_seconds, _SHORTEST_TTL_SECONDS))
        self._connections = _towards(self._connections, connections, ttls / _REPORTED_AVERAGE_TTLS)
        if capacity is None:
            self._log_kept, self._error = 0.0, None
            return Load(connections=round(self._connections))
        used = max(
            connections / (capacity.connections or math.inf), bit_rate / (capacity.bit_rate or math.inf)
        )
        self._used = _towards(self._used, used, ttls / _REPORTED_AVERAGE_TTLS)

        measured = max(-_LARGEST_ERROR, min(_LARGEST_ERROR, math.log(used or 1e-9)))
        before = measured if self._error is None else self._error
        self._error = _towards(before, measured, ttls / _CONTROL_AVERAGE_TTLS)
        self._roomy_ttls = self._roomy_ttls + ttls if used < _ROOMY else 0.0
        haste = max(1.0, min(_MOST_HASTE, self._roomy_ttls - _PATIENCE_TTLS))
        change = _INTEGRAL_GAIN_PER_TTL * haste * ttls * self._error
        # Load that rises while there is room is no reason to give answers up.
        if self._log_kept < 0 or self._error > 0:
            change += _PROPORTIONAL_GAIN * (self._error - before)
        self._log_kept = max(math.log(LEAST_KEPT), min(0.0, self._log_kept - change))
        return Load(
            connections=round(self._connections),
            used=round(self._used, 2),
            given_up=round(1 - math.exp(self._log_kept), 3),
        )


def _towards(average: float, value: float, time_constants: float) -> float:
    return value + (average - value) * math.exp(-time_constants)
