"""Decides, map by map, what becomes of the state that the last agent pinned.

A map of the right version and size is adopted. Otherwise a new one is made beside it. Flows and claims are
then moved by the programs (bpf/holder/migrate.h). Other arrays are copied field by field, since flows and
claims refer to their entries by number. The rest is rebuilt from the API server.

An outgoing map stays pinned until it is empty, so whichever agent comes next can finish, in either direction.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from maglev_agent.bpf import layout
from maglev_agent.bpf.btf import MapShape
from maglev_agent.bpf.layout import Records
from maglev_agent.bpf.objects import Map
from maglev_agent.dataplane.flows import FLOW_TABLES
from maglev_agent.dataplane.pins import Pins

log = logging.getLogger(__name__)

OUTGOING = "outgoing_"
MOVED_MAPS = (
    "flow_lines",
    *(f"{table}_{side}" for table in FLOW_TABLES for side in ("flows", "replies")),
    "claims",
)
# Each load of the programs has its own.
_UNPINNED = (
    "migration",
    "scratches",
    "quic_scratches",
    "range_hints",
    *(OUTGOING + name for name in MOVED_MAPS),
)

# By state version and map.
Shapes = Mapping[int, Mapping[str, MapShape]]
Sizes = Mapping[int, Mapping[str, int]]


@dataclass(frozen=True)
class Found:
    pin: str
    map: Map
    # The state version that gave the map this shape.
    version: int


@dataclass
class Succession:
    version: int
    shapes: Shapes
    adopted: dict[str, Map] = field(default_factory=dict)
    # By the name of the map that takes their place.
    outgoing: dict[str, Found] = field(default_factory=dict)

    @property
    def moved(self) -> dict[str, Map]:
        """The outgoing maps that the programs empty, by the names that they have there."""
        return {OUTGOING + name: old.map for name, old in self.outgoing.items() if name in MOVED_MAPS}

    @property
    def constants(self) -> dict[str, int]:
        versions = (
            old.version << 8 * number
            for table, number in FLOW_TABLES.items()
            if (old := self.outgoing.get(f"{table}_flows"))
        )
        return {"has_outgoing_maps": bool(self.moved), "outgoing_versions": sum(versions)}

    def version_of(self, name: str) -> int:
        shape = self.shapes[self.version][name]
        return min(version for version, shapes in self.shapes.items() if shapes.get(name) == shape)

    def pin_new_maps(self, maps: Mapping[str, Map], pins: Pins) -> None:
        for name in sorted(maps.keys() - self.adopted.keys() - set(_UNPINNED)):
            pin, old = pin_name(name, self.version_of(name)), self.outgoing.get(name)
            if old and name == "quic_keys":
                _copy_entries(old.map, maps[name])
            elif old and name not in MOVED_MAPS:
                self._copy_array(name, old, maps[name])
            elif old and old.pin == pin:
                pins.pin("maps", OUTGOING + pin, old.map)
            pins.pin("maps", pin, maps[name])

    def unpin_outgoing(self, pins: Pins) -> None:
        for name in self.shapes[self.version].keys() - set(_UNPINNED):
            for pin, _ in _possible_pins(name, self.shapes):
                if pin != pin_name(name, self.version_of(name)):
                    pins.unpin("maps", pin)
        self.outgoing = {}

    def _copy_array(self, name: str, old: Found, new: Map) -> None:
        old_type, new_type = self.shapes[old.version][name].value, self.shapes[self.version][name].value
        if old_type and new_type and old.map.is_shared_array and old.version != self.version_of(name):
            count = min(old.map.capacity, new.capacity)
            copy_fields(old.map.view(old_type)[:count], new.view(new_type)[:count])


def plan_succession(
    pinned: Mapping[str, Map], version: int, capacities: Sizes, shapes: Shapes = layout.MAP_SHAPES
) -> Succession:
    succession = Succession(version, shapes)
    for name in shapes[version].keys() - set(_UNPINNED):
        found = _find(name, pinned, shapes)
        own_pin = pin_name(name, succession.version_of(name))
        own = next((each for each in found if each.pin == own_pin), None)
        others = [each for each in found if each is not own]
        if own is None and len(others) > 1:
            # The programs read one outgoing map, so the migration that was begun must end first.
            return plan_succession(pinned, others[0].version, capacities, shapes)
        is_resized = own and capacities.get(version, {}).get(name, own.map.capacity) != own.map.capacity
        if own and (others or not is_resized):
            succession.adopted[name] = own.map
            if is_resized:
                log.warning(
                    "%s gets its new size at the next start, after the migration that is under way", name
                )
        elif own:
            others = [own]
        if others:
            succession.outgoing[name] = others[0]
    return succession


def pinned_version(pinned: Mapping[str, Map]) -> int:
    """The latest state version that has flow tables among these. With none, the latest of all."""
    versions = (
        version
        for version, shapes in layout.MAP_SHAPES.items()
        if any(pin_name(name, version) in pinned for name in shapes if name.endswith("_flows"))
    )
    return max(versions, default=layout.STATE_VERSIONS[-1])


def pin_name(name: str, version: int) -> str:
    return name if version == 1 else f"{name}_v{version}"


def copy_fields(old: Records, new: Records) -> None:
    """Copies the fields that both have, by name, and as much of a list as fits."""
    if new.dtype.names is None:
        common = tuple(slice(min(sizes)) for sizes in zip(old.shape, new.shape, strict=True))
        new[common] = old[common]
        return
    for name in set(new.dtype.names) & set(old.dtype.names or ()):
        copy_fields(old[name], new[name])


def _copy_entries(old: Map, new: Map) -> None:
    """As many as fit."""
    room = new.capacity
    for keys, values in old.batches(layout.FLOW_KEY, np.dtype(f"V{old.info.value_size}")):
        if count := min(room, len(keys)):
            new.put_all(keys[:count], values[:count])
            room -= count


def _possible_pins(name: str, shapes: Shapes) -> list[tuple[str, int]]:
    versions = [version for version in shapes if name in shapes[version]]
    return [(prefix + pin_name(name, version), version) for version in versions for prefix in ("", OUTGOING)]


def _find(name: str, pinned: Mapping[str, Map], shapes: Shapes) -> list[Found]:
    """Each once, though an agent may have died when a map had both its pins."""
    found: dict[int, Found] = {}
    for pin, version in _possible_pins(name, shapes):
        if pin not in pinned:
            continue
        value = shapes[version][name].value
        if value is None or value.itemsize == pinned[pin].info.value_size:
            found.setdefault(pinned[pin].info.id, Found(pin, pinned[pin], version))
        else:
            log.warning("the pinned map %s is of no release that this agent knows, and is replaced", pin)
    return list(found.values())
