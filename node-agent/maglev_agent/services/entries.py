"""Turns a backend set into the entries that the maps should have for it. Nothing here touches a map."""

from dataclasses import dataclass, replace

import numpy as np
import xxhash

from maglev.api.backendset import Backend, BackendSet, BackendState
from maglev.api.options import Algorithm, Forwarding, HashOn, Tracking
from maglev.tables import build_frontends, digest_of, near_list
from maglev.tables.frontend import Frontend, Target
from maglev.tables.handoff import spares
from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C, Records
from maglev_agent.dataplane.nodes import NO_NODE, NodeNumbers
from maglev_agent.dataplane.tables.frontends import FrontendKey
from maglev_agent.services.figures import FrontendFigures, figures_of
from maglev_agent.services.surroundings import Surroundings

_FORWARDING = {
    Forwarding.AUTO: C.FORWARDING_GRE,
    Forwarding.GRE: C.FORWARDING_GRE,
    Forwarding.GRE_IN_UDP: C.FORWARDING_GRE_IN_UDP,
    Forwarding.IPIP: C.FORWARDING_IPIP,
    Forwarding.L2: C.FORWARDING_L2,
    Forwarding.NAT: C.FORWARDING_NAT,
}
_CHOICES = {
    Algorithm.ROUND_ROBIN: C.CHOICE_ROUND_ROBIN,
    Algorithm.LEAST_CONNECTIONS: C.CHOICE_LEAST_CONNECTIONS,
    Algorithm.RANDOM: C.CHOICE_RANDOM,
}
_HEAVIEST_WEIGHT = 1 << 16
_NO_ROTATION = np.empty(0, np.uint16)
_NOTHING_NEAR = Surroundings()


@dataclass(frozen=True, slots=True, eq=False)
class TableEntry:
    # For each slot, an index into `backends`, and its bits for tracking.
    slots: Records
    # For RoundRobin, the order in which backends take new flows. With locality, the near backends.
    rotation: Records
    # Of layout.BACKEND.
    backends: Records
    # Whether the slots' bits decide which flows an ingress node tracks.
    tracks_by_slot: bool


@dataclass(frozen=True, slots=True)
class FrontendEntry:
    key: FrontendKey
    # A layout.FRONTEND. The writer adds where its table and source ranges lie, and what hand-off needs.
    record: Records
    # Frontends with the same backends share one object.
    table: TableEntry
    figures: FrontendFigures


@dataclass(frozen=True, slots=True)
class TargetEntry:
    """A backend whose flows this node holds."""

    frontend: FrontendKey
    backend: Backend
    address: str
    port: int
    # Where it runs: here, or with NAT forwarding anywhere. An outside host counts as here.
    node: int
    is_local_pod: bool
    takes_new_flows: bool


@dataclass(frozen=True, slots=True)
class ServiceEntries:
    frontends: list[FrontendEntry]
    targets: list[TargetEntry]
    # The same on every node that has the same backend set.
    digest: str


def entries_of(
    service_key: str, spec: BackendSet, numbers: NodeNumbers, surroundings: Surroundings = _NOTHING_NEAR
) -> ServiceEntries:
    """Raises ValueError for a malformed set."""
    built = build_frontends(spec)
    always_tracks, is_nat = _tracks_all(spec), spec.forwarding is Forwarding.NAT
    tables: dict[tuple[int, frozenset[str]], tuple[TableEntry, Records]] = {}
    frontends, targets = [], []
    for frontend in built:
        key = key_of(frontend)
        nodes = [_node_of(target, numbers) for target in frontend.targets]
        # With NAT, the ingress node holds every flow itself.
        holders = [C.THIS_NODE] * len(nodes) if is_nat else nodes
        near = surroundings.preferred_nodes(spec, frontend)
        tracks_all = always_tracks or bool(near and not is_nat)
        if (id(frontend.table), near) not in tables:
            counts = np.bincount(frontend.table.slots, minlength=len(nodes))
            by_slot = spec.connection_tracking is Tracking.JUST_ENOUGH and not is_nat and not tracks_all
            table = _table_of(frontend, holders, counts > 0, by_slot)
            if near:
                table = replace(table, rotation=near_list(spec, frontend, near))
            tables[id(frontend.table), near] = table, counts
        table, counts = tables[id(frontend.table), near]
        record = _record_of(service_key, spec, frontend, table, tracks_all, prefers_near=bool(near))
        figures = figures_of(spec, frontend, counts, 1.0 if tracks_all else _tracked_share(table))
        frontends.append(FrontendEntry(key, record, table, figures))
        targets += [
            _target_of(spec, key, each, node)
            for each, node, holder in zip(frontend.targets, nodes, holders, strict=True)
            if holder == C.THIS_NODE
        ]
    return ServiceEntries(frontends, targets, digest_of(built))


