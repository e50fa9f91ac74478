"""Tells conntrack of TCP connections that it has not seen open.

Left to itself, it would judge one by the entry of an earlier connection with the same ports. Or it would take
the pod for the client, if the pod spoke first, and then refuse the client's next SYN from that port.
"""

import contextlib
import errno
import itertools
import os
import socket
import struct
from collections.abc import Iterable
from typing import NamedTuple

from maglev_agent.bpf.layout import IPV4_PREFIX

# From linux/netfilter/nfnetlink_conntrack.h. pyroute2 would take minutes over a full flow table.
_NETLINK_NETFILTER = 12
_NEW, _DELETE = 1 << 8, 1 << 8 | 2
_REQUEST, _CREATE = 0x1, 0x400
_ORIGINAL, _REPLY, _PROTOCOL_INFO, _TIMEOUT = 1, 2, 4, 7
_NESTED = 0x8000
_ESTABLISHED, _BE_LIBERAL = 3, 8
_HEADER = struct.Struct("IHHII")
# Few enough that the socket has room for an error about each.
_CONNECTIONS_A_CALL = 32


class Connection(NamedTuple):
    """Addresses are 16 bytes, as in the maps."""

    client: bytes
    client_port: int
    pod: bytes
    pod_port: int
    idle_seconds: int


def introduce(connections: Iterable[Connection]) -> None:
    """Gives each a new entry. That has seen no reply, so the firewall takes the client's packets as new."""
    remaining = iter(connections)
    with socket.socket(
        socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, _NETLINK_NETFILTER
    ) as kernel:
        while requests := b"".join(map(_requests, itertools.islice(remaining, _CONNECTIONS_A_CALL))):
            kernel.send(requests)
            # The kernel has done them by now, and answers only those that failed.
            with contextlib.suppress(BlockingIOError):
                while True:
                    code = -struct.unpack_from("i", kernel.recv(4096), _HEADER.size)[0]
                    # There was no entry to delete, or a packet has made the new one first.
                    if code not in (errno.ENOENT, errno.EEXIST):
                        raise OSError(code, os.strerror(code))


def _requests(connection: Connection) -> bytes:
    client, client_port, pod, pod_port, idle_seconds = connection
    family = socket.AF_INET if client.startswith(IPV4_PREFIX) else socket.AF_INET6
    original = _tuple(_ORIGINAL, family, client, pod, client_port, pod_port)
    reply = _tuple(_REPLY, family, pod, client, pod_port, client_port)
    entry = original + reply + _attribute(_TIMEOUT, idle_seconds.to_bytes(4)) + _OPEN_WITH_ANY_NUMBERS
    return _message(_DELETE, 0, family, original) + _message(_NEW, _CREATE, family, entry)


def _message(kind: int, flags: int, family: int, attributes: bytes) -> bytes:
    body = struct.pack("Bxxx", family) + attributes
    return _HEADER.pack(_HEADER.size + len(body), kind, _REQUEST | flags, 0, 0) + body


def _tuple(kind: int, family: int, source: bytes, destination: bytes, *ports: int) -> bytes:
    """The addresses, and then the protocol with its ports."""
    first, start = (1, len(IPV4_PREFIX)) if family == socket.AF_INET else (3, 0)
    addresses = _attribute(first, source[start:]) + _attribute(first + 1, destination[start:])
    transport = _TCP + _attribute(2, ports[0].to_bytes(2)) + _attribute(3, ports[1].to_bytes(2))
    return _attribute(kind | _NESTED, _attribute(1 | _NESTED, addresses) + _attribute(2 | _NESTED, transport))


def _attribute(kind: int, value: bytes) -> bytes:
    return struct.pack("HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)


_TCP = _attribute(1, bytes([socket.IPPROTO_TCP]))
# TCP's state, and its flags for each direction. The numbers cannot be checked without the window's scale.
_OPEN_WITH_ANY_NUMBERS = _attribute(
    _PROTOCOL_INFO | _NESTED,
    _attribute(
        1 | _NESTED,
        _attribute(1, bytes([_ESTABLISHED]))
        + b"".join(_attribute(direction, bytes([_BE_LIBERAL, _BE_LIBERAL])) for direction in (4, 5)),
    ),
)
