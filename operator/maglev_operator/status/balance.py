"""The balance in a status: shares of slots from the tables, and shares of traffic as the nodes counted it."""

import heapq
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from maglev.api.backendset import Backend, BackendSet, BackendState
from maglev.api.status import MAX_BACKENDS_IN_STATUS, BackendBalance, BackendCounts, Balance
from maglev.tables import build_frontends, digest_of
from maglev.tables.frontend import Frontend
from maglev_operator.nodes.lifecycle import Tally
from maglev_operator.nodes.weighing import loads_of

# With fewer connections than this for each backend, oversubscription would show only chance.
MIN_CONNECTIONS_PER_BACKEND = 10


@dataclass(frozen=True, slots=True)
class TableSummary:
    """Stands in for a backend set's tables, which are too large to keep for every service."""

    backend_set: BackendSet
    digest: str
    # By backend id, averaged over the frontends.
    slot_shares: dict[int, float]
    wanted_shares: dict[int, float]
    # The fraction of slots that have another backend than before; None if none has.
    moved: float | None


def summarise(backend_set: BackendSet, before: TableSummary | None) -> TableSummary:
    frontends = build_frontends(backend_set)
    serving = [frontend for frontend in frontends if frontend.table.takes_new_flows]
    slot_shares: dict[int, float] = defaultdict(float)
    wanted_shares: dict[int, float] = defaultdict(float)
    uses = Counter(id(frontend.table) for frontend in serving)
    for frontend in {id(frontend.table): frontend for frontend in serving}.values():
        part = uses[id(frontend.table)] / len(serving)
        slots = np.bincount(frontend.table.slots, minlength=len(frontend.targets)) / len(frontend.table.slots)
        for target, share in zip(frontend.targets, slots.tolist(), strict=True):
            slot_shares[target.backend.id] += share * part
            wanted_shares[target.backend.id] += target.share * part
    digest = digest_of(frontends)
    moved = (
        _moved(build_frontends(before.backend_set), frontends) if before and before.digest != digest else 0
    )
    return TableSummary(backend_set, digest, dict(slot_shares), dict(wanted_shares), moved or None)


def _moved(before: tuple[Frontend, ...], after: tuple[Frontend, ...]) -> float:
    earlier = {(each.address, each.port, each.protocol): each for each in before}
    pairs = {
        (id(old.table), id(new.table)): (old, new)
        for new in after
        if (old := earlier.get((new.address, new.port, new.protocol))) and old.targets and new.targets
    }
    shares = (
        float(np.mean(_owners(old) != _owners(new))) if len(old.table.slots) == len(new.table.slots) else 1.0
        for old, new in pairs.values()
    )
    return max(shares, default=0.0)


def _owners(frontend: Frontend) -> NDArray[np.uint32]:
    return np.array([target.backend.id for target in frontend.targets], np.uint32)[frontend.table.slots]


@dataclass(frozen=True, slots=True)
class CountedTraffic:
    """By backend id, summed over the nodes."""

    connections: Counter[int]
    bytes: Counter[int]
    open_connections: Counter[int]
    loads: dict[int, float] = field(default_factory=dict)

    @classmethod
    def of(cls, backend_set: BackendSet, reports: Tally) -> "CountedTraffic":
        traffic = cls(Counter(), Counter(), Counter(), loads_of(backend_set, reports))
        for backend in backend_set.backends:
            for report in reports.get(backend.id, {}).values():
                traffic.connections[backend.id] += report.connections
                traffic.bytes[backend.id] += report.bytes
                traffic.open_connections[backend.id] += report.open_connections
        return traffic


def count_backends(backend_set: BackendSet, traffic: CountedTraffic) -> BackendCounts:
    states = Counter(backend.state for backend in backend_set.backends)
    draining = (backend for backend in backend_set.backends if backend.state is BackendState.DRAINING)
    return BackendCounts(
        active=states[BackendState.ACTIVE],
        warming=states[BackendState.WARMING],
        draining=states[BackendState.DRAINING],
        down=states[BackendState.DOWN],
        draining_connections=sum(traffic.open_connections[backend.id] for backend in draining),
    )


def oversubscription(tables: TableSummary, traffic: CountedTraffic, baseline: Counter[int]) -> float | None:
    """Of the connections since `baseline`, which was counted when the wanted shares last changed."""
    wanted = {id_: share for id_, share in tables.wanted_shares.items() if share > 0}
    recent = traffic.connections - baseline
    total = sum(recent[id_] for id_ in wanted)
    if not wanted or total < MIN_CONNECTIONS_PER_BACKEND * len(wanted):
        return None
    return round(max(recent[id_] / total / share for id_, share in wanted.items()), 3)


def balance(
    tables: TableSummary,
    traffic: CountedTraffic,
    recent: CountedTraffic,
    before: Balance,
    max_oversubscription: float | None,
    moved: float | None,
) -> Balance:
    """With no `recent` traffic, the shares stay as they were `before`."""
    connections, transferred = recent.connections.total(), recent.bytes.total()
    shown_before = {(each.pod, each.address): each for each in before.backends}

    def entry(backend: Backend) -> BackendBalance:
        was = shown_before.get((backend.pod, backend.addresses[0]))
        connection_share, byte_share = (was.connection_share, was.byte_share) if was else (0.0, 0.0)
        load = traffic.loads.get(backend.id)
        return BackendBalance(
            address=backend.addresses[0],
            pod=backend.pod,
            node=backend.node,
            state=backend.state,
            slot_share=round(tables.slot_shares.get(backend.id, 0.0), 6),
            connection_share=round(recent.connections[backend.id] / connections, 6)
            if connections
            else connection_share,
            byte_share=round(recent.bytes[backend.id] / transferred, 6) if transferred else byte_share,
            connections=traffic.connections[backend.id],
            bytes=traffic.bytes[backend.id],
            open_connections=traffic.open_connections[backend.id],
            load=None if load is None else float(f"{load:.6g}"),
            factor=backend.factor if tables.backend_set.balance_by else None,
            ramp=backend.ramp if backend.ramp < 1 else None,
        )

    backends = tables.backend_set.backends
    shown = heapq.nsmallest(
        MAX_BACKENDS_IN_STATUS, backends, key=lambda b: (-traffic.connections[b.id], b.id)
    )
    return Balance(
        backends=tuple(sorted(map(entry, shown), key=lambda each: (each.pod or "", each.address))),
        omitted_backends=len(backends) - len(shown),
        connections=traffic.connections.total(),
        bytes=traffic.bytes.total(),
        open_connections=traffic.open_connections.total(),
        max_oversubscription=max_oversubscription,
        last_change_moved=None if moved is None else round(moved, 6),
    )
