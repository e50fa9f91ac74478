"""Turns Kubernetes objects into a backend set. Pure: the same arguments, in any order, give the same set."""

from collections.abc import Iterator, Sequence, Set
from operator import attrgetter

from maglev.api.backendset import (
    Backend,
    BackendSet,
    BackendState,
    BalanceBy,
    Group,
    HealthCheck,
    Port,
    RingSize,
)
from maglev.api.options import DeliveryMode, Forwarding, HashOn, LoadSignal
from maglev.api.service import BalanceBySpec, ServiceSpec
from maglev.base.addresses import family_of
from maglev.planner import checks
from maglev.planner.access import SourceLists
from maglev.planner.anchors import with_anchors
from maglev.planner.endpoints import Candidate, CandidateReader, Readiness
from maglev.planner.factors import scaled
from maglev.planner.identity import assign_ids
from maglev.planner.inputs import KubeObject, Observations, Plan, Sources, Vetting
from maglev.planner.pods import WEIGHT_LABEL
from maglev.planner.ports import (
    port_specs,
    publish_port,
    wanted_families,
    wanted_ports,
    warn_of_unserved_ports,
)
from maglev.planner.states import decide_states

__all__ = [
    "WEIGHT_LABEL",
    "KubeObject",
    "Observations",
    "Plan",
    "Sources",
    "Vetting",
    "plan_backend_set",
    "wanted_families",
    "wanted_ports",
]

_NOTHING_OBSERVED = Observations()
_NO_SET = BackendSet(addresses=(), ports=())
_LOAD_HEADER = "X-Load"
_UNSCALED = {"factor": 1.0, "ramp": 1.0, "ramp_since": None}
_COPIED = ("addresses", "ports", "node", "pod", "uid", "groups", "weight")
_read_copied = attrgetter(*_COPIED)


def plan_backend_set(
    *,
    namespace: str,
    spec: ServiceSpec,
    addresses: Sequence[str],
    sources: Sources,
    previous: BackendSet | None = None,
    observed: Observations = _NOTHING_OBSERVED,
) -> Plan:
    """Plans the service at the addresses that it was granted. Raises Refused if it cannot be served."""
    wanted = port_specs(spec, sources.services, previous)
    ports = tuple(map(publish_port, wanted))
    previous = previous or _NO_SET
    reader = CandidateReader(namespace, wanted, set(map(family_of, addresses)), sources)
    listed = reader.read(spec)
    for each in listed if observed.ready_but_for_gate else ():
        if each.readiness is Readiness.NOT_READY and each.uid in observed.ready_but_for_gate:
            each.readiness = Readiness.READY
    checks.check_backend_count(len(listed))

    candidates = assign_ids(listed, previous.backends)
    before = {backend.id: backend for backend in previous.backends}
    states = decide_states(spec, candidates, before, observed)
    backends = [_backend(id_, each, states[id_], before.get(id_)) for id_, each in candidates.items()]
    if spec.slow_start_seconds or spec.balance_by or previous.slow_start_seconds or previous.balance_by:
        backends = [scaled(backend, before.get(backend.id), spec, observed) for backend in backends]
    backends += _departed(previous, ports, candidates.keys(), observed)
    algorithm, replaced = checks.usable_algorithm(spec, backends)

    backend_set = BackendSet(
        addresses=tuple(addresses),
        ports=ports,
        groups=tuple(
            Group(name=each.name, weight=each.weight, priority=each.priority) for each in spec.backends
        ),
        backends=tuple(sorted(backends, key=attrgetter("id"))),
        algorithm=algorithm,
        table_size=spec.table_size,
        ring_hash=RingSize(min_size=spec.ring_hash.min_size, max_size=spec.ring_hash.max_size),
        # A new client's first connections must agree on a pod before any of them has left a record.
        hash_on=HashOn.CLIENT_IP if spec.affinity else spec.hash_on,
        affinity_seconds=spec.affinity.timeout_seconds if spec.affinity else None,
        locality=spec.locality,
        drain_seconds=spec.drain_seconds,
        connection_tracking=spec.connection_tracking,
        forwarding=spec.forwarding or Forwarding.AUTO,
        delivery=spec.delivery if spec.delivery is DeliveryMode.DIRECT else None,
        external_traffic_policy=spec.external_traffic_policy,
        source_ranges=SourceLists.of(spec).admitted,
        health_check=HealthCheck.model_validate(spec.health_check.model_dump())
        if spec.health_check
        else None,
        slow_start_seconds=spec.slow_start_seconds or None,
        balance_by=_balance_by(spec.balance_by) if spec.balance_by else None,
    )
    backend_set = with_anchors(backend_set, previous.anchors)
    checks.check_limits(backend_set)
    unserved = warn_of_unserved_ports(spec, sources.services)
    warnings = checks.abridge(
        [*reader.warnings, *unserved, *replaced, *checks.find_weaknesses(backend_set, observed)]
    )
    ready = [id_ for id_, each in candidates.items() if each.readiness is Readiness.READY]
    stranded = [candidates[id_] for id_ in ready if candidates[id_].node in observed.stopped_nodes]
    unavailable = checks.explain_unavailability(backend_set, warnings, stranded)
    is_ending = not unavailable and not any(states[id_] is BackendState.ACTIVE for id_ in ready)
    return Plan(backend_set, warnings, unavailable, is_ending)


def _balance_by(spec: BalanceBySpec) -> BalanceBy:
    is_reported = spec.signal is LoadSignal.REPORTED
    return BalanceBy(signal=spec.signal, header=(spec.header or _LOAD_HEADER) if is_reported else None)


def _backend(id_: int, candidate: Candidate, state: BackendState, before: Backend | None) -> Backend:
    """An unchanged backend stays the same object, which is quicker both to make and to compare."""
    values = _read_copied(candidate)
    if before and before.state is state and _read_copied(before) == values:
        return before
    return Backend(id=id_, state=state, **dict(zip(_COPIED, values, strict=True)))


def _departed(
    previous: BackendSet, ports: Sequence[Port], listed: Set[int], observed: Observations
) -> Iterator[Backend]:
    """A backend that left its slices drains until its flows are known to be gone."""
    index_of = {(port.port, port.protocol): index for index, port in enumerate(previous.ports)}
    indexes = [index_of.get((port.port, port.protocol)) for port in ports]
    for backend in previous.backends:
        # A release counts only once the departure has been published: until then new flows could arrive.
        if backend.id in listed or (not backend.groups and backend.id in observed.released):
            continue
        target_ports = tuple(0 if index is None else backend.ports[index] for index in indexes)
        if any(target_ports):
            yield backend.model_copy(
                update={"ports": target_ports, "groups": (), "state": BackendState.DRAINING, **_UNSCALED}
            )
