"""Lays out and reads the array of bpf/holder/lines.h. Only the programs change its flows."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C, Records
from maglev_agent.bpf.objects import BATCH, Map

# With every table full, about one flow in fifteen then meets a full bucket.
_LINES_PER_FLOW = 1.25
# Buckets come in groups, whose marks fill one line.
_GROUP = layout.LINE.itemsize // 2
_TAG_LINES = _GROUP * C.LINE_WAYS // layout.LINE.itemsize
_GROUP_LINES = _TAG_LINES + 1 + _GROUP * C.LINE_WAYS
# The plan, the counts, and room to start the lines where no bucket straddles two pages.
_OTHER_LINES = C.LINE_TAGS + C.LINE_WAYS
_LINE_BYTES = np.dtype(f"V{layout.LINE.itemsize}")
_TCP, _UDP = layout.PROTOCOL_NUMBERS.values()


def size_for(flows: int) -> int:
    """The map's size. A small one gets more than its due, since chance fills its buckets less evenly."""
    groups = math.ceil(flows * _LINES_PER_FLOW / C.LINE_WAYS / _GROUP) + 1
    return _OTHER_LINES + groups * _GROUP_LINES


class Lines:
    def __init__(self, array: Map) -> None:
        memory = array.view(_LINE_BYTES)
        groups = max(len(memory) - _OTHER_LINES, 0) // _GROUP_LINES
        self._buckets = groups * _GROUP
        self._first_mark = C.LINE_TAGS + groups * _TAG_LINES
        self._first_line = math.ceil((self._first_mark + groups) / C.LINE_WAYS) * C.LINE_WAYS
        self._plan = np.frombuffer(memory[C.LINE_PLAN :], layout.LINE_PLAN, 1).reshape(())
        self.tags = memory[C.LINE_TAGS : self._first_mark].view(np.uint8)
        self._marks = memory[self._first_mark :][:groups].view(np.uint8).reshape(-1, 2)
        self.records = memory[self._first_line :][: len(self.tags)].view(layout.LINE)

    def prepare(self, limits: Mapping[int, int]) -> None:
        """`limits` are by enum flow_table."""
        for table, limit in limits.items():
            self._plan["limits"][table] = limit
        if not self._plan["buckets"]:
            self._plan["first_mark"], self._plan["first_line"] = self._first_mark, self._first_line
            self._plan["buckets"] = self._buckets

    def limit_of(self, table: int) -> int:
        return int(self._plan["limits"][table])

    def begin_marking(self) -> None:
        """Marks that are not made again before `end_marking` go then. Until then, all of them hold."""
        # Only ones are written here, so no mark that a program makes meanwhile is undone.
        self._marks[self._marks[:, 0] != 0, 1] = 1
        self._marks[:, 0] = 0

    def end_marking(self) -> None:
        self._marks[:, 1] = 0

    def batches(self) -> Iterator[tuple[int, Records, Records]]:
        """The enum flow_table, keys and flows of every line that is there throughout, once."""
        taken = np.flatnonzero(self.tags != 0)
        for start in range(0, len(taken), BATCH):
            places = taken[start : start + BATCH]
            lines = self.records.view(_LINE_BYTES).take(places).view(layout.LINE)
            is_lasting = self.tags[places] >= C.TAG_LASTING
            is_whole = lines["flow"]["target_serial"] != 0
            is_udp = lines["flow"]["flags"] >= C.FLOW_IS_UDP
            for table, protocol, chosen in (
                (C.TABLE_HALF_OPEN, _TCP, ~is_udp & ~is_lasting),
                (C.TABLE_TCP, _TCP, ~is_udp & is_lasting),
                (C.TABLE_BRIEF, _UDP, is_udp & ~is_lasting),
                (C.TABLE_UDP, _UDP, is_udp & is_lasting),
            ):
                part = lines.view(_LINE_BYTES).compress(chosen & is_whole).view(layout.LINE)
                if len(part):
                    yield table, _keys_of(part, protocol), part["flow"]


def _keys_of(lines: Records, protocol: int) -> Records:
    keys = np.zeros(len(lines), layout.FLOW_KEY)
    keys["client"], keys["server"], keys["protocol"] = lines["client"], lines["server"], protocol
    keys["client_port"], keys["server_port"] = lines["flow"]["client_port"], lines["flow"]["server_port"]
    return keys
