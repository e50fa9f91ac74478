"""The clock that the programs read."""

import time

# That of bpf_ktime_get_coarse_ns, which Python has no name for.
_CLOCK_MONOTONIC_COARSE = 6


def now_nanoseconds() -> int:
    return time.clock_gettime_ns(_CLOCK_MONOTONIC_COARSE)


def now_seconds() -> int:
    return now_nanoseconds() // 10**9
