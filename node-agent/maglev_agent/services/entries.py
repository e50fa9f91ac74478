"""Turns a frontend into the table and the record that the programs read."""

from collections.abc import Callable

import numpy as np

from maglev.api.backendset import BackendSet
from maglev.api.options import Algorithm, Forwarding, HashOn, Tracking
from maglev.tables.frontend import Frontend, Target
from maglev.tables.handoff import spares
from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C, Records
from maglev_agent.dataplane.tables.arena import Arena
from maglev_agent.dataplane.tables.frontends import FrontendKey

_FORWARDING = {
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
_ALL_BUT_LOOK_UP = np.uint16(0xFFFF ^ C.SLOT_LOOK_UP)


def key_of(frontend: Frontend) -> FrontendKey:
    protocol = layout.PROTOCOL_NUMBERS[frontend.protocol]
    return FrontendKey(layout.pack_address(frontend.address), frontend.port, protocol)


def tracks_all(spec: BackendSet) -> bool:
    if spec.forwarding is Forwarding.NAT:
        # The ingress node holds the flow itself, which pins it.
        return spec.algorithm.chooses_per_flow
    # An outside host makes no claims, so only tracking keeps its flows.
    has_outside_host = any(backend.node is None for backend in spec.backends)
    return spec.connection_tracking is Tracking.FULL or spec.algorithm.chooses_per_flow or has_outside_host


class EncodedTable:
    def __init__(self, spec: BackendSet, frontend: Frontend, node_of: Callable[[Target], int]) -> None:
        table, targets = frontend.table, frontend.targets
        self.slot_counts = np.bincount(table.slots, minlength=len(targets))
        self.backends = np.zeros(len(targets), layout.BACKEND)
        self.backends["id"] = [target.backend.id for target in targets]
        self.backends["node"] = [node_of(target) for target in targets]
        self.backends["spare"] = spares(self.backends["node"], self.slot_counts > 0)
        shares = np.array([target.share for target in targets])
        if shares.any():
            self.backends["weight"] = np.ceil(shares / shares.max() * _HEAVIEST_WEIGHT)
        self.rotation = _NO_ROTATION if table.rotation is None else table.rotation

        self._just_enough = (
            spec.connection_tracking is Tracking.JUST_ENOUGH
            and spec.forwarding is not Forwarding.NAT
            and not tracks_all(spec)
        )
        self.slots = table.slots
        if self._just_enough and table.unsafe is not None:
            self.slots = table.slots | table.unsafe * np.uint16(C.SLOT_RECORD | C.SLOT_LOOK_UP)
        self._stored: Records | None = None

    def store(self, arena: Arena, former: Records | None) -> Records:
        """Returns the stored table for a frontend, given its record until now. Frontends share it."""
        if not len(self.slots):
            return layout.record(layout.TABLE)
        old = former["tables"][0] if former is not None else None
        look_ups = None if former is None else self._look_ups_of(arena, former)
        if self._stored is None and old is not None and self._equals(arena, old):
            self._stored = layout.copy_of(old)
        if self._stored is None or (look_ups is not None and self._stored["size"] == C.PACKED):
            slots = self.slots if look_ups is None else self.slots | look_ups
            self._stored = arena.store(slots, self.rotation, self.backends)
        elif look_ups is not None:
            arena.slots(self._stored)[:] |= look_ups
        return self._stored

    def _look_ups_of(self, arena: Arena, former: Records) -> Records | None:
        """Flows tracked under the old table must still be found. The upkeep clears these bits again."""
        old = former["tables"][0]
        if not self._just_enough or arena.place_of(old)[1] != len(self.slots):
            return None
        if former["flags"] & C.FRONTEND_TRACKS_ALL:
            return np.full(len(self.slots), C.SLOT_LOOK_UP, np.uint16)
        look_ups = arena.slots(old) & np.uint16(C.SLOT_LOOK_UP)
        return look_ups if look_ups.any() else None

    def _equals(self, arena: Arena, table: Records) -> bool:
        return (
            arena.backends(table).tobytes() == self.backends.tobytes()
            and np.array_equal(arena.slots(table) & _ALL_BUT_LOOK_UP, self.slots & _ALL_BUT_LOOK_UP)
            and np.array_equal(arena.rotation(table, len(self.rotation)), self.rotation)
        )


def _owners(arena: Arena, table: Records) -> Records:
    return arena.backends(table)["node"].take(arena.slots(table) & np.uint16(C.SLOT_BACKEND))


def encode_frontend(
    spec: BackendSet, frontend: Frontend, encoded: EncodedTable, arena: Arena, former: Records | None
) -> Records:
    """The frontend's new record, but for its service and source ranges."""
    key, table = key_of(frontend), encoded.store(arena, former)
    flags = {
        C.FRONTEND_TRACKS_ALL: tracks_all(spec),
        C.FRONTEND_HASHES_CLIENT: spec.hash_on is HashOn.CLIENT_IP,
        C.FRONTEND_FILTERS_SOURCES: bool(spec.source_ranges),
        C.FRONTEND_TAKES_NO_NEW_FLOWS: not frontend.table.takes_new_flows,
    }
    result = layout.record(
        layout.FRONTEND,
        address=key.address,
        port=key.port,
        end_port=frontend.end_port or 0,
        quic_offset=frontend.quic.id_offset if frontend.quic else 0,
        quic_length=frontend.quic.id_length if frontend.quic else 0,
        protocol=key.protocol,
        forwarding=_FORWARDING[spec.forwarding],
        choice=_CHOICES.get(spec.algorithm, C.CHOICE_HASH),
        flags=sum(flag for flag, is_set in flags.items() if is_set),
        rotation=arena.rotation_offset(table),
        rotation_length=len(encoded.rotation),
        idle_timeout=frontend.idle_timeout_seconds,
    )
    if former is not None:
        result["tables"], result["former_hashing"] = former["tables"], former["former_hashing"]
        current = former["tables"][0]
        other_fields = (former["flags"] ^ result["flags"]) & C.FRONTEND_HASHES_CLIENT
        if current["size"] and (
            other_fields or not np.array_equal(_owners(arena, current), _owners(arena, table))
        ):
            _keep_as_former(result)
        if other_fields:
            result["former_hashing"] = bytes(each ^ C.HASHING_OTHER_FIELDS for each in _hashing(result))
    result["tables"][0] = table
    return result


def prepare_for_another_key(frontend: Records) -> None:
    """The slots stay as they are, but every flow will be in another, so the table is a former one too."""
    frontend["flags"] = int(frontend["flags"]) & ~C.FRONTEND_SETTLED
    # An agent that died half-way through the frontends has done this one.
    if frontend["tables"][0] != frontend["tables"][1] or _hashing(frontend)[0] != C.HASHING_FORMER_KEY:
        _keep_as_former(frontend)
        frontend["former_hashing"] = bytes(each | C.HASHING_FORMER_KEY for each in _hashing(frontend))


def _keep_as_former(frontend: Records) -> None:
    """The last place is for the table that was last settled, which goes only when another is."""
    tables, hashing = frontend["tables"], _hashing(frontend)
    if not tables[2]["size"]:
        tables[2], hashing[1] = tables[1], hashing[0]
    tables[1], hashing[0] = tables[0], 0
    frontend["former_hashing"] = bytes(hashing)


def _hashing(frontend: Records) -> list[int]:
    return list(frontend["former_hashing"].tobytes())
