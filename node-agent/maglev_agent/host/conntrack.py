"""Reads and writes conntrack's entries for TCP connections."""

import contextlib
import errno
import itertools
import os
import socket
import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from maglev_agent.bpf.layout import IPV4_PREFIX

# From linux/netfilter/nfnetlink_conntrack.h. pyroute2 would take minutes over a full flow table.
_NETLINK_NETFILTER = 12
_NEW, _GET, _DELETE = 1 << 8, 1 << 8 | 1, 1 << 8 | 2
_REQUEST, _DUMP, _CREATE = 0x1, 0x300, 0x400
_ORIGINAL, _REPLY, _STATUS, _PROTOCOL_INFO, _TIMEOUT, _STATUS_MASK = 1, 2, 3, 4, 7, 26
_DESTINATION_IS_TRANSLATED = 1 << 5
_NESTED = 0x8000
_ESTABLISHED, _TIME_WAIT, _BE_LIBERAL = 3, 7, 8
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


class Dialled(NamedTuple):
    """A connection as its client sees it."""

    client: bytes
    server: bytes
    client_port: int
    server_port: int


def translated() -> Iterator[Dialled]:
    """The open connections whose destination the kernel rewrites."""
    wanted = (_attribute(kind, _DESTINATION_IS_TRANSLATED.to_bytes(4)) for kind in (_STATUS, _STATUS_MASK))
    for entry in map(_attributes, _dump(b"".join(wanted))):
        tcp = _attributes(entry.get(_PROTOCOL_INFO, b"")).get(1)
        if tcp and _attributes(tcp)[1][0] < _TIME_WAIT:
            addresses, transport = (_attributes(_attributes(entry[_ORIGINAL])[part]) for part in (1, 2))
            client, server = (addresses.get(end + 2) or IPV4_PREFIX + addresses[end] for end in (1, 2))
            yield Dialled(client, server, int.from_bytes(transport[2]), int.from_bytes(transport[3]))


def _dump(wanted: bytes) -> Iterator[bytes]:
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER) as kernel:
        kernel.send(_message(_GET, _DUMP, socket.AF_UNSPEC, wanted))
        while True:
            messages, start = kernel.recv(65536), 0
            while start < len(messages):
                length, kind, *_ = _HEADER.unpack_from(messages, start)
                # The end of a dump and a refusal both have an error's number.
                if kind != _NEW:
                    _raise_error_in(messages[start:], unless=(0,))
                    return
                yield messages[start + _HEADER.size + 4 : start + length]
                start += length


def _attributes(data: bytes) -> dict[int, bytes]:
    found, start = {}, 0
    while start < len(data):
        length, kind = struct.unpack_from("HH", data, start)
        found[kind & ~_NESTED] = data[start + 4 : start + length]
        start += length + -length % 4
    return found


def introduce(connections: Iterable[Connection]) -> None:
    """Gives each a new entry. That has seen no reply, so the firewall takes the client's packets as new.

    Left to itself, conntrack would judge one by the entry of an earlier connection with the same ports. Or it
    would take a pod that spoke first for the client, and refuse the real client's next SYN from that port.
    """
    remaining = iter(connections)
    with socket.socket(
        socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, _NETLINK_NETFILTER
    ) as kernel:
        while requests := b"".join(map(_requests, itertools.islice(remaining, _CONNECTIONS_A_CALL))):
            kernel.send(requests)
            # The kernel has done them by now, and answers only those that failed.
            with contextlib.suppress(BlockingIOError):
                while True:
                    # There was no entry to delete, or a packet has made the new one first.
                    _raise_error_in(kernel.recv(4096), unless=(errno.ENOENT, errno.EEXIST))


def _raise_error_in(message: bytes, *, unless: tuple[int, ...]) -> None:
    code = -struct.unpack_from("i", message, _HEADER.size)[0]
    if code not in unless:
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
