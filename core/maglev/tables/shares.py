"""Turns groups, priorities and weights into each backend's share of new flows, in exact arithmetic."""

from collections.abc import Sequence, Set
from dataclasses import dataclass
from itertools import chain, compress
from math import lcm
from operator import itemgetter
from typing import NamedTuple

from maglev.api.backendset import Backend, BackendState, Group
from maglev.base.addresses import Family, is_ipv6

WORKING = frozenset({BackendState.ACTIVE})
HORIZON = frozenset({BackendState.WARMING, BackendState.DOWN})

_FIELDS = itemgetter("id", "addresses", "ports", "groups", "weight", "state", "factor", "ramp")
# Scaled weights are counted in thousandths.
_SCALED_UNIT = 1000


class Columns(NamedTuple):
    """Backends' fields, read once: going back to the models would take as long as filling the table."""

    ids: tuple[int, ...] = ()
    addresses: tuple[tuple[str, ...], ...] = ()
    ports: tuple[tuple[int, ...], ...] = ()
    groups: tuple[tuple[int, ...], ...] = ()
    weights: tuple[int, ...] = ()
    states: tuple[BackendState, ...] = ()
    factors: tuple[float, ...] = ()
    ramps: tuple[float, ...] = ()

    @classmethod
    def of(cls, backends: Sequence[Backend]) -> "Columns":
        return cls(*zip(*map(_FIELDS, map(vars, backends)), strict=True))

    def only(self, wanted: Sequence[bool]) -> "Columns":
        return self if all(wanted) else Columns._make(tuple(compress(column, wanted)) for column in self)

    @property
    def is_scaled(self) -> bool:
        return self.factors.count(1.0) + self.ramps.count(1.0) < 2 * len(self.ids)

    def unscaled(self) -> "Columns":
        return self._replace(factors=(1.0,) * len(self.ids), ramps=(1.0,) * len(self.ids))

    def addresses_of(self, family: Family) -> list[str]:
        """Each backend's address of this family, or an empty string."""
        ipv6 = family is Family.IPV6
        found = [""] * len(self.ids)
        for index, addresses in enumerate(self.addresses):
            for address in addresses:
                if is_ipv6(address) is ipv6:
                    found[index] = address
        return found


@dataclass(frozen=True, slots=True)
class Cohort:
    """Backends that split one share by their own weights: a weighted group, or all unweighted ones."""

    # The group's name; empty for all unweighted groups together.
    name: str
    weight: int
    # Indexes into the backends that it was formed from, with their weights.
    members: list[int]
    weights: list[int]
    # What a weight of 1 in the spec is among those.
    unit: int = 1


def form_cohorts(groups: Sequence[Group], backends: Columns, states: Set[BackendState]) -> list[Cohort]:
    """The cohorts of the best priority that has a backend in one of `states`."""
    groups = groups or (Group(name=""),)
    weights, unit = backends.weights, 1
    if backends.is_scaled:
        rows, unit = zip(weights, backends.factors, backends.ramps, strict=True), _SCALED_UNIT
        weights = tuple(weight * round(factor * ramp * unit) for weight, factor, ramp in rows)
    members: list[list[int]] = [[] for _ in groups]
    for index, state in enumerate(backends.states):
        if state in states and weights[index]:
            for member_of in backends.groups[index]:
                members[member_of].append(index)

    staffed = [
        (group, found) for group, found in zip(groups, members, strict=True) if found and group.weight != 0
    ]
    if not staffed:
        return []
    best = min(group.priority for group, _ in staffed)
    chosen = [(group, found) for group, found in staffed if group.priority == best]

    def cohort(name: str, weight: int, found: list[int]) -> Cohort:
        return Cohort(name, weight, found, [weights[index] for index in found], unit)

    if chosen[0][0].weight is None:
        return [cohort("", 1, sorted(set(chain.from_iterable(found for _, found in chosen))))]
    chosen.sort(key=lambda pair: pair[0].name)
    return [cohort(group.name, group.weight or 0, found) for group, found in chosen]


def flatten(cohorts: Sequence[Cohort], count: int) -> list[int]:
    """A whole number for each of `count` backends, in proportion to its share."""
    if len(cohorts) == 1 and len(cohorts[0].members) == count:
        return cohorts[0].weights
    totals = [sum(cohort.weights) for cohort in cohorts]
    common = lcm(*totals)
    weights = [0] * count
    for cohort, total in zip(cohorts, totals, strict=True):
        scale = cohort.weight * (common // total)
        for index, weight in zip(cohort.members, cohort.weights, strict=True):
            weights[index] += weight * scale
    return weights


def apportion(weights: Sequence[int], size: int) -> list[int]:
    """Splits `size` slots: shares rounded down, and the spare slots to the first in order.

    Every positive weight gets a slot while there are enough. If all weights are 0, so are all quotas.
    """
    total = sum(weights)
    if not total:
        return [0] * len(weights)
    quotas = [weight * size // total for weight in weights]
    spare = size - sum(quotas)
    starved = [] if all(quotas) else [i for i, weight in enumerate(weights) if weight and not quotas[i]]
    if len(starved) > spare:
        return _apportion_after_minimums(weights, size)

    for index in starved:
        quotas[index] = 1
    spare -= len(starved)
    for index, weight in enumerate(weights):
        if not spare:
            break
        if quotas[index] * total < weight * size:
            quotas[index] += 1
            spare -= 1
    return quotas


def _apportion_after_minimums(weights: Sequence[int], size: int) -> list[int]:
    """Gives one slot each to the lightest, until the rest can all earn one from what is left."""
    heaviest_first = sorted((i for i, weight in enumerate(weights) if weight), key=lambda i: -weights[i])
    sharing = heaviest_first[:size]
    total = sum(weights[index] for index in sharing)
    minimums: set[int] = set()
    while weights[sharing[-1]] * (size - len(minimums)) < total:
        total -= weights[sharing[-1]]
        minimums.add(sharing.pop())

    kept = set(sharing)
    quotas = apportion(
        [weight * (index in kept) for index, weight in enumerate(weights)], size - len(minimums)
    )
    return [quota + (index in minimums) for index, quota in enumerate(quotas)]
