"""The larger bounds, which `make soak` explores. The largest takes about 4 GB."""

import pytest

from tests.checker.model import PROTOCOLS, Bound
from tests.checker.test_checker import assert_holds

BOUNDS = [Bound(protocol, *size) for protocol in PROTOCOLS for size in [(3, 2, 1), (4, 0, 3)]]
BOUNDS += [Bound(protocol, *size) for protocol in PROTOCOLS[2:] for size in [(3, 1, 2), (4, 1, 1)]]
BOUNDS += [Bound(protocol, 3, 1, 3) for protocol in ("TCP", "UDP")]


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("bound", BOUNDS, ids=str)
def test_no_order_of_events_breaks_a_property(bound):
    assert_holds(bound, 120_000_000)
