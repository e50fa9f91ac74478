"""The holder's four flow tables, which look the same here in every state version."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C, Records
from maglev_agent.bpf.objects import Map
from maglev_agent.dataplane import lines

# Each evicting table comes before its lasting one, so a reader meets a flow that moves meanwhile.
FLOW_TABLES = {"half_open": C.TABLE_HALF_OPEN, "tcp": C.TABLE_TCP, "brief": C.TABLE_BRIEF, "udp": C.TABLE_UDP}
_NAMES = {number: name for name, number in FLOW_TABLES.items()}
_LASTING = ("tcp", "udp")
_FIRST_WITH_LINES = 3
# The hash maps of a lasting table have room for one in so many of its flows. So have the lines of an
# evicting one, which leaves most of it to the hash maps, where a flood turns it over.
_MINOR_PART = 4


class Batch(NamedTuple):
    table: str
    keys: Records
    # With the fields of layout.FLOW, of which `pod` may be blank.
    flows: Records
    # Whether they are in hash maps, in a version that has lines.
    are_spilled: bool


def line_limits(sizes: Mapping[str, int]) -> dict[int, int]:
    return {
        FLOW_TABLES[table]: size if table in _LASTING else size // _MINOR_PART
        for table, size in sizes.items()
    }


def map_sizes(sizes: Mapping[str, int], version: int) -> dict[str, int]:
    """From each table's size, those of its maps."""
    others = {}
    if version >= _FIRST_WITH_LINES:
        others = {"flow_lines": lines.size_for(sum(sizes[table] for table in _LASTING))}
        sizes = {
            table: max(size // _MINOR_PART, 1) if table in _LASTING else size - size // _MINOR_PART
            for table, size in sizes.items()
        }
    return {f"{table}_{side}": sizes[table] for table in sizes for side in ("flows", "replies")} | others


class FlowTables:
    def __init__(self, maps: Mapping[str, Map], version: int) -> None:
        self._hashed = {table: maps[f"{table}_flows"] for table in FLOW_TABLES}
        self._stored_type = layout.STORED_FLOWS[version]
        self.lines = lines.Lines(maps["flow_lines"]) if version >= _FIRST_WITH_LINES else None

    def capacity(self, table: str) -> int:
        in_lines = self.lines.limit_of(FLOW_TABLES[table]) if self.lines else 0
        return in_lines if self.lines and table in _LASTING else in_lines + self._hashed[table].capacity

    def batches(self) -> Iterator[Batch]:
        """Every flow that is there throughout, at least once."""
        for table, hashed in self._hashed.items():
            for keys, stored in hashed.batches(layout.FLOW_KEY, self._stored_type):
                yield Batch(
                    table, keys, lines.widen(stored["flow"]) if self.lines else stored, bool(self.lines)
                )
        # A flow can move from a hash map to a line, but not back.
        for number, keys, flows in self.lines.batches() if self.lines else ():
            yield Batch(_NAMES[number], keys, flows, False)
