"""Ends flows that this node holds. TCP is reset at both ends, and UDP is balanced afresh."""

import asyncio
import secrets
import socket
from collections.abc import AsyncIterator, Callable
from functools import partial

import numpy as np

from maglev_agent.bpf.layout import C, Records
from maglev_agent.dataplane.flows.store import are_closed, births
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.dataplane.tables.targets import Targets
from maglev_agent.desired.wanted import Uplink
from maglev_agent.handoff.claims import fingerprints
from maglev_agent.slowpath.outbox import Outbox
from maglev_agent.slowpath.packets import reset_for_pod
from maglev_agent.slowpath.refeed import frames_of

# A reset counts only with the exact number, which moves while data flows. One hit is enough, as that end then
# resets the other. So we try again after each of these seconds. The last outlasts a delayed ACK of Linux.
_PAUSES = (0.01, 0.02, 0.03, 0.05, 0.1, 0.25)
_RESETS_A_STEP = 128

# Given arrays of layout.FLOW_KEY and layout.FLOW, returns a mask.
Choice = Callable[[Records, Records], Records]


class Ender:
    def __init__(
        self, plane: DataPlane, targets: Targets, outbox: Outbox, uplinks: Callable[[], tuple[Uplink, ...]]
    ) -> None:
        self._plane = plane
        self._targets = targets
        self._outbox = outbox
        self._uplinks = uplinks

    async def count(self, choose: Choice) -> int:
        return len({mark async for found in self._find(choose) for mark in _marks(*found).tolist()})

    async def end(self, choose: Choice) -> int:
        """Returns how many flows it has ended."""
        chosen, tcp = set[int](), list[int]()
        async for keys, flows in self._find(choose):
            is_tcp, marks = keys["protocol"] == socket.IPPROTO_TCP, _marks(keys, flows)
            self._cut_off(keys[~is_tcp], flows[~is_tcp])
            await self._reset(keys[is_tcp], flows[is_tcp])
            chosen.update(marks.tolist())
            tcp += marks[is_tcp].tolist()
        for pause in _PAUSES:
            if not tcp:
                break
            await asyncio.sleep(pause)
            sought, tcp = np.array(tcp, marks.dtype), []
            async for keys, flows in self._find(partial(_are_among, sought)):
                await self._reset(keys, flows)
                tcp += _marks(keys, flows).tolist()
                if pause == _PAUSES[-1]:
                    self._cut_off(keys, flows)
        return len(chosen)

    async def _find(self, choose: Choice) -> AsyncIterator[tuple[Records, Records]]:
        """Of the flows that are not over, a batch at a time, so that their numbers are fresh."""
        for _, keys, flows, _ in self._plane.flows.batches():
            has_pod = self._targets.records["serial"][flows["target"]] == flows["target_serial"]
            # A record with no birth is of a client that dialled the pod itself.
            chosen = has_pod & ~are_closed(flows) & (births(flows) != 0) & choose(keys, flows)
            if chosen.any():
                yield keys[chosen], flows[chosen]
            await asyncio.sleep(0)

    async def _reset(self, keys: Records, flows: Records) -> None:
        for number, (key, flow) in enumerate(zip(keys, flows, strict=True), 1):
            self._outbox.reset(key, int(flow["pod_next"]))
            # By the way of the client's own packets, so that conntrack closes its entry too.
            for uplink in self._uplinks()[:1]:
                for frame in frames_of(self._plane, reset_for_pod(key, int(flow["pod_ack"])), uplink.mac):
                    self._outbox.deliver(uplink.name, frame)
            if number % _RESETS_A_STEP == 0:
                await asyncio.sleep(0)

    def _cut_off(self, keys: Records, flows: Records) -> None:
        # Targets have odd serials. The sweep times each other serial's records apart, so this is a new one.
        flows["target_serial"] = secrets.randbits(30) << 2 | 2
        self._plane.command(C.COMMAND_END, keys, flows)


def _marks(keys: Records, flows: Records) -> Records:
    return fingerprints(keys, births(flows))


def _are_among(marks: Records, keys: Records, flows: Records) -> Records:
    return np.isin(_marks(keys, flows), marks)
