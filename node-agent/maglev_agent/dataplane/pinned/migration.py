"""Copies the flows out of a flow table of another size or state version, while packets go on.

The last agent's programs keep using that table until the hooks are swapped, so it is copied three times:

1. All of it, while those programs go on as usual.
2. The flows that began meanwhile. No flow may begin from here until the hooks are swapped, so the new
   programs know every flow, and no reply leaves with its pod's address. TCP sends a dropped SYN again.
3. After the swap, the flows that have had packets since the first copy, for their flags and sequence numbers.

A copy is merged into the record that is there already, so the next agent can start over if this one dies.
A tracking table of another size is copied at the same three times, and needs no pause.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from maglev_agent.bpf import layout
from maglev_agent.bpf.clock import now_seconds
from maglev_agent.bpf.layout import C, Records
from maglev_agent.bpf.objects import Map, Program
from maglev_agent.dataplane.commands import commands_for
from maglev_agent.dataplane.flows.lines import Lines
from maglev_agent.dataplane.flows.store import FLOW_TABLES, LASTING, Batch, births, line_batches, set_births
from maglev_agent.dataplane.pinned.maps import PinnedMaps
from maglev_agent.dataplane.pinned.pause import Pause
from maglev_agent.dataplane.pinned.tracking import TrackingCopier

# What the hash maps of flows hold in state versions 1 and 2.
_VERSION_1 = np.dtype(
    [
        *(("pod", "V16"), ("born", "<u8"), ("pod_port", ">u2"), ("client_port", ">u2")),
        *((name, "<u4") for name in ("target", "target_serial", "flow_hash", "client_hash", "seen")),
        *((name, "<u4") for name in ("pod_first", "pod_next", "pod_ack", "flags")),
    ]
)
_VERSION_2 = np.dtype(
    [
        *((name, "<u4") for name in ("target", "target_serial", "seen", "flags")),
        *((name, "<u4") for name in ("pod_first", "pod_next", "pod_ack")),
        *(("pod_port", ">u2"), ("client_port", ">u2"), ("pod", "V16"), ("born", "<u8")),
    ]
)
_STORED_BY_SIZE = {each.itemsize: each for each in (_VERSION_1, _VERSION_2, layout.SPILLED_FLOW)}


class Migration:
    def __init__(
        self,
        pinned: PinnedMaps,
        maps: Mapping[str, Map],
        programs: Mapping[str, Program],
        execute: Callable[[Records], object],
    ) -> None:
        """`execute` has the new programs apply an array of layout.COMMAND."""
        self._pinned = pinned
        self._maps = maps
        self._programs = programs
        self._execute = execute
        self._hash_maps = [(table, each) for table in FLOW_TABLES for each in pinned.former(f"{table}_flows")]
        self._line_maps = pinned.former("flow_lines")
        self._tracking = [
            TrackingCopier(each, maps["tracking"])
            for each in pinned.former("tracking")
            if each.info.value_size == maps["tracking"].info.value_size
        ]
        # A second early, so that the second copy also brings the handshakes that were under way up to date.
        self._began = now_seconds() - 1

    @property
    def is_under_way(self) -> bool:
        """Until it is False, the new flow table is not whole."""
        return bool(self._hash_maps or self._line_maps)

    @property
    def copies_tracking(self) -> bool:
        """The same for the tracking table."""
        return bool(self._tracking)

    def begin(self) -> int:
        """Returns the number of flows."""
        self._copy_tracking()
        return sum(self._copy(lambda flows: slice(None)))

    @contextlib.contextmanager
    def swapping_hooks(self) -> Iterator[None]:
        """Nothing else may edit a frontend meanwhile."""
        self._copy_tracking()
        if not self.is_under_way:
            yield
            return
        pause = Pause(self._maps["frontends"], self._programs["maglev_pause"])
        try:
            pause.hold()
            # If the agent stalls for so long that the pause runs out, more flows may have begun.
            while not all(pause.hold() for _ in self._copy(self._have_begun)):
                pass
            yield
        finally:
            pause.end()

    def finish(self) -> None:
        sum(self._copy(lambda flows: flows["seen"] >= self._began))
        self._copy_tracking()
        self._pinned.drop_former()
        self._hash_maps, self._line_maps, self._tracking = [], [], []

    def _have_begun(self, flows: Records) -> Records:
        return births(flows) >= self._began * 10**9

    def _copy_tracking(self) -> None:
        for copier in self._tracking:
            copier.copy_changes()

    def _copy(self, choose: Callable[[Records], Records | slice]) -> Iterator[int]:
        """Yields the number of flows in each batch."""
        for batch in self._former_flows():
            chosen = choose(batch.flows)
            flows = batch.flows[chosen]
            kind = C.COMMAND_COPY_LASTING if batch.table in LASTING else C.COMMAND_COPY_EVICTING
            self._execute(commands_for(kind, batch.keys[chosen], flows))
            yield len(flows)

    def _former_flows(self) -> Iterator[Batch]:
        for table, hash_map in self._hash_maps:
            if stored_type := _STORED_BY_SIZE.get(hash_map.info.value_size):
                for keys, stored in hash_map.batches(layout.FLOW_KEY, stored_type):
                    yield Batch(table, keys, _as_flows(stored), are_spilled=True)
        for line_map in self._line_maps:
            yield from line_batches(Lines(line_map))


def _as_flows(stored: Records) -> Records:
    if stored.dtype == layout.SPILLED_FLOW:
        return stored["flow"]
    flows = np.zeros(len(stored), layout.FLOW)
    for name in set(layout.FLOW.names or ()) & set(stored.dtype.names or ()):
        flows[name] = stored[name]
    set_births(flows, stored["born"])
    return flows
