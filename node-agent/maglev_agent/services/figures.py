"""What the metrics tell of a frontend's table, worked out while the table is at hand."""

from dataclasses import dataclass

from maglev.api.backendset import BackendSet
from maglev.api.options import Algorithm, Protocol
from maglev.tables import ring_points_of
from maglev.tables.frontend import Frontend
from maglev_agent.bpf.layout import Records


@dataclass(frozen=True, slots=True)
class FrontendFigures:
    address: str
    port: int
    protocol: Protocol
    table_size: int
    # Of the backends that have slots.
    backends: int
    fewest_slots: int
    most_slots: int
    # The share of slots whose flows are tracked at ingress.
    tracked_share: float
    # Only with RingHash.
    fewest_ring_points: int | None = None
    most_ring_points: int | None = None


def figures_of(
    spec: BackendSet, frontend: Frontend, slot_counts: Records, tracked_share: float
) -> FrontendFigures:
    counts = slot_counts[slot_counts > 0].tolist()
    on_ring = ring_points_of(spec, frontend) if spec.algorithm is Algorithm.RING_HASH else ()
    points = [count for count in on_ring if count]
    return FrontendFigures(
        address=frontend.address,
        port=frontend.port,
        protocol=frontend.protocol,
        table_size=len(frontend.table.slots),
        backends=len(counts),
        fewest_slots=min(counts, default=0),
        most_slots=max(counts, default=0),
        tracked_share=tracked_share,
        fewest_ring_points=min(points, default=None),
        most_ring_points=max(points, default=None),
    )
