"""A frontend with its table: what `maglev.tables.build_frontends` makes of a backend set."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from maglev.api.backendset import Backend, QuicSlice
from maglev.api.options import Protocol


class Target(NamedTuple):
    """A backend as one frontend reaches it."""

    backend: Backend
    address: str
    port: int
    # The wanted fraction of new flows; 0 unless the backend takes them.
    share: float


@dataclass(frozen=True, slots=True, eq=False)
class Table:
    # For every slot, an index into the frontend's `targets`. Empty only if there is no target.
    slots: NDArray[np.uint16]
    # The slots that the horizon would move, or None if there is none.
    unsafe: NDArray[np.bool_] | None
    # For RoundRobin, one period of the order in which targets take new flows.
    rotation: NDArray[np.uint16] | None
    # False while no backend is active. The slots are then spread over the other backends,
    # because the flows that those still hold need a node to be claimed at.
    takes_new_flows: bool
    # The same on every node that has the same backend set.
    digest: str


@dataclass(frozen=True, slots=True, eq=False)
class Frontend:
    address: str
    port: int
    protocol: Protocol
    idle_timeout_seconds: int
    # Every backend with this family and port, in any state.
    targets: tuple[Target, ...]
    # Frontends of one set that have the same backends share one object.
    table: Table
    # Set if it serves every port from `port` to this one. Each then leads to the same port of a backend.
    end_port: int | None = None
    quic: QuicSlice | None = None
