"""Label selectors. MetalLB takes a list of which any may match, where our resources take one."""

from collections.abc import Sequence

from maglev.base.problems import Refused
from maglev.base.selector import LabelSelector
from maglev_cli.importing.drafts import Spec, stated
from maglev_cli.importing.fields import Fields

NAMESPACE_NAME = "kubernetes.io/metadata.name"
HOSTNAME = "kubernetes.io/hostname"

_OPPOSITE = {"In": "NotIn", "NotIn": "In", "Exists": "DoesNotExist", "DoesNotExist": "Exists"}
_OPERATORS = {each.lower(): each for each in _OPPOSITE}


def read_selector(fields: Fields) -> Spec:
    labels = fields.child("matchLabels")
    labels.ignore_the_rest()
    expressions = []
    for each in fields.children("matchExpressions"):
        # MetalLB's ConfigMap takes an operator in any case.
        operator = _OPERATORS.get(each.text("operator").lower(), each.raw("operator"))
        expressions.append(stated(key=each.text("key"), operator=operator, values=each.each("values", str)))
    selector = stated(
        matchLabels={key: "" if value is None else value for key, value in labels.values.items()},
        matchExpressions=expressions,
    )
    try:
        LabelSelector.parse(selector, path="")
    except Refused as refusal:
        for problem in refusal.problems:
            fields.fail(problem.field, problem.message)
        return {}
    return selector


def read_selectors(fields: Fields, key: str) -> list[Spec]:
    return [read_selector(each) for each in fields.children(key)]


def namespaces_named(names: Sequence[str], operator: str = "In") -> Spec:
    expression = {"key": NAMESPACE_NAME, "operator": operator, "values": list(names)}
    return {"matchExpressions": [expression]} if names else {}


def fewest(selectors: Sequence[Spec]) -> list[Spec]:
    """At least one selector, which together match the same. Joins those that differ in one label's value."""
    if not selectors or not all(selectors):
        return [{}]
    joined: list[Spec] = []
    for selector in selectors:
        for index, earlier in enumerate(joined):
            if either := _either(earlier, selector):
                joined[index] = either
                break
        else:
            joined.append(selector)
    return joined


def requirements(selector: Spec) -> list[Spec]:
    labels = selector.get("matchLabels", {}).items()
    equalities = [{"key": key, "operator": "In", "values": [value]} for key, value in labels]
    return [*equalities, *selector.get("matchExpressions", ())]


def narrowed(selector: Spec, key: str, operator: str, values: Sequence[str]) -> Spec:
    test = {"key": key, "operator": operator, "values": list(values)}
    return selector | {"matchExpressions": [*selector.get("matchExpressions", ()), test]}


def negated(test: Spec) -> Spec:
    return test | {"operator": _OPPOSITE[test["operator"]]}


def implies(known: Sequence[Spec], test: Spec) -> bool:
    """Whether all labels that meet the `known` requirements pass the test too."""
    key = test["key"]
    of_key = [each for each in known if each["key"] == key]
    # The label is absent, or has a value that some test lists, or has another. No label's value is a space.
    values = {" ", *(value for each in (*of_key, test) for value in each.get("values", ()))}
    given, wanted = (LabelSelector.parse({"matchExpressions": each}) for each in (of_key, [test]))
    return all(map(wanted.matches, filter(given.matches, [{}, *({key: value} for value in values)])))


def without_overlap(selectors: Sequence[Spec]) -> list[Spec] | None:
    """As many selectors, which together match the same, but nothing twice. None if that would take more."""
    apart = []
    for index, selector in enumerate(selectors):
        own = requirements(selector)
        for earlier in map(requirements, selectors[:index]):
            if any(implies(own, negated(test)) for test in earlier):
                continue
            lacking = [test for test in earlier if not implies(own, test)]
            if len(lacking) != 1:
                return None
            own.append(negated(lacking[0]))
        apart.append(selector if own == requirements(selector) else {"matchExpressions": own})
    return apart


def _either(one: Spec, other: Spec) -> Spec | None:
    first, second = requirements(one), requirements(other)
    only_first = [each for each in first if each not in second]
    only_second = [each for each in second if each not in first]
    if not only_first or not only_second:
        return other if only_first else one
    left, right = only_first[0], only_second[0]
    if len(only_first) + len(only_second) > 2 or left["key"] != right["key"]:
        return None
    if {left["operator"], right["operator"]} != {"In"}:
        return None
    widened = left | {"values": list(dict.fromkeys(left["values"] + right["values"]))}
    return {"matchExpressions": [widened if each == left else each for each in first]}
