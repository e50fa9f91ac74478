"""Passive health: follows the data plane's counts of handshakes, and finds the targets at which all fail.

Anyone can make handshakes fail, so they are only a reason to look. The node then connects to the pod itself,
and reports how that ends. The operator decides, since only it can compare the pods of all nodes.
"""

import asyncio
import contextlib
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from maglev.base.addresses import is_ipv6
from maglev.base.waiting import until_next_interval
from maglev.protocol.report import HandshakeFault, Handshakes
from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C, Records
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.dataplane.tables.frontends import Frontends
from maglev_agent.dataplane.tables.shares import share_of
from maglev_agent.dataplane.tables.targets import Targets
from maglev_agent.health.sockets import SocketLimit

# A pod's kernel answers a SYN at once, so one that has waited from one tick to the next counts as unanswered.
TICK_SECONDS = 0.5
FAILURES_IN_A_ROW = 10
# From here on the node tries the pod itself, so that it knows the cause by the time that there is a fault.
SUSPICIOUS_IN_A_ROW = 4
CONNECT_SECONDS, CONNECT_INTERVAL_SECONDS = 0.5, 1.0
MOST_CONNECTS_AT_ONCE = 64
# If the pod answers its node, only clients can tell whether it is mended, and one that is out gets none.
LAPSE_SECONDS = 15.0

# The states ESTABLISHED and CLOSE_WAIT.
_TCP_CONNECTED = (1, 8)
_KINDS = ("answered", "refused", "unanswered", "failures_in_a_row")
_STATE = np.dtype(
    [
        (name, np.int64)
        for name in (
            "serial",
            "begun",
            "answered",
            "refused",
            "unanswered",
            "failures_in_a_row",
            # Begun, with no word from the pod so far.
            "missing",
            # Those of them that were missing a tick ago too.
            "overdue",
            # As they were when the pod last answered.
            "refused_before",
            "missing_before",
        )
    ]
)


@dataclass(slots=True)
class _Streak:
    serial: int
    length: int = 0
    failed_at: float = 0.0
    # What the node's own last connection to the pod showed. None until it has tried.
    cause: HandshakeFault | None = None

    @property
    def fault(self) -> HandshakeFault | None:
        return self.cause if self.length >= FAILURES_IN_A_ROW else None


