"""Decides, map by map, what becomes of the state that the last agent pinned.

A map of the right size is adopted. Otherwise a new one takes its pin. Claims and QUIC keys are copied into
the new map at once, flows and tracking by migration.py, and the rest is rebuilt from the API server.
"""

import errno
import logging
import re
from collections.abc import Mapping

import numpy as np

from maglev_agent.bpf import layout
from maglev_agent.bpf.objects import Map
from maglev_agent.dataplane.flows.store import FLOW_MAPS
from maglev_agent.dataplane.pinned.pins import Pins

log = logging.getLogger(__name__)

STATE_VERSION = 3
# Each load of the programs has its own.
_UNPINNED = ("scratches", "quic_scratches", "range_hints", "tracking_size")
_COPIED_AT_ONCE = ("claims", "quic_keys")
_MIGRATED = (*FLOW_MAPS, "tracking")
# A replaced map stays pinned until it has been copied, so that the next agent can finish if this one dies.
_FORMER = "outgoing_"


def pin_of(name: str) -> str:
    return f"{name}_v{STATE_VERSION}" if name in FLOW_MAPS and not name.endswith("_replies") else name


def name_of(pin: str) -> str:
    return re.sub(rf"^{_FORMER}|(_v?\d+)+$", "", pin)


class PinnedMaps:
    def __init__(self, pins: Pins | None, sizes: Mapping[str, int]) -> None:
        """`sizes` are those that the settings ask for."""
        self._pins = pins
        self._pinned = pins.open_maps("maps") if pins else {}
        self.adopted = {
            name: found
            for name in layout.MAP_SHAPES
            if (found := self._pinned.get(pin_of(name))) and _fits(name, found, sizes)
        }
        # The maps of the flow table refer to each other, so they are replaced together.
        if not self.adopted.keys() >= set(FLOW_MAPS):
            self.adopted = {name: each for name, each in self.adopted.items() if name not in FLOW_MAPS}

    def former(self, name: str) -> list[Map]:
        """The maps of that name that were not adopted. Each comes once, though it may have two pins."""
        found = {each.info.id: each for pin, each in self._pinned.items() if name_of(pin) == name}
        return [each for each in found.values() if not _is_same(each, self.adopted.get(name))]

    def pin_new(self, maps: Mapping[str, Map]) -> None:
        """Takes all the maps that the programs were loaded with."""
        if not self._pins:
            return
        for name in _COPIED_AT_ONCE:
            for former in self.former(name):
                _copy_entries(former, maps[name])
        for name in sorted(maps.keys() - self.adopted.keys() - set(_UNPINNED)):
            if name in _MIGRATED and (replaced := self._pinned.get(pin_of(name))):
                aside = _FORMER + pin_of(name)
                if aside in self._pinned and not _is_same(replaced, self._pinned[aside]):
                    aside += f"_{replaced.info.id}"
                self._pins.pin("maps", aside, replaced)
            self._pins.pin("maps", pin_of(name), maps[name])

    def drop_former(self) -> None:
        """Once no hook has the last agent's programs, and the flows have been copied."""
        self._pinned = {}
        if not self._pins:
            return
        for pin in self._pins.open_maps("maps"):
            if name_of(pin) in layout.MAP_SHAPES and pin != pin_of(name_of(pin)):
                self._pins.unpin("maps", pin)


def _is_same(one: Map, other: Map | None) -> bool:
    return other is not None and one.info.id == other.info.id


def _fits(name: str, pinned: Map, sizes: Mapping[str, int]) -> bool:
    value = layout.MAP_SHAPES[name].value
    if value is not None and value.itemsize != pinned.info.value_size:
        log.warning("the pinned map %s is of no release that this agent knows, and is replaced", name)
        return False
    # One that is declared with a single entry may get its size from the settings.
    declared = dict(layout.MAP_SHAPES[name].numbers).get("max_entries", 1)
    return pinned.capacity == sizes.get(name, declared if declared > 1 else pinned.capacity)


def _copy_entries(former: Map, new: Map) -> None:
    """As many as fit."""
    if former.info.value_size != new.info.value_size:
        return
    try:
        for keys, values in former.batches(layout.FLOW_KEY, np.dtype(f"V{former.info.value_size}")):
            new.put_all(keys, values)
    except OSError as error:
        if error.errno != errno.E2BIG:
            raise
