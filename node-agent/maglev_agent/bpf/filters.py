"""Our filters in a device's clsact qdisc, which stand in for tcx links on kernels before 6.6."""

import contextlib
import errno
import socket
import struct
from ctypes import byref

from maglev_agent.bpf import libbpf
from maglev_agent.bpf.objects import Program

_POINTS = {"ingress": 1, "egress": 2}
_PARENTS = {"ingress": 0xFFFFFFF2, "egress": 0xFFFFFFF3}
_PRIORITY = 1
_HANDLE, _STAND_IN = 0x6D67, 0x6D68
_REPLACE = 1
_NEW_FILTER, _GET_FILTER, _DUMP_REQUEST = 44, 46, 0x301
# A netlink header, and then a tcmsg.
_MESSAGE = struct.Struct("=IHHII4xiIII")


def add(program: Program, interface: int, direction: str) -> None:
    """Puts the program ahead of every other filter, in place of ours if there is one."""
    with libbpf.collecting_messages():
        with contextlib.suppress(FileExistsError):
            libbpf.call("bpf_tc_hook_create", byref(_place(interface, direction)))
        _put(program, interface, direction, _HANDLE)
        # Among filters of one priority the newest runs first, and one that is replaced keeps its place.
        if first_handle(interface, direction) != _HANDLE:
            _put(program, interface, direction, _STAND_IN)
            _delete(interface, direction, _HANDLE)
            _put(program, interface, direction, _HANDLE)
        _delete(interface, direction, _STAND_IN)
    # The older `ingress` qdisc takes a filter for either direction, and runs it for one.
    if direction == "egress" and first_program(interface, "ingress") == program.id:
        remove(interface, direction)
        raise OSError(errno.EOPNOTSUPP, "it has an `ingress` qdisc, which must make way for `clsact`")


def remove(interface: int, direction: str) -> None:
    """The qdisc stays, since others may have filters in it."""
    with libbpf.collecting_messages():
        for handle in (_HANDLE, _STAND_IN):
            _delete(interface, direction, handle)


def first_program(interface: int, direction: str) -> int | None:
    """The id of our filter's program, unless another filter comes first and may end the chain."""
    with contextlib.suppress(OSError), libbpf.collecting_messages():
        options = libbpf.TcOptions(handle=_HANDLE, priority=_PRIORITY)
        libbpf.call("bpf_tc_query", byref(_place(interface, direction)), byref(options))
        if first_handle(interface, direction) == _HANDLE:
            return int(options.prog_id)
    return None


def _place(interface: int, direction: str) -> libbpf.TcHook:
    return libbpf.TcHook(ifindex=interface, attach_point=_POINTS[direction])


def _put(program: Program, interface: int, direction: str, handle: int) -> None:
    options = libbpf.TcOptions(prog_fd=program.fd, flags=_REPLACE, handle=handle, priority=_PRIORITY)
    libbpf.call("bpf_tc_attach", byref(_place(interface, direction)), byref(options))


def _delete(interface: int, direction: str, handle: int) -> None:
    # The filter may be gone, or its device.
    with contextlib.suppress(OSError):
        options = libbpf.TcOptions(handle=handle, priority=_PRIORITY)
        libbpf.call("bpf_tc_detach", byref(_place(interface, direction)), byref(options))


def first_handle(interface: int, direction: str) -> int | None:
    """libbpf cannot list filters. The kernel lists them in the order in which they run."""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel:
        fields = (_GET_FILTER, _DUMP_REQUEST, 0, 0, interface, 0, _PARENTS[direction], 0)
        kernel.send(_MESSAGE.pack(_MESSAGE.size, *fields))
        listing = kernel.recv(65536)
    while len(listing) >= _MESSAGE.size:
        length, kind, _, _, _, _, handle, _, _ = _MESSAGE.unpack_from(listing)
        # A message with no handle heads each priority.
        if kind == _NEW_FILTER and handle:
            return int(handle)
        listing = listing[(length + 3) & ~3 :]
    return None
