"""Turns a backend set into lookup tables. The result depends on the set alone."""

from collections.abc import Iterable, Set
from itertools import compress, repeat
from operator import attrgetter

import numpy as np
import xxhash
from numpy.typing import NDArray

from maglev.api import limits
from maglev.api.backendset import BackendSet
from maglev.api.options import Protocol
from maglev.base.addresses import Family, family_of
from maglev.base.primes import is_prime
from maglev.base.spans import first_common, span_text
from maglev.tables.frontend import Frontend, Table, Target
from maglev.tables.shares import Columns
from maglev.tables.table import build_table, points_on_ring

__all__ = ["build_frontends", "digest_of", "frontend_digest", "near_list", "ring_points_of"]

# Primes. The smaller keeps up to 40 backends within 1% of their shares, in a sixteenth of the memory.
_SHORT_NEAR_LIST, _LONG_NEAR_LIST = 4093, 65_521


def build_frontends(backend_set: BackendSet) -> tuple[Frontend, ...]:
    """One frontend for each address and port. Raises ValueError for a malformed set."""
    backends = sorted(backend_set.backends, key=attrgetter("id"))
    columns = Columns.of(backends)
    _check(backend_set, columns)
    tables: dict[tuple[bool, ...], tuple[Table, list[float]]] = {}

    def build(family: Family, ports: tuple[int, ...]) -> tuple[tuple[Target, ...], Table]:
        addresses = columns.addresses_of(family)
        serving = tuple(map(all, zip(addresses, ports, strict=True)))
        if serving not in tables:
            tables[serving] = build_table(backend_set, columns.only(serving))
        table, shares = tables[serving]
        rows = zip(
            *(compress(column, serving) for column in (backends, addresses, ports)), shares, strict=True
        )
        # Target's own constructor is Python code, and would take a fifth of the whole build.
        return tuple(map(tuple.__new__, repeat(Target), rows)), table

    built: dict[tuple[Family, tuple[int, ...]], tuple[tuple[Target, ...], Table]] = {}
    target_ports = list(zip(*columns.ports, strict=True)) or [()] * len(backend_set.ports)
    frontends = []
    for address in backend_set.addresses:
        for port, ports in zip(backend_set.ports, target_ports, strict=True):
            key = family_of(address), ports
            if key not in built:
                built[key] = build(*key)
            frontends.append(
                Frontend(
                    address,
                    port.port,
                    port.protocol,
                    port.idle_timeout_seconds,
                    *built[key],
                    port.end_port,
                    port.quic,
                )
            )
    return tuple(frontends)


def near_list(backend_set: BackendSet, frontend: Frontend, nodes: Set[str]) -> NDArray[np.uint16]:
    """A table of the active targets on those nodes, or for RoundRobin their rotation. Empty with none."""
    near = [index for index, each in enumerate(frontend.targets) if each.share and each.backend.node in nodes]
    if not near:
        return np.empty(0, np.uint16)
    backends = [frontend.targets[index].backend for index in near]
    is_few = 100 * sum(each.weight for each in backends) < _SHORT_NEAR_LIST
    size = min(backend_set.table_size, _SHORT_NEAR_LIST if is_few else _LONG_NEAR_LIST)
    table, _ = build_table(backend_set.model_copy(update={"table_size": size}), Columns.of(backends))
    return np.array(near, np.uint16)[table.slots if table.rotation is None else table.rotation]


def frontend_digest(frontend: Frontend) -> str:
    """Covers the table, and the address and port that each of its entries leads to."""
    targets = " ".join([f"{target.address} {target.port}" for target in frontend.targets])
    return xxhash.xxh3_64_hexdigest(f"{frontend.table.digest} {targets}".encode())


def digest_of(frontends: Iterable[Frontend]) -> str:
    """What an agent reports for one service. Nodes that forward alike have the same."""
    lines = sorted(
        f"{each.address} {span_text(each.port, each.end_port)} {each.protocol} {frontend_digest(each)}"
        for each in frontends
    )
    return xxhash.xxh3_64_hexdigest("\n".join(lines).encode())


def ring_points_of(backend_set: BackendSet, frontend: Frontend) -> list[int]:
    """The points of each backend on a RingHash frontend's ring. Empty for other algorithms."""
    return points_on_ring(backend_set, Columns.of([target.backend for target in frontend.targets]))


def _check(backend_set: BackendSet, columns: Columns) -> None:
    """The fill loops trust their arguments, and a backend set can be edited by hand."""
    size, ids, ring = backend_set.table_size, columns.ids, backend_set.ring_hash
    weights = {0, *columns.weights, *(group.weight or 0 for group in backend_set.groups)}
    known_groups = set(range(len(backend_set.groups) or 1))
    if size > limits.MAX_TABLE_SIZE or not is_prime(size):
        raise ValueError(f"tableSize {size} is not a prime of at most {limits.MAX_TABLE_SIZE}")
    if len(ids) > limits.MAX_BACKENDS_PER_SERVICE:
        raise ValueError(f"there are more than {limits.MAX_BACKENDS_PER_SERVICE} backends")
    if ids and (len(set(ids)) < len(ids) or ids[0] < 1 or ids[-1] > limits.MAX_BACKEND_ID):
        raise ValueError(f"backend ids are not distinct numbers from 1 to {limits.MAX_BACKEND_ID}")
    if min(weights) < 0 or max(weights) > limits.MAX_WEIGHT:
        raise ValueError(f"a weight is not between 0 and {limits.MAX_WEIGHT}")
    if columns.is_scaled and not (
        all(limits.MIN_FACTOR <= factor <= limits.MAX_FACTOR for factor in columns.factors)
        and all(limits.MIN_FACTOR <= ramp <= 1 for ramp in columns.ramps)
    ):
        raise ValueError("a backend's factor or ramp is out of range")
    if not 0 < ring.min_size <= ring.max_size <= limits.MAX_RING_SIZE:
        raise ValueError(f"the ring's sizes are not between 1 and {limits.MAX_RING_SIZE}")
    for protocol in Protocol:
        ranges = [(p.port, p.end_port) for p in backend_set.ports if p.end_port and p.protocol is protocol]
        if first_common(ranges) or not all(0 < first <= last < 2**16 for first, last in ranges):
            raise ValueError("port ranges overlap, or do not lie between 1 and 65535")
    for port in backend_set.ports:
        if port.quic and not (
            port.protocol is Protocol.UDP
            and 0 < port.quic.id_length <= limits.MAX_QUIC_KEY_BYTES
            and 0 <= port.quic.id_offset <= limits.MAX_QUIC_ID_BYTES - port.quic.id_length
        ):
            raise ValueError("a port's quic is not for UDP, or is no slice of a connection id")
    if set(map(len, columns.ports)) - {len(backend_set.ports)}:
        raise ValueError("a backend does not have one target port for each port")
    if not all(map(known_groups.issuperset, set(columns.groups))):
        raise ValueError("a backend is in a group that does not exist")
