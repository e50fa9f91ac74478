"""Builds the table for one list of backends, by the set's algorithm."""

from collections.abc import Sequence

import numpy as np
import xxhash

from maglev.api.backendset import Anchor, BackendSet
from maglev.api.options import Algorithm
from maglev.tables.algorithms.anchor import anchor_slots
from maglev.tables.algorithms.maglev import maglev_slots
from maglev.tables.algorithms.native import Slots
from maglev.tables.algorithms.rendezvous import rendezvous_slots
from maglev.tables.algorithms.ring import ring_points, ring_slots
from maglev.tables.algorithms.rotation import rotation_of
from maglev.tables.frontend import Table
from maglev.tables.shares import HORIZON, WORKING, Cohort, Columns, flatten, form_cohorts

_FILLED_BY_COHORT = frozenset({Algorithm.RING_HASH, Algorithm.RENDEZVOUS, Algorithm.ANCHOR_HASH})


def build_table(backend_set: BackendSet, backends: Columns) -> tuple[Table, list[float]]:
    """The table for `backends`, which are sorted by id, and each one's share of new flows."""
    ids = backends.ids
    working = form_cohorts(backend_set.groups, backends, WORKING)
    weights = flatten(working, len(ids))
    unsafe = rotation = None
    if working:
        slots = _fill(backend_set, ids, working, weights)
        if backend_set.algorithm is Algorithm.ROUND_ROBIN:
            rotation = rotation_of(weights)
        if not HORIZON.isdisjoint(backends.states):
            grown = form_cohorts(backend_set.groups, backends, WORKING | HORIZON)
            if grown != working:
                unsafe = slots != _fill(backend_set, ids, grown, flatten(grown, len(ids)))
    else:
        slots = maglev_slots(ids, [1] * len(ids), backend_set.table_size)

    digest = xxhash.xxh3_64(np.array([bool(working), len(ids), *ids], "<u4").tobytes())
    for part in (slots, unsafe, rotation):
        digest.update(b"-" if part is None else part.tobytes())
    table = Table(slots, unsafe, rotation, takes_new_flows=bool(working), digest=digest.hexdigest())
    total = sum(weights) or 1
    return table, [weight / total for weight in weights]


def points_on_ring(backend_set: BackendSet, backends: Columns) -> list[int]:
    if backend_set.algorithm is not Algorithm.RING_HASH:
        return []
    cohorts = form_cohorts(backend_set.groups, backends, WORKING)
    return [
        points
        for cohort in cohorts
        for points in ring_points(cohort.weights, backend_set.ring_hash, cohort.unit)
    ]


def _fill(backend_set: BackendSet, ids: Sequence[int], cohorts: list[Cohort], weights: list[int]) -> Slots:
    size = backend_set.table_size
    if backend_set.algorithm not in _FILLED_BY_COHORT:
        return maglev_slots(ids, weights, size)

    # A slot picks its cohort first. Otherwise one pod's leaving would change the weights of all in its
    # group, and with them slots that are not its own.
    slots = _fill_cohort(backend_set, ids, cohorts[0])
    if len(cohorts) > 1:
        names = [xxhash.xxh3_64_intdigest(cohort.name.encode()) for cohort in cohorts]
        picked = rendezvous_slots(names, [cohort.weight for cohort in cohorts], size)
        for index, cohort in enumerate(cohorts[1:], 1):
            np.copyto(slots, _fill_cohort(backend_set, ids, cohort), where=picked == index)
    return slots


def _fill_cohort(backend_set: BackendSet, all_ids: Sequence[int], cohort: Cohort) -> Slots:
    ids, size = [all_ids[index] for index in cohort.members], backend_set.table_size
    if len(ids) == 1:
        slots = np.zeros(size, np.uint16)
    elif backend_set.algorithm is Algorithm.RING_HASH:
        slots = ring_slots(ids, ring_points(cohort.weights, backend_set.ring_hash, cohort.unit), size)
    elif backend_set.algorithm is Algorithm.RENDEZVOUS:
        slots = rendezvous_slots(ids, cohort.weights, size)
    else:
        slots = anchor_slots(anchor_of(backend_set.anchors, cohort), ids, cohort.weights, size)
    return np.array(cohort.members, np.uint16)[slots]


def anchor_of(anchors: Sequence[Anchor], cohort: Cohort) -> Anchor:
    return next((anchor for anchor in anchors if anchor.cohort == cohort.name), Anchor(cohort=cohort.name))
