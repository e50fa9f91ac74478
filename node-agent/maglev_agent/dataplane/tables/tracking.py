"""Upkeep of ingress tracking: drops entries that save no detour, and clears look-up bits with no entries.

A table that has lost its last flag is then packed.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable

import numpy as np

from maglev.base.waiting import until_next_interval
from maglev.tables.handoff import slot_of
from maglev_agent.bpf import layout
from maglev_agent.bpf.clock import now_seconds
from maglev_agent.bpf.layout import C, Records
from maglev_agent.dataplane.pinned.tracking import ID_BITS, ID_MASK, are_copies, sort_out_copies
from maglev_agent.dataplane.plane import DataPlane, NoRoomError
from maglev_agent.dataplane.tables.frontends import Frontends
from maglev_agent.dataplane.tables.packing import FULL_BITS, bits_for

UPKEEP_SECONDS = 3.0
# As in `load_of` in bpf/ingress/algorithms.h.
_LOAD_STRIDE = 40503
# That takes about a tenth of a second.
_MOST_TABLES_A_RUN = 500


class TrackingUpkeep:
    def __init__(self, plane: DataPlane, frontends: Frontends) -> None:
        self._plane = plane
        self._frontends = frontends
        self._entries = plane.maps["tracking"].view(layout.TRACKED)
        self._loads = plane.maps["loads"].view(np.dtype("<i8"))
        self._recorded_before = -1
        # The frontends that may have look-up bits beyond their record bits, or a table that can be packed.
        self._looking_up = dict.fromkeys(frontends.numbers.values())
        self.live_entries = 0

    @property
    def capacity(self) -> int:
        return len(self._entries)

    def note_change(self, frontend_number: int) -> None:
        self._looking_up[frontend_number] = None

    async def keep_up(self, may_run: Callable[[], bool]) -> None:
        """Runs regularly, and takes about a twentieth of a core at most."""
        while True:
            began = time.thread_time()
            if may_run():
                self.run()
            await asyncio.sleep(max(until_next_interval(UPKEEP_SECONDS), 20 * (time.thread_time() - began)))

    def run(self) -> None:
        if self._plane.migration.copies_tracking:
            return
        recorded = self._plane.counters()["event_tracked"]
        positions = np.empty(0, np.int64)
        if self.live_entries or recorded != self._recorded_before:
            positions = np.flatnonzero(self._entries["expires"] > now_seconds())
        self._recorded_before = recorded
        entries = self._entries[positions]
        is_needless, is_repeated = self._sort_out_copies(positions, entries)
        useful = self._is_useful(entries) & ~is_needless
        self._entries["expires"][positions[~useful]] = 0
        if self.live_entries or len(positions):
            self._correct_loads(entries[useful & ~is_repeated])
        entries = entries[useful]
        self.live_entries = len(entries)
        self._clear_look_up_bits(entries)

    def _sort_out_copies(self, positions: Records, entries: Records) -> Records:
        """With `hashOn: ClientIP`, a client's flows look alike. So their copies stay until they expire."""
        verdicts = np.zeros((2, len(entries)), bool)
        if are_copies(entries).any():
            by_flow = self._frontends.field("flags", entries["frontend"]) & C.FRONTEND_HASHES_CLIENT == 0
            verdicts[:, by_flow] = sort_out_copies(positions[by_flow], entries[by_flow])
        return verdicts

    def _is_useful(self, entries: Records) -> Records:
        arena, numbers = self._frontends.arena, entries["frontend"]
        ids = entries["backend"] & ID_MASK
        tracking = np.unique(numbers)
        known = [
            number << ID_BITS | arena.backends_at(place)["id"].astype(np.int64)
            for number, place in zip(tracking.tolist(), self._frontends.current_tables(tracking), strict=True)
        ]
        useful = np.isin(numbers.astype(np.int64) << ID_BITS | ids, np.concatenate(known) if known else [])

        selective = np.flatnonzero(
            useful & (self._frontends.field("flags", numbers) & C.FRONTEND_TRACKS_ALL == 0)
        )
        tables = self._frontends.current_tables(numbers[selective])
        values = arena.slot_values(tables, slot_of(entries["slot_hash"][selective], tables["size"]))
        moved = arena.backend_field(tables, values, "id") != ids[selective]
        useful[selective] = (values & C.SLOT_LOOK_UP != 0) & (moved | (values & C.SLOT_RECORD != 0))
        return useful

    def _correct_loads(self, entries: Records) -> None:
        """The programs count a connection out when its client closes it, and miss those that just end."""
        counted = self._frontends.field("choice", entries["frontend"]) == C.CHOICE_LEAST_CONNECTIONS
        entries = entries[counted & (entries["backend"] >> ID_BITS != C.TRACKING_CLOSING)]
        counters = (entries["backend"] & ID_MASK) + entries["frontend"].astype(np.int64) * _LOAD_STRIDE
        self._loads[:] = np.bincount(counters % C.LOAD_COUNTERS, minlength=C.LOAD_COUNTERS)

    def _clear_look_up_bits(self, entries: Records) -> None:
        if not self._looking_up:
            return
        numbers = np.fromiter(self._looking_up, np.int64)
        places = self._frontends.current_tables(numbers)
        # A table's bits serve every frontend that shares it, and those are noted together.
        sharers: dict[int, list[int]] = {}
        is_plain = (places["bits"] == FULL_BITS) & (places["size"] > 0)
        for number, start in zip(numbers[is_plain].tolist(), places["slots"][is_plain].tolist(), strict=True):
            sharers.setdefault(start, []).append(number)
        groups = list(sharers.values())
        # Those that waited come first next time, so that no table is passed over for ever.
        unfinished = [group for group in groups[:_MOST_TABLES_A_RUN] if not self._tidy(group, entries)]
        waiting = groups[_MOST_TABLES_A_RUN:] + unfinished
        self._looking_up = dict.fromkeys(number for group in waiting for number in group)

    def _tidy(self, sharers: list[int], entries: Records) -> bool:
        """Returns whether nothing is left to do for their table."""
        arena = self._frontends.arena
        slots = arena.slots(self._frontends.numbered(sharers[0])["tables"][0])
        idle = slots & (C.SLOT_RECORD | C.SLOT_LOOK_UP) == C.SLOT_LOOK_UP
        if idle.any():
            needed = slot_of(entries["slot_hash"][np.isin(entries["frontend"], sharers)], len(slots))
            is_needed = idle[needed].any()
            idle[needed] = False
            slots ^= idle * np.uint16(C.SLOT_LOOK_UP)
            if is_needed:
                return False
        if bits_for(slots) == FULL_BITS:
            return True
        with contextlib.suppress(NoRoomError):
            self._frontends.pack(sharers)
            return True
        return False
