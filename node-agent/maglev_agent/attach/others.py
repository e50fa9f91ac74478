"""Finds other people's programs that see a link's packets before our tc program does."""

import contextlib
import socket
from collections.abc import Iterator
from ctypes import byref, c_uint32
from pathlib import Path

from maglev_agent.bpf import filters, libbpf
from maglev_agent.bpf.hooks import first_on_tcx

_ANY_XDP_MODE = 0


def programs_ahead(link: str) -> list[str]:
    """Words for each. On the link's own tc hook, the agent keeps its program first."""
    found: list[str] = []
    # A device may go at any moment.
    with contextlib.suppress(OSError):
        found.extend(_programs_on(link, is_lower=False))
    return found


def _programs_on(device: str, *, is_lower: bool) -> Iterator[str]:
    index, xdp = socket.if_nametoindex(device), c_uint32()
    libbpf.call("bpf_xdp_query_id", index, _ANY_XDP_MODE, byref(xdp))
    if xdp.value:
        yield f"the XDP program with id {xdp.value} on {device}"
    if is_lower and (first_on_tcx(index, "ingress") or filters.first_handle(index, "ingress")):
        yield f"a tc program on {device}"
    for lower in sorted(Path("/sys/class/net", device).glob("lower_*")):
        yield from _programs_on(lower.name.removeprefix("lower_"), is_lower=True)
