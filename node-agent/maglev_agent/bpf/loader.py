"""Loads an object file's programs into the kernel, and says why it refuses one."""

import functools
import logging
import os
from collections.abc import Collection, Iterator
from ctypes import c_size_t, c_void_p
from pathlib import Path

from maglev_agent.bpf import libbpf
from maglev_agent.bpf.btf import SHARED_VALUE_PREFIX
from maglev_agent.bpf.objects import Map, Program, u32

log = logging.getLogger(__name__)

XDP_HAS_FRAGS = 1 << 5
_XDP_PROGRAM = 6
XDP_GET_BUFF_LEN = 188
_MULTI_BUFFER = ".rodata.multi_buffer"
_LAST_LINES = 3


class RefusedProgramError(OSError):
    """The verifier has refused a program. `strerror` has the last lines of its log."""


@functools.cache
def has_multi_buffer_xdp() -> bool:
    """Asks the kernel, since distributions bring this to versions before 5.18."""
    return bool(libbpf.library().libbpf_probe_bpf_helper(_XDP_PROGRAM, XDP_GET_BUFF_LEN, None) == 1)


def load_object(
    path: Path,
    capacities: dict[str, int],
    reused: dict[str, Map],
    multi_buffer: Collection[str] = (),
) -> tuple[dict[str, Map], dict[str, Program]]:
    """Makes the maps that are not in `reused`. The `multi_buffer` programs take frames in several buffers."""
    library = libbpf.library()
    handle = libbpf.create("bpf_object__open_file", bytes(path), None)

    def members(kind: str) -> Iterator[tuple[str, c_void_p]]:
        member = None
        while pointer := getattr(library, f"bpf_object__next_{kind}")(handle, member):
            member = c_void_p(pointer)
            yield getattr(library, f"bpf_{kind}__name")(member).decode(), member

    def descriptor(kind: str, member: c_void_p) -> int:
        return os.dup(libbpf.call(f"bpf_{kind}__fd", member))

    try:
        declared = {}
        for section, member in members("map"):
            name = section.removeprefix(SHARED_VALUE_PREFIX)
            # libbpf's own maps, for other global variables, have a dot in their names.
            if "." not in name:
                declared[name] = member
            if name in reused:
                libbpf.call("bpf_map__reuse_fd", member, reused[name].fd)
            elif name in capacities:
                libbpf.call("bpf_map__set_max_entries", member, capacities[name])
            elif name == _MULTI_BUFFER and multi_buffer:
                libbpf.call("bpf_map__set_initial_value", member, u32(1), c_size_t(4))
        for name, member in members("program"):
            if name in multi_buffer:
                libbpf.call("bpf_program__set_flags", member, XDP_HAS_FRAGS)
        _load(handle)
        maps = {name: Map(descriptor("map", member)) for name, member in declared.items()}
        return maps, {name: Program(descriptor("program", member)) for name, member in members("program")}
    finally:
        library.bpf_object__close(handle)


def _load(handle: c_void_p) -> None:
    with libbpf.collecting_messages() as messages:
        try:
            libbpf.call("bpf_object__load", handle)
        except OSError as error:
            if verdict := _verdict_in(messages):
                raise RefusedProgramError(error.errno, verdict) from error
            raise
        finally:
            for message in messages:
                log.warning("%s", message)


def _verdict_in(messages: list[str]) -> str:
    verifier_log = next((message for message in messages if message.endswith("END PROG LOAD LOG --")), "")
    lines = verifier_log.splitlines()[:-1]
    telling = [line for line in lines if not line.startswith(("processed ", "libbpf: "))]
    return " / ".join(line.strip()[:200] for line in telling[-_LAST_LINES:])
