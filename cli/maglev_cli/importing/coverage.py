"""The others can announce some services of a pool and not the rest. Our announcements are for whole pools."""

from collections.abc import Sequence

from maglev_cli.importing.drafts import Draft, Spec
from maglev_cli.importing.fields import Fields
from maglev_cli.importing.selectors import NAMESPACE_NAME, implies, negated, requirements

# Cilium lets a selector test these as if they were labels of the Service.
SERVICE_NAMESPACE = "io.kubernetes.service.namespace"
SERVICE_NAME = "io.kubernetes.service.name"


def covered_pools(pools: Sequence[Draft], selectors: Sequence[Spec], fields: Fields, key: str) -> list[Draft]:
    """The pools of which one of the `selectors` selects every service.

    A pool of which they select only some is left out with a warning, as announcing it would expose the rest.
    """
    alternatives = [requirements(each) for each in selectors]
    covered, is_any_reached = [], False
    for pool in pools:
        known = _true_of_its_services(pool)
        if any(all(implies(known, test) for test in tests) for tests in alternatives):
            covered.append(pool)
        elif all(any(implies(known, negated(test)) for test in tests) for tests in alternatives):
            continue
        else:
            fields.warn(
                key,
                f"selects only some services of the pool {pool.name}, so this announcement of it is left out:"
                " give those services a pool of their own, or add the announcement if all may be announced",
            )
        is_any_reached = True
    if pools and not is_any_reached:
        fields.warn(key, "selects the services of no pool")
    return covered


def _true_of_its_services(pool: Draft) -> list[Spec]:
    of_namespace = requirements(pool.spec.get("namespaceSelector", {}))
    return [
        *requirements(pool.spec.get("serviceSelector", {})),
        *(each | {"key": SERVICE_NAMESPACE} for each in of_namespace if each["key"] == NAMESPACE_NAME),
    ]
