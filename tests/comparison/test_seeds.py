"""`python -m tests.comparison --shrink SEED` reduces a seed that fails to a case for test_found.py."""

import pytest

from tests.comparison.case import Case

# One has two cards and native XDP. The other is routed, with ECMP and pods on the host's network.
QUICK = (48, 53)
SEEDS = [pytest.param(seed, marks=() if seed in QUICK else pytest.mark.long) for seed in range(1, 201)]


@pytest.mark.parametrize("seed", SEEDS)
def test_we_serve_what_kube_proxy_serves_or_say_why_not(compare, seed):
    result = compare(Case.from_seed(seed))
    print(result.logs)
    assert result.verdict != "fault", f"seed {seed}, {result}"
    assert result.served or seed not in QUICK