class HandshakeWatch:
    def __init__(
        self, plane: DataPlane, targets: Targets, frontends: Frontends, on_change: Callable[[list[int]], None]
    ) -> None:
        """`on_change` is given the numbers of the targets whose `report` has changed."""
        self._plane = plane
        self._targets = targets
        self._frontends = frontends
        self._on_change = on_change
        self._state = np.zeros(C.TARGETS, _STATE)
        self._seen: tuple[bytes, bytes] | None = None
        self._quiet_ticks = 0
        self._streaks: dict[int, _Streak] = {}
        self._sockets = SocketLimit(MOST_CONNECTS_AT_ONCE)
        self._adopt_counts()

    def report(self, number: int) -> Handshakes | None:
        """None for a target that has had no handshake, or is not judged by them."""
        state = self._state[number]
        if not state["begun"] or state["serial"] != self._targets.records["serial"][number]:
            return None
        if self._is_of_range(number):
            return None
        address, _, port = self._targets.frontend_of[number].unpack()
        streak = self._streaks.get(number)
        counts = {kind: int(state[kind]) for kind in _KINDS}
        return Handshakes(address=address, port=port, fault=streak.fault if streak else None, **counts)

    def _is_of_range(self, number: int) -> bool:
        """A pod need not listen on all of a range, so a refusal there says nothing of its health."""
        return self._targets.frontend_of[number] in self._frontends.end_ports

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            while True:
                await asyncio.sleep(until_next_interval(TICK_SECONDS))
                for number in self._read_counts():
                    tasks.create_task(self._follow(number, self._streaks[number]))

    def _read_counts(self) -> list[int]:
        """Returns the targets whose streak of failures has just become suspicious."""
        serials = self._targets.in_use["serial"]
        state, counts = self._state[: len(serials)], self._targets.handshakes[: len(serials)].copy()
        # It takes one tick more for a missing answer to be overdue. After that, the same counts say nothing.
        seen = serials.tobytes(), counts.tobytes()
        self._quiet_ticks, self._seen = (self._quiet_ticks + 1) * (seen == self._seen), seen
        if self._quiet_ticks > 1:
            return []
        replaced = np.flatnonzero(state["serial"] != serials)
        state[replaced] = 0
        state["serial"][replaced] = serials[replaced]
        begun, answered, refused = (
            counts[name].astype(np.int64) for name in ("begun", "answered", "refused")
        )
        missing = begun - answered - refused
        overdue = np.minimum(missing, state["missing"])
        has_answered = answered != state["answered"]
        has_failed = (refused != state["refused"]) | (overdue > state["overdue"])

        state["begun"], state["answered"], state["refused"], state["missing"] = (
            begun,
            answered,
            refused,
            missing,
        )
        state["unanswered"] += np.maximum(overdue - state["overdue"], 0)
        state["overdue"] = overdue
        self._end_streaks(has_answered)
        refusals, silences = refused - state["refused_before"], overdue - state["missing_before"]
        lengths = state["failures_in_a_row"] = refusals + np.maximum(silences, 0)

        for number in [each for each in self._streaks if has_answered[each] or each in replaced]:
            del self._streaks[number]
        new = []
        for number in np.flatnonzero(has_failed & (lengths >= SUSPICIOUS_IN_A_ROW) & (serials != 0)).tolist():
            if self._is_of_range(number):
                continue
            if number not in self._streaks:
                new.append(number)
            streak = self._streaks.setdefault(number, _Streak(int(serials[number])))
            streak.length, streak.failed_at = int(lengths[number]), time.monotonic()
        self._on_change(np.flatnonzero(has_answered | has_failed).tolist())
        return new

    def _adopt_counts(self) -> None:
        """What an earlier agent has counted starts no streak."""
        state = self._state[: len(self._targets.in_use)]
        state["serial"] = self._targets.in_use["serial"]
        for name in ("begun", "answered", "refused"):
            state[name] = self._targets.handshakes[name][: len(state)]
        state["overdue"] = state["missing"] = state["begun"] - state["answered"] - state["refused"]
        state["unanswered"] = np.maximum(state["missing"], 0)
        self._end_streaks(slice(None))

    def _end_streaks(self, chosen: Records | slice | int) -> None:
        state = self._state[: len(self._targets.in_use)]
        state["failures_in_a_row"][chosen] = 0
        state["refused_before"][chosen] = state["refused"][chosen]
        state["missing_before"][chosen] = state["missing"][chosen]

    async def _follow(self, number: int, streak: _Streak) -> None:
        target = self._targets.records[number]
        while self._streaks.get(number) is streak and target["serial"] == streak.serial:
            cause, share = None, share_of(self._plane, self._targets.frontend_of[number].address)
            # A node that has no socket to spare has learnt nothing of the pod.
            with contextlib.suppress(OSError):
                async with self._sockets.taken_by(share):
                    cause = await find_cause(layout.unpack_address(target["address"]), int(target["port"]))
            if self._streaks.get(number) is not streak:
                return
            connects = cause is HandshakeFault.LOST
            is_mended = connects and streak.cause not in (None, HandshakeFault.LOST)
            streak.cause = cause or streak.cause
            if is_mended:
                self._end_streaks(number)
            if is_mended or (connects and time.monotonic() > streak.failed_at + LAPSE_SECONDS):
                del self._streaks[number]
            self._on_change([number])
            await asyncio.sleep(CONNECT_INTERVAL_SECONDS)


async def find_cause(address: str, port: int) -> HandshakeFault:
    """Connects to a pod whose clients fail."""
    with socket.socket(socket.AF_INET6 if is_ipv6(address) else socket.AF_INET) as caller:
        caller.setblocking(False)
        try:
            async with asyncio.timeout(CONNECT_SECONDS):
                await asyncio.get_running_loop().sock_connect(caller, (address, port))
        except ConnectionRefusedError:
            return HandshakeFault.REFUSED
        except OSError:
            # A busy agent may see its timer before the pod's answer, so the kernel is asked.
            if caller.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1)[0] not in _TCP_CONNECTED:
                return HandshakeFault.SILENT
        return HandshakeFault.LOST
