"""The load that a backend reports in a header of its health check's reply."""

import re
import time
from collections import deque
from collections.abc import Mapping
from statistics import fmean

# By service and backend id.
Loads = Mapping[str, Mapping[int, float]]

# The operator reads a load this often, and should miss none of the replies in between.
AVERAGED_SECONDS = 5.0
LARGEST_LOAD = 1e15
_NUMBER = re.compile(r"([0-9]{1,32}(\.[0-9]{0,32})?|\.[0-9]{1,32})([eE][-+]?[0-9]{1,3})?")


class ReportedLoad:
    def __init__(self) -> None:
        self._readings: deque[tuple[float, float]] = deque()

    @property
    def value(self) -> float | None:
        """None unless the last check passed, and its reply had a usable number."""
        return fmean(load for _, load in self._readings) if self._readings else None

    def record(self, text: str | None) -> None:
        if text is None or not _NUMBER.fullmatch(text.strip()) or float(text) > LARGEST_LOAD:
            self._readings.clear()
            return
        now = time.monotonic()
        self._readings.append((now, float(text)))
        while self._readings[0][0] < now - AVERAGED_SECONDS:
            self._readings.popleft()
