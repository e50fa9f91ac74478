"""The holder's four flow tables: their sizes, and reading them."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from maglev_agent.bpf import layout
from maglev_agent.bpf.clock import now_seconds
from maglev_agent.bpf.layout import C, Records
from maglev_agent.bpf.objects import Map
from maglev_agent.dataplane.flows.lines import Lines, size_for

# Each evicting table comes before its lasting one, so a reader meets a flow that moves meanwhile.
FLOW_TABLES = {"half_open": C.TABLE_HALF_OPEN, "tcp": C.TABLE_TCP, "brief": C.TABLE_BRIEF, "udp": C.TABLE_UDP}
LASTING = ("tcp", "udp")
FLOW_MAPS = ("flow_lines", *(f"{table}_{side}" for table in FLOW_TABLES for side in ("flows", "replies")))
_NAMES = {number: name for name, number in FLOW_TABLES.items()}
# The hash maps of a lasting table have room for one in so many of its flows. So have the lines of an
# evicting one, which leaves most of it to the hash maps, where a flood turns it over.
_SCARCE_PART = 4
_DONE = C.FLOW_POD_DONE | C.FLOW_CLIENT_DONE


class Batch(NamedTuple):
    table: str
    keys: Records
    # Of layout.FLOW.
    flows: Records
    # Whether they are in hash maps, and not in lines.
    are_spilled: bool


def births(flows: Records) -> Records:
    """In the nanoseconds of the programs' clock."""
    born: Records = (flows["born_high"].astype(np.int64) << 32 | flows["born_low"]) << C.BORN_SHIFT
    return born


def silences(seen: Records) -> Records:
    """The seconds since each of these readings of the programs' clock."""
    return (np.uint32(now_seconds()) - seen).view(np.int32)


def have_ended(flows: Records) -> Records:
    """Whether both ends have sent a FIN, or one a RST."""
    ended: Records = flows["flags"] & _DONE == _DONE
    return ended


def are_closed(flows: Records) -> Records:
    """Whether no FIN waits for its acknowledgement either. As `is_closed` in bpf/state/flow.h."""
    closed: Records = flows["flags"] & (_DONE | C.FLOW_POD_WAITS | C.FLOW_CLIENT_WAITS) == _DONE
    return closed


def set_births(flows: Records, nanoseconds: Records) -> None:
    flows["born_low"], flows["born_high"] = nanoseconds >> C.BORN_SHIFT, nanoseconds >> C.BORN_SHIFT + 32


def line_limits(sizes: Mapping[str, int]) -> dict[int, int]:
    return {
        FLOW_TABLES[table]: size if table in LASTING else size // _SCARCE_PART
        for table, size in sizes.items()
    }


def map_sizes(sizes: Mapping[str, int]) -> dict[str, int]:
    """From each table's size, those of its maps."""
    result = {"flow_lines": size_for(sum(sizes[table] for table in LASTING))}
    for table, size in sizes.items():
        spilled = max(size // _SCARCE_PART, 1) if table in LASTING else size - size // _SCARCE_PART
        result[f"{table}_flows"] = result[f"{table}_replies"] = spilled
    return result


def line_batches(lines: Lines) -> Iterator[Batch]:
    for number, keys, flows in lines.batches():
        yield Batch(_NAMES[number], keys, flows, are_spilled=False)


class FlowTables:
    def __init__(self, maps: Mapping[str, Map]) -> None:
        self._hashed = {table: maps[f"{table}_flows"] for table in FLOW_TABLES}
        self.lines = Lines(maps["flow_lines"])

    def capacity(self, table: str) -> int:
        in_lines = self.lines.limit_of(FLOW_TABLES[table])
        return in_lines if table in LASTING else in_lines + self._hashed[table].capacity

    def scarce_capacity(self, table: str) -> int:
        """Of a lasting table's hash maps, or of an evicting table's lines."""
        return self._hashed[table].capacity if table in LASTING else self.lines.limit_of(FLOW_TABLES[table])

    def batches(self) -> Iterator[Batch]:
        """Every flow that is there throughout, at least once."""
        for table, hashed in self._hashed.items():
            for keys, stored in hashed.batches(layout.FLOW_KEY, layout.SPILLED_FLOW):
                yield Batch(table, keys, stored["flow"], are_spilled=True)
        # A flow can move from a hash map to a line, but not back.
        yield from line_batches(self.lines)
