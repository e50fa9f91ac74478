import numpy as np
import pytest

from maglev_agent.handoff.claim_set import ClaimSet
from maglev_agent.handoff.claims import HELD


def random_parts(random, sizes):
    parts = [np.zeros(size, HELD) for size in sizes]
    for part in parts:
        part["fingerprint"] = random.integers(0, 2**64, len(part), np.uint64)
        part["born"] = part["fingerprint"] % 1000
    return parts


def contents(claims):
    return [mark for held in claims.batches(500, np.ones(len(claims), bool)) for mark in held["fingerprint"]]


@pytest.mark.parametrize("share", [0, 0.001, 0.4, 0.6, 0.999, 1])
@pytest.mark.parametrize("sizes", [(), (0,), (1,), (3,) * 200, (1000, 1000), (9000, 0, 1, 5000)])
def test_just_the_chosen_claims_come_out_whole_and_in_full_batches(sizes, share):
    random = np.random.default_rng(len(sizes))
    claims = ClaimSet(random_parts(random, sizes))
    chosen = random.random(len(claims)) < share
    wanted = claims.marks[chosen].tolist()

    batches = list(claims.batches(1000, chosen))

    assert [len(each) for each in batches] == [min(left, 1000) for left in range(len(wanted), 0, -1000)]
    assert sorted(mark for each in batches for mark in each["fingerprint"]) == wanted
    assert all((each["born"] == each["fingerprint"] % 1000).all() for each in batches)
    assert claims.only(chosen).marks.tolist() == sorted(contents(claims.only(chosen))) == wanted


@pytest.mark.parametrize(("left", "right"), [(0, 0), (0, 5), (5, 0), (5, 7000)])
def test_a_union_has_the_claims_of_both(left, right):
    one, other = (ClaimSet([part]) for part in random_parts(np.random.default_rng(1), (left, right)))

    assert (one | other).marks.tolist() == sorted(contents(one | other)) == sorted([*one.marks, *other.marks])
