"""Puts the compiled filter into the running programs' hooks, reads what it copies, and takes it out again."""

import contextlib
import ctypes
import fcntl
import os
import string
import struct
import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from maglev.protocol.inspection import FlowFilter
from maglev_agent.bpf import layout, libbpf
from maglev_agent.bpf.clock import now_nanoseconds
from maglev_agent.bpf.layout import Records
from maglev_agent.bpf.loader import XDP_GET_BUFF_LEN, XDP_HAS_FRAGS, has_multi_buffer_xdp
from maglev_agent.bpf.objects import Program, u32
from maglev_agent.capture.compiler import CaptureError, compile_program
from maglev_agent.dataplane.pinned.pins import Pins
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.inspection.matching import comparisons_of

# If the capture is killed, the data plane stops calling the hooks this much later.
LEASE_SECONDS = 3
POLL_MILLISECONDS = 100
_PAGES_PER_CPU = 512
_SAMPLE = struct.Struct("=QIIII")
# Each hook's function, program type and attach type. Both must be those of the program that calls it.
_XDP, _TC = (6, 37), (3, 0)
_HOOKS = {
    "xdp_frags_hook": (b"capture_xdp", _XDP),
    "tc_hook": (b"capture_tc", _TC),
    "egress_hook": (b"capture_egress", _TC),
}


@dataclass(frozen=True, slots=True)
class Captured:
    # Since 1970.
    nanoseconds: int
    interface: int
    # Whether it is a pod's packet on its way out, and not one that arrived.
    is_egress: bool
    length: int
    # As the data plane left it: in the tunnel if it is forwarded, out of it if it is delivered.
    frame: bytes
    # A layout.PACKET.
    packet: Records


class CaptureSession:
    def __init__(self, plane: DataPlane, program: Any) -> None:
        self.plane = plane
        self.lost = 0
        self._program = program
        self._pending: list[Captured] = []
        self._clock_offset = time.time_ns() - time.monotonic_ns()
        program[b"samples"].open_perf_buffer(self._note_sample, _PAGES_PER_CPU, self._note_loss)

    def renew(self) -> None:
        self.plane.settings["trace_until"] = now_nanoseconds() + LEASE_SECONDS * 10**9

    def read(self) -> list[Captured]:
        """Waits briefly for packets. Call it without pause: that is what keeps the capture on."""
        self.renew()
        self._program.perf_buffer_poll(POLL_MILLISECONDS)
        packets, self._pending = self._pending, []
        return sorted(packets, key=lambda each: each.nanoseconds)

    def _note_sample(self, _cpu: int, data: int, size: int) -> None:
        sample = ctypes.string_at(data, size)
        nanoseconds, length, captured, interface, is_egress = _SAMPLE.unpack_from(sample)
        packet = np.frombuffer(sample, layout.TRACE, 1, _SAMPLE.size)[0]["packet"]
        frame = sample[_SAMPLE.size + layout.TRACE.itemsize :][:captured]
        self._pending.append(
            Captured(nanoseconds + self._clock_offset, interface, bool(is_egress), length, frame, packet)
        )

    def _note_loss(self, count: int) -> None:
        self.lost += count


@contextlib.contextmanager
def capturing(
    pins: Pins, flows: FlowFilter, outcomes: Collection[int], snap_length: int
) -> Iterator[CaptureSession]:
    with contextlib.ExitStack() as stack:
        folder = os.open(pins.state / "maps", os.O_RDONLY | os.O_DIRECTORY)
        stack.callback(os.close, folder)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise CaptureError("another capture is running on this node, and there is room for one") from None
        plane = DataPlane.open(pins)
        program = compile_program(_source(folder, flows, outcomes, snap_length))
        stack.callback(program.cleanup)
        session = CaptureSession(plane, program)
        for hook, (name, kind) in _HOOKS.items():
            function = _load(name, program.dump_func(name), kind)
            plane.maps[hook].put(u32(0), u32(function.fd))
            stack.callback(plane.maps[hook].discard, u32(0))
        stack.callback(plane.settings.__setitem__, "trace_until", 0)
        session.renew()
        yield session


def _load(name: bytes, instructions: bytes, kind: tuple[int, int]) -> Program:
    """bcc's own loader cannot mark a program as multi-buffer, which the one that calls it is."""
    flags = XDP_HAS_FRAGS if kind == _XDP and has_multi_buffer_xdp() else 0
    options = libbpf.LoadOptions(expected_attach_type=kind[1], prog_flags=flags)
    count = ctypes.c_size_t(len(instructions) // 8)
    try:
        return Program(
            libbpf.call(
                "bpf_prog_load", kind[0], name, b"Dual BSD/GPL", instructions, count, ctypes.byref(options)
            )
        )
    except OSError as error:
        raise CaptureError(f"the kernel refuses the capture hook: {error.strerror}") from error


def _source(maps_folder: int, flows: FlowFilter, outcomes: Collection[int], snap_length: int) -> str:
    tests = [f"(flow[{word}] & {mask:#x}ull) == {value:#x}ull" for word, mask, value in comparisons_of(flows)]
    packet = _offset(layout.TRACE, "packet")
    return string.Template(Path(__file__).with_name("hook.c").read_text()).substitute(
        trace_words=layout.TRACE.itemsize // 8,
        maps_folder=maps_folder,
        action_offset=_offset(layout.TRACE, "action"),
        outcome_offset=packet + _offset(layout.PACKET, "outcome"),
        flow_offset=packet + _offset(layout.PACKET, "flow"),
        outcomes=f"{sum(1 << number for number in set(outcomes)):#x}ull",
        flow_matches=" && ".join(tests) or "1",
        snap_length=snap_length,
        multi_buffer=int(has_multi_buffer_xdp()),
        get_buff_len=XDP_GET_BUFF_LEN,
    )


def _offset(structure: np.dtype[np.void], field: str) -> int:
    assert structure.fields
    return int(structure.fields[field][1])
