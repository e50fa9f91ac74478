"""What the import concludes about selectors, held against every set of labels that could tell."""

import random
from itertools import product

from maglev.base.selector import LabelSelector
from maglev_cli.importing.selectors import implies, without_overlap

ALL_LABELS = [
    {key: value for key, value in zip("xy", values, strict=True) if value}
    for values in product((None, "a", "b", "unlisted"), repeat=2)
]


def some_tests(rng, count):
    tests = []
    for _ in range(count):
        operator = rng.choice(("In", "NotIn", "Exists", "DoesNotExist"))
        values = {"values": rng.sample("ab", rng.randint(1, 2))} if operator.endswith("In") else {}
        tests.append({"key": rng.choice("xy"), "operator": operator, **values})
    return tests


def matched(selector):
    parsed = LabelSelector.parse(selector)
    return {index for index, labels in enumerate(ALL_LABELS) if parsed.matches(labels)}


def test_requirements_imply_a_test_exactly_if_no_labels_say_otherwise():
    rng = random.Random(1)
    for _ in range(300):
        test, *known = some_tests(rng, rng.randint(1, 4))
        if possible := matched({"matchExpressions": known}):
            assert implies(known, test) == (possible <= matched({"matchExpressions": [test]}))


def test_selectors_without_overlap_match_each_node_that_was_matched_once():
    rng, changed = random.Random(1), 0
    for _ in range(300):
        selectors = [{"matchExpressions": some_tests(rng, rng.randint(1, 2))} for _ in range(3)]
        if apart := without_overlap(selectors):
            changed += apart != selectors
            nodes = [node for each in apart for node in matched(each)]
            assert sorted(nodes) == sorted(set().union(*map(matched, selectors)))
    assert changed > 30
