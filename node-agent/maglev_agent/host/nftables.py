"""Asks the kernel about one nftables table. To list it, nft 1.0.6 would read every element of its sets."""

import errno
import os
import socket
import struct
from collections.abc import Iterator

_NETLINK_NETFILTER, _NFPROTO_INET = 12, 1
_GET_RULE, _GET_OBJECT = 10 << 8 | 7, 10 << 8 | 19
_REQUEST_DUMP, _ERROR, _DONE = 0x301, 2, 3
# Attributes: of a rule or an object, two of an object, and of a counter's data.
_TABLE, _NAME, _DATA, _PACKETS = 1, 2, 4, 2
_HEADER, _ATTRIBUTE = struct.Struct("IHHII"), struct.Struct("HH")
_FAMILY_HEADER = struct.pack("Bxxx", _NFPROTO_INET)
_ATTRIBUTE_TYPE_MASK = 0x3FFF


def count_rules(table: str) -> int:
    return sum(1 for _ in _dump(_GET_RULE, table))


def counters(table: str) -> dict[str, int]:
    """The packets that each has counted, of a table whose only objects are counters."""
    return {
        each[_NAME].rstrip(b"\0").decode(): int.from_bytes(_attributes(each[_DATA]).get(_PACKETS, b""))
        for each in _dump(_GET_OBJECT, table)
    }


def _dump(kind: int, table: str) -> Iterator[dict[int, bytes]]:
    """Gives nothing if there is no such table in the family `inet`."""
    name = table.encode() + b"\0"
    request = (
        _FAMILY_HEADER + _ATTRIBUTE.pack(_ATTRIBUTE.size + len(name), _TABLE) + name + bytes(-len(name) % 4)
    )
    with socket.socket(
        socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, _NETLINK_NETFILTER
    ) as kernel:
        kernel.send(_HEADER.pack(_HEADER.size + len(request), kind, _REQUEST_DUMP, 0, 0) + request)
        while True:
            # The kernel makes each part of a dump during the call before it.
            received = kernel.recv(1 << 16)
            while received:
                length, answer, *_ = _HEADER.unpack_from(received)
                body, received = received[_HEADER.size : length], received[length + -length % 4 :]
                if answer in (_ERROR, _DONE):
                    if (code := -struct.unpack_from("i", body)[0]) not in (0, errno.ENOENT):
                        raise OSError(code, os.strerror(code))
                    return
                yield _attributes(body[len(_FAMILY_HEADER) :])


def _attributes(data: bytes) -> dict[int, bytes]:
    found = {}
    while data:
        length, kind = _ATTRIBUTE.unpack_from(data)
        found[kind & _ATTRIBUTE_TYPE_MASK], data = (
            data[_ATTRIBUTE.size : length],
            data[length + -length % 4 :],
        )
    return found
