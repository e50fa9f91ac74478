"""Puts programs on a device's XDP and tc hooks, by pinned links, and swaps them in place on a restart."""

import contextlib
import errno
import logging
import socket
from collections.abc import Collection
from ctypes import byref, c_uint32
from pathlib import Path
from typing import NamedTuple

from maglev_agent.bpf import filters, libbpf
from maglev_agent.bpf.objects import BpfLink, Program

log = logging.getLogger(__name__)

_XDP = 37
_XDP_FLAGS = {"generic": 2, "native": 4}
_XDP_ONLY_IF_FREE = 1
_TCX_TYPES = {"ingress": 46, "egress": 47}
# Ahead of a CNI's programs, which must see the pod's address on the way in and the VIP on the way out.
_TCX_FIRST = 1 << 3
_MOST_ON_TCX = 64
_CLSACT = "clsact-"


class Hook(NamedTuple):
    interface: int
    # "native" or "generic"; "ingress" or "egress", or one of those two after "clsact-".
    role: str

    @property
    def is_xdp(self) -> bool:
        return self.role in _XDP_FLAGS


class Hooks:
    """Each attachment is a file named for its hook."""

    def __init__(self, root: Path) -> None:
        self._folder = root / "links"
        # The id of the program that this agent put on each.
        self._placed: dict[Hook, int] = {}

    def has(self, hook: Hook) -> bool:
        return self._path(hook).exists()

    def has_tc(self, interface: int, direction: str) -> bool:
        return any(self.has(Hook(interface, role)) for role in (direction, _CLSACT + direction))

    def attach_xdp(self, program: Program, interface: int, mode: str) -> Hook:
        """A refusal's `strerror` is in the driver's own words, if it has any."""
        hook = Hook(interface, mode)
        for other in self._pinned():
            # A device takes one XDP program.
            if other.interface == interface and other.is_xdp and other != hook:
                self.detach(other)
        try:
            return self._link(hook, program, _XDP, _XDP_FLAGS[mode])
        except OSError as error:
            if error.errno not in (errno.EBUSY, errno.EEXIST):
                self.detach(hook)
                error.strerror = _ask_why(program, interface, mode) or errno.errorcode.get(error.errno or 0)
            raise

    def attach_tc(self, program: Program, interface: int, direction: str) -> Hook:
        as_filter = Hook(interface, _CLSACT + direction)
        if not self.has(as_filter):
            hook = Hook(interface, direction)
            # A link cannot be moved, so one that another program has got ahead of is made anew.
            if self._program_on(hook) is None:
                self.detach(hook)
            try:
                return self._link(hook, program, _TCX_TYPES[direction], _TCX_FIRST)
            except OSError as error:
                if error.errno != errno.EINVAL:
                    raise
        # A filter cannot be pinned, so an empty folder stands for it.
        self._path(as_filter).mkdir(parents=True, exist_ok=True)
        filters.add(program, interface, direction)
        self._placed[as_filter] = program.id
        return as_filter

    def keep_only(self, kept: Collection[Hook]) -> None:
        for hook in self._pinned():
            if hook not in kept:
                self.detach(hook)

    def take_removed(self) -> list[Hook]:
        """The hooks that someone else has taken our program off, or from the head of, since the last call."""
        removed = [hook for hook, program in self._placed.items() if self._program_on(hook) != program]
        for hook in removed:
            del self._placed[hook]
        return [hook for hook in removed if device_exists(hook.interface)]

    def _path(self, hook: Hook) -> Path:
        return self._folder / f"{hook.interface}-{hook.role}"

    def _pinned(self) -> list[Hook]:
        names = (path.name.split("-", 1) for path in self._folder.glob("*"))
        return [Hook(int(interface), role) for interface, role in names]

    def _link(self, hook: Hook, program: Program, attach_type: int, flags: int) -> Hook:
        self._folder.mkdir(parents=True, exist_ok=True)
        try:
            BpfLink.open_pinned(self._path(hook)).swap(program)
        except OSError as error:
            # ENOLINK: it was detached, or its device is gone.
            if error.errno not in (errno.ENOENT, errno.ENOLINK):
                raise
            BpfLink.attach(program, hook.interface, attach_type, flags).pin(self._path(hook))
        self._placed[hook] = program.id
        return hook

    def _program_on(self, hook: Hook) -> int | None:
        if hook.role.startswith(_CLSACT):
            return filters.first_program(hook.interface, hook.role.removeprefix(_CLSACT))
        with contextlib.suppress(OSError):
            program = BpfLink.open_pinned(self._path(hook)).attached_program()
            if hook.is_xdp or program == first_on_tcx(*hook):
                return program
        return None

    def detach(self, hook: Hook) -> None:
        self._placed.pop(hook, None)
        path = self._path(hook)
        if not path.exists():
            return
        log.info("detaching %s", path.name)
        if not path.is_dir():
            BpfLink.open_pinned(path).detach()
            path.unlink()
            return
        filters.remove(hook.interface, hook.role.removeprefix(_CLSACT))
        path.rmdir()


def first_on_tcx(interface: int, direction: str) -> int | None:
    """The id of the program that runs first. None if there is none, or the kernel has no tcx."""
    programs, count = (c_uint32 * _MOST_ON_TCX)(), c_uint32(_MOST_ON_TCX)
    with contextlib.suppress(OSError):
        libbpf.call("bpf_prog_query", interface, _TCX_TYPES[direction], 0, None, programs, byref(count))
    return programs[0] or None


def _ask_why(program: Program, interface: int, mode: str) -> str:
    """Making a link gives only an errno. The same request by netlink is answered with the reason."""
    flags = _XDP_FLAGS[mode]
    with libbpf.collecting_messages() as messages, contextlib.suppress(OSError):
        libbpf.call("bpf_xdp_attach", interface, program.fd, flags | _XDP_ONLY_IF_FREE, None)
        libbpf.call("bpf_xdp_detach", interface, flags, None)
    return messages[0].rpartition("Kernel error message: ")[2] if messages else ""


def device_exists(interface: int) -> bool:
    try:
        socket.if_indextoname(interface)
    except OSError:
        return False
    return True
