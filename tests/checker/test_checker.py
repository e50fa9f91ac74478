"""The search holds in every world within a small bound, and needs each of its rules."""

import re
from pathlib import Path

import pytest

from tests.checker.counterexamples import COUNTEREXAMPLES
from tests.checker.model import LIMITS, PROTOCOLS, RULES, Bound, Model, tell

# Nodes, changes of the table, and faults.
SIZES = [(3, 2, 0), (3, 1, 1), (3, 0, 3), (4, 1, 0), (4, 0, 2)]
BOUNDS = [Bound(protocol, *size) for protocol in PROTOCOLS for size in SIZES]
BOUNDS += [Bound(protocol, *size) for protocol in ("TCP", "UDP") for size in [(3, 1, 2), (4, 1, 1)]]
MANUAL = Path(__file__).parents[2] / "docs/hand-off.md"


def assert_holds(bound, most_worlds):
    result = Model(bound).explore(most_worlds)
    print(f"\n{bound}: {result.worlds:,} worlds, {result.packets:,} packets, {result.longest_search} hops")
    assert not result.counterexample, tell(bound, result.counterexample)


def last_finding(name, without):
    bound, moves = COUNTEREXAMPLES[name]
    model = Model(bound, without)
    *earlier, last = [model.make(move)[0] for move in moves]
    assert set(earlier) <= {"NOTHING_WRONG"}
    return last


@pytest.mark.parametrize("bound", BOUNDS, ids=str)
def test_no_order_of_events_breaks_a_property(bound):
    assert_holds(bound, 10_000_000)


@pytest.mark.parametrize("name", RULES + LIMITS)
def test_without_a_rule_or_a_limit_the_checker_finds_a_counterexample(name):
    bound, _ = COUNTEREXAMPLES[name]

    assert Model(bound, name).explore().counterexample
    assert last_finding(name, without=name) not in ("NOTHING_WRONG", "BEYOND_THE_GUARANTEE")


@pytest.mark.parametrize("name", RULES + LIMITS)
def test_with_it_the_same_story_breaks_no_property(name):
    expected = ("BEYOND_THE_GUARANTEE",) if name in LIMITS else ("NOTHING_WRONG", "BEYOND_THE_GUARANTEE")
    assert last_finding(name, without=None) in expected


@pytest.mark.parametrize("name", ["REFERRAL_AT_THE_HOLDER", "CLAIM_AT_THE_HOLDER"])
def test_a_holder_whose_pod_is_gone_resets_the_client_though_it_has_an_old_lead(name):
    bound, moves = COUNTEREXAMPLES[name]
    model = Model(bound)
    *_, (_, journey) = map(model.make, moves)

    assert (len(journey.steps), journey.ending) == (1, "WAS_RESET")


def test_a_counterexample_is_told_as_a_story():
    bound = Bound("UDP", nodes=3, changes=1, faults=0)
    moves = Model(bound, "ASK_FORMER_OWNERS").explore().counterexample

    assert tell(bound, moves, "ASK_FORMER_OWNERS").splitlines() == [
        "At first a owns the slot and b stands by.",
        "- b programs a new table, in which b owns the slot and a stands by",
        "- a packet reaches a",
        "    a (start here): started",
        "- a packet reaches b",
        "    b (start here): started",
        "Flow reaches another pod.",
    ]


def test_the_manual_has_each_rule_and_each_limit_in_the_order_of_the_code():
    named = re.findall(r"^\| `([A-Z_]+)` \|", MANUAL.read_text(), re.MULTILINE)
    assert named == RULES + LIMITS
