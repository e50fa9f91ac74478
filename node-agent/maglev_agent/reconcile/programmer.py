"""Writes a service's entries into the maps, and takes out those of services that are gone."""

from collections.abc import Iterator, Set

import numpy as np

from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C, Records
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.dataplane.tables.arena import Arena
from maglev_agent.dataplane.tables.shares import Shares
from maglev_agent.dataplane.tables.source_ranges import SourceRanges
from maglev_agent.desired.wanted import PublishedSet
from maglev_agent.handoff.former_tables import keep_former_tables
from maglev_agent.handoff.nodes_to_ask import NodesToAsk
from maglev_agent.handoff.settling import Settling
from maglev_agent.services.admissions import Admissions
from maglev_agent.services.entries import ServiceEntries, TableEntry, entries_of
from maglev_agent.services.owners import FrontendOwners
from maglev_agent.services.record import Programmed, ServiceRecord
from maglev_agent.services.registry import Services

_ALL_BUT_LOOK_UP = np.uint16(0xFFFF ^ C.SLOT_LOOK_UP)


class Programmer:
    def __init__(self, plane: DataPlane, services: Services) -> None:
        self.settling = Settling(plane, services)
        self.admissions = Admissions(services)
        self.owners = FrontendOwners(services)
        self._services = services
        self._source_ranges = SourceRanges(plane)
        self._shares = Shares(plane)
        # How many writes were begun and not finished since `tidy`.
        self._unfinished = 0

    def program(self, key: str, published: PublishedSet) -> None:
        entries = entries_of(key, published.spec, self._services.nodes.numbers, self._services.surroundings)
        for _ in self.write(key, published, entries):
            pass

    def write(self, key: str, published: PublishedSet, entries: ServiceEntries) -> Iterator[None]:
        """Works in steps, so that other tasks can run. Only the last step changes where packets go."""
        service = self._services.record(key)
        self._unfinished += 1
        yield from self.admissions.admit_ahead(service, published.namespace, entries.targets)

        wanted = {entry.key for entry in entries.frontends}
        for added in wanted - service.frontends:
            self.owners.take(service, added)
        # Targets come first, so that no table ever names a local backend that cannot be delivered to.
        refused = self.admissions.admit(service, published.namespace, entries.targets)
        to_ask = self.settling.nodes_to_ask(service, published)
        self._write_frontends(service, published, entries, to_ask)
        for dropped in service.frontends - wanted:
            self.owners.give_up(service, dropped)

        figures = tuple(entry.figures for entry in entries.frontends)
        programmed = Programmed(
            published, entries.digest, figures, entries.targets, refused, unconfirmed=to_ask.unconfirmed
        )
        self._services.note_programmed(service, programmed)
        self.settling.unsettled[key] = service
        self.admissions.retire_unlisted(service)
        self._unfinished -= 1

    def remove(self, key: str) -> None:
        self._clear_out(self._services.take_out(key))

    def keep_only(self, keys: Set[str]) -> None:
        """Also removes what an earlier agent has left."""
        self._clear_out(self._services.take_out_all_but(keys))

    def tidy(self) -> None:
        """After a round of changes, gives back what no frontend uses, and shares out the slow path anew."""
        self._source_ranges.keep_only(self._services.frontends.source_lists.keys())
        if self._unfinished:
            self._unfinished = 0
            self.admissions.retire_without_frontend()
        self._shares.divide_among(self._services.namespaces.keys())

    def _write_frontends(
        self, service: ServiceRecord, published: PublishedSet, entries: ServiceEntries, to_ask: NodesToAsk
    ) -> None:
        frontends, arena = self._services.frontends, self._services.frontends.arena
        stored: dict[TableEntry, Records] = {}
        for entry in entries.frontends:
            record, former = entry.record.copy(), frontends.get(entry.key)
            table = stored[entry.table] = _store_table(arena, entry.table, former, stored.get(entry.table))
            record["tables"][0], record["rotation"] = table, arena.rotation_offset(table)
            vip = layout.unpack_address(entry.key.address)
            record["source_ranges"] = self._source_ranges.store(published.spec.source_ranges, vip)
            if former is not None:
                keep_former_tables(record, former, arena)
            to_ask.write_into(record)

            frontends.publish(record)
            frontends.use_share(entry.key, self._shares.number_of(published.namespace))
            service.frontends.add(entry.key)
            self._services.tracking.note_change(frontends.numbers[entry.key])

    def _clear_out(self, removed: list[ServiceRecord]) -> None:
        for service in removed:
            self.settling.unsettled.pop(service.key, None)
            self.admissions.forget(service.key)
            for frontend in list(service.frontends):
                self.owners.give_up(service, frontend)


def _store_table(arena: Arena, wanted: TableEntry, former: Records | None, stored: Records | None) -> Records:
    """Returns a layout.TABLE for one frontend, and reuses one that is in the arena if it can.

    `former` is the frontend's record until now. `stored` is what another frontend got for the same entry.
    """
    if not len(wanted.slots):
        return layout.record(layout.TABLE)
    look_ups = None
    if former is not None:
        look_ups = _look_ups_to_keep(arena, wanted, former)
        if stored is None and _is_unchanged(arena, wanted, former["tables"][0]):
            stored = layout.copy_of(former["tables"][0])
    # A packed table has no room for look-up bits.
    if stored is None or (look_ups is not None and stored["size"] == C.PACKED):
        slots = wanted.slots if look_ups is None else wanted.slots | look_ups
        return arena.store(slots, wanted.rotation, wanted.backends)
    if look_ups is not None:
        arena.slots(stored)[:] |= look_ups
    return stored


def _look_ups_to_keep(arena: Arena, wanted: TableEntry, former: Records) -> Records | None:
    """Flows tracked under the old table must still be found. tracking.py clears these bits later."""
    old = former["tables"][0]
    if not wanted.tracks_by_slot or arena.place_of(old)[1] != len(wanted.slots):
        return None
    if former["flags"] & C.FRONTEND_TRACKS_ALL:
        return np.full(len(wanted.slots), C.SLOT_LOOK_UP, np.uint16)
    look_ups = arena.slots(old) & np.uint16(C.SLOT_LOOK_UP)
    return look_ups if look_ups.any() else None


def _is_unchanged(arena: Arena, wanted: TableEntry, table: Records) -> bool:
    return (
        arena.backends(table).tobytes() == wanted.backends.tobytes()
        and np.array_equal(arena.slots(table) & _ALL_BUT_LOOK_UP, wanted.slots & _ALL_BUT_LOOK_UP)
        and np.array_equal(arena.rotation(table, len(wanted.rotation)), wanted.rotation)
    )