def key_of(frontend: Frontend) -> FrontendKey:
    protocol = layout.PROTOCOL_NUMBERS[frontend.protocol]
    return FrontendKey(layout.pack_address(frontend.address), frontend.port, protocol)


def service_tag(service_key: str) -> int:
    """Names the service in its frontends' records."""
    return xxhash.xxh3_64_intdigest(service_key.encode())


def _node_of(target: Target, numbers: NodeNumbers) -> int:
    if target.backend.node is None:
        return numbers.outside_hosts.get(target.address, NO_NODE)
    return numbers.nodes.get(target.backend.node, NO_NODE)


def _target_of(spec: BackendSet, frontend: FrontendKey, target: Target, node: int) -> TargetEntry:
    backend = target.backend
    # A node with newer tables may choose a Warming pod. But no client may be kept on one that stands by.
    trusts_newer_tables = spec.affinity_seconds is None and spec.drain_seconds is None
    return TargetEntry(
        frontend,
        backend,
        target.address,
        target.port,
        node=node if backend.node else C.THIS_NODE,
        is_local_pod=backend.node is not None and node == C.THIS_NODE,
        takes_new_flows=backend.state is BackendState.ACTIVE
        or (backend.state is BackendState.WARMING and trusts_newer_tables),
    )


def _tracks_all(spec: BackendSet) -> bool:
    if spec.forwarding is Forwarding.NAT:
        # The flow's record on the ingress node already keeps it with its backend.
        return spec.algorithm.chooses_per_flow
    # An outside host makes no claims, so only tracking keeps its flows.
    return (
        spec.connection_tracking is Tracking.FULL or spec.algorithm.chooses_per_flow or spec.has_outside_host
    )


def _tracked_share(table: TableEntry) -> float:
    return float(np.count_nonzero(table.slots >= C.SLOT_RECORD) / max(len(table.slots), 1))


def _table_of(frontend: Frontend, holders: list[int], has_slots: Records, tracks_by_slot: bool) -> TableEntry:
    table, targets = frontend.table, frontend.targets
    backends = np.zeros(len(targets), layout.BACKEND)
    backends["id"] = [target.backend.id for target in targets]
    backends["node"] = holders
    backends["spare"] = spares(backends["node"], has_slots)
    shares = np.array([target.share for target in targets])
    if shares.any():
        backends["weight"] = np.ceil(shares / shares.max() * _HEAVIEST_WEIGHT)
    slots = table.slots
    if tracks_by_slot and table.unsafe is not None:
        slots = slots | table.unsafe * np.uint16(C.SLOT_RECORD | C.SLOT_LOOK_UP)
    return TableEntry(
        slots, _NO_ROTATION if table.rotation is None else table.rotation, backends, tracks_by_slot
    )


def _record_of(
    service_key: str,
    spec: BackendSet,
    frontend: Frontend,
    table: TableEntry,
    tracks_all: bool,
    *,
    prefers_near: bool,
) -> Records:
    flags = {
        C.FRONTEND_TRACKS_ALL: tracks_all,
        C.FRONTEND_HASHES_CLIENT: spec.hash_on is HashOn.CLIENT_IP,
        C.FRONTEND_PREFERS_UDP: spec.forwarding is not Forwarding.GRE,
        C.FRONTEND_PREFERS_NEAR: prefers_near,
        C.FRONTEND_FILTERS_SOURCES: bool(spec.source_ranges),
        C.FRONTEND_TAKES_NO_NEW_FLOWS: not frontend.table.takes_new_flows,
    }
    return layout.record(
        layout.FRONTEND,
        address=layout.pack_address(frontend.address),
        port=frontend.port,
        end_port=frontend.end_port or 0,
        protocol=layout.PROTOCOL_NUMBERS[frontend.protocol],
        quic_offset=frontend.quic.id_offset if frontend.quic else 0,
        quic_length=frontend.quic.id_length if frontend.quic else 0,
        forwarding=_FORWARDING[spec.forwarding],
        choice=_CHOICES.get(spec.algorithm, C.CHOICE_HASH),
        flags=sum(flag for flag, is_set in flags.items() if is_set),
        rotation_length=len(table.rotation),
        idle_timeout=frontend.idle_timeout_seconds,
        affinity_seconds=spec.affinity_seconds or 0,
        service=service_tag(service_key),
    )
