"""Decides which backends take new flows."""

from collections.abc import Mapping, Sequence

from maglev.api.backendset import Backend, BackendState
from maglev.api.options import Forwarding
from maglev.api.service import ServiceSpec
from maglev.planner.endpoints import Candidate, Readiness
from maglev.planner.inputs import Observations


def decide_states(
    spec: ServiceSpec,
    candidates: Mapping[int, Candidate],
    previous: Mapping[int, Backend],
    observed: Observations,
) -> dict[int, BackendState]:
    """The state of every candidate, by id."""
    weighted = {group for group, entry in enumerate(spec.backends) if entry.weight != 0}
    wanted = {
        id_: each for id_, each in candidates.items() if each.weight and not weighted.isdisjoint(each.groups)
    }
    usable = _without_duplicates({id_: each for id_, each in wanted.items() if id_ not in observed.refused})
    # Under NAT a node delivers only by its own tables, however old.
    deliverable = usable if spec.forwarding is Forwarding.NAT else _deliverable(usable, observed)
    serving = _serving(deliverable, observed if spec.health_check else Observations())

    in_use = _best_priority(
        spec, [group for each in serving.values() for group in each.groups if group in weighted]
    )
    active = {id_ for id_, each in serving.items() if not in_use.isdisjoint(each.groups)}
    if spec.warm_up_seconds:
        cold = {id_ for id_ in active if _needs_warm_up(previous.get(id_)) and id_ not in observed.warmed}
        staffed = {group for id_ in active - cold for group in candidates[id_].groups}
        active -= {id_ for id_ in cold if staffed.issuperset(in_use.intersection(candidates[id_].groups))}
    outliers = [id_ for id_ in observed.outliers if id_ in active and spec.passive_health is not False]
    ejected = set(outliers[: len(active) // 2])
    active -= ejected

    def inactive_state(id_: int, candidate: Candidate) -> BackendState:
        if id_ in observed.refused or id_ in ejected:
            return BackendState.DOWN
        if id_ not in usable or candidate.readiness in (Readiness.SERVING_TERMINATING, Readiness.TERMINATING):
            return BackendState.DRAINING
        starting = id_ not in previous or previous[id_].state is BackendState.WARMING
        awaits_its_node = candidate.readiness is Readiness.READY and id_ not in deliverable
        if id_ in serving or awaits_its_node or (candidate.readiness is Readiness.NOT_READY and starting):
            return BackendState.WARMING
        return BackendState.DOWN

    return {
        id_: BackendState.ACTIVE if id_ in active else inactive_state(id_, c) for id_, c in candidates.items()
    }


def _without_duplicates(candidates: Mapping[int, Candidate]) -> dict[int, Candidate]:
    """Two pods are listed with one address and port when an address is reused. The readier counts."""
    best: dict[tuple[str, tuple[int, ...]], int] = {}
    for id_ in sorted(candidates, key=lambda id_: (candidates[id_].readiness, id_)):
        best.setdefault((candidates[id_].addresses[0], candidates[id_].ports), id_)
    return {id_: candidates[id_] for id_ in best.values()}


def _deliverable(candidates: dict[int, Candidate], observed: Observations) -> dict[int, Candidate]:
    """Those that their nodes have confirmed. Failing that, a pod that soon will be is better than none."""
    if observed.confirmed is None:
        return candidates
    sure = {id_: each for id_, each in candidates.items() if each.node is None or id_ in observed.confirmed}
    if any(each.readiness is Readiness.READY for each in sure.values()):
        return sure
    likely = sure | {id_: each for id_, each in candidates.items() if each.node not in observed.absent_nodes}
    if _serving(likely, Observations()):
        return likely
    # A node that only the operator cannot reach may well deliver. One with no running agent cannot.
    return sure | {id_: each for id_, each in candidates.items() if each.node not in observed.stopped_nodes}


def _serving(candidates: Mapping[int, Candidate], observed: Observations) -> dict[int, Candidate]:
    """Ready backends, else terminating ones that serve. If all fail their check, it is ignored."""
    for failing in (observed.unhealthy, frozenset()):
        for readiness in (Readiness.READY, Readiness.SERVING_TERMINATING):
            found = {
                id_: each
                for id_, each in candidates.items()
                if each.readiness is readiness and id_ not in failing
            }
            if found:
                return found
    return {}


def _best_priority(spec: ServiceSpec, groups: Sequence[int]) -> set[int]:
    priorities = {group: spec.backends[group].priority for group in set(groups)}
    best = min(priorities.values(), default=0)
    return {group for group, priority in priorities.items() if priority == best}


def _needs_warm_up(previous: Backend | None) -> bool:
    """One that is Down has already spent its time in the horizon."""
    return previous is None or previous.state in (BackendState.WARMING, BackendState.DRAINING)
