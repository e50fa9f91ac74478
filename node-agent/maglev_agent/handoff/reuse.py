"""The sweep's part when a client uses its ports again, while a record of the last connection is still there.

On the same node, the new connection is that record's successor until its handshake ends: see
bpf/holder/successors.h. On another node, the holder of the old record is sent a notice.
"""

from collections.abc import Iterator

import numpy as np

from maglev_agent.bpf import layout
from maglev_agent.bpf.clock import now_nanoseconds
from maglev_agent.bpf.layout import C, Records
from maglev_agent.dataplane.flows.store import silences
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.handoff.claims import HELD, fingerprints

# For so long, each sweep orders a notice again, in case its node is slow to take it.
NOTICE_SECONDS = 30
# With two SYNs lost. A flow may have been half open during the last sweep.
_USUAL_HANDSHAKE_NANOSECONDS = 4 * 10**9


class ReusedPorts:
    def __init__(self, plane: DataPlane) -> None:
        self._plane = plane
        self._began = self._last_began = 0

    def begin_sweep(self) -> None:
        self._last_began, self._began = self._began, now_nanoseconds()

    def sweep_successors(self, seconds: int) -> Iterator[Records]:
        """Forgets those that have been silent for so long, and yields the rest."""
        for keys, stored in self._plane.maps["successors"].batches(layout.FLOW_KEY, layout.SPILLED_FLOW):
            flows = stored["flow"]
            is_over = silences(flows["seen"]) > seconds
            self._plane.command(C.COMMAND_FORGET_SUCCESSOR, keys[is_over], flows[is_over])
            self._plane.command(C.COMMAND_MARK_SPILLED, keys[~is_over])
            yield flows[~is_over]

    def supersede_claims(self, keys: Records, born: Records, is_connection: Records) -> None:
        """A connection that is new since the last sweep may have the ports of one that a node has claimed."""
        is_new = born > self._last_began - _USUAL_HANDSHAKE_NANOSECONDS
        self._plane.command(C.COMMAND_SUPERSEDE, keys[is_connection & is_new])

    def notices(self) -> Iterator[tuple[int, Records]]:
        """Arrays of HELD, each with the number of the node that is to have them."""
        superseded = self._plane.maps["superseded"]
        for keys, notices in superseded.batches(layout.FLOW_KEY, layout.CLAIM):
            for key in keys[silences(notices["session"]) > NOTICE_SECONDS]:
                superseded.discard(key.tobytes())
            keys["is_notice"] = True
            held = np.empty(len(keys), HELD)
            held["flow"], held["born"] = keys.view(HELD["flow"]), notices["born"]
            held["fingerprint"] = fingerprints(keys, held["born"])
            for node in np.unique(notices["node"]).tolist():
                yield node, held[notices["node"] == node]
