"""How a link's cards spread what they receive over queues, and so over cores."""

import ctypes
import fcntl
import socket
import struct
from collections.abc import Iterator
from pathlib import Path

from maglev.protocol.inspection import Card

_SIOCETHTOOL, _ETHTOOL_GRXFH = 0x8946, 0x29
_UDP_V4_FLOW, _UDP_V6_FLOW = 2, 6
_HASHES_SOURCE_PORT = 1 << 6
# The start of a struct ethtool_rxnfc: the command, the kind of flow, and the fields that are hashed.
_QUESTION = struct.Struct("IIQ")
# A struct ifreq.
_REQUEST = struct.Struct("16sP16x")


def cards_of(link: str, *, ipv6: bool) -> Iterator[Card]:
    """The cards that the link is or lies on. `ipv6` is the family of the tunnel."""
    folder = Path("/sys/class/net", link)
    if (folder / "device").exists():
        queues = len(list(folder.glob("queues/rx-*")))
        yield Card(name=link, queues=queues, hashes_udp_ports=_hashes_udp_ports(link, ipv6))
        return
    for lower in sorted(folder.glob("lower_*")):
        yield from cards_of(lower.name.removeprefix("lower_"), ipv6=ipv6)


def _hashes_udp_ports(card: str, ipv6: bool) -> bool | None:
    flow = _UDP_V6_FLOW if ipv6 else _UDP_V4_FLOW
    question = ctypes.create_string_buffer(_QUESTION.pack(_ETHTOOL_GRXFH, flow, 0), 256)
    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as kernel:
            fcntl.ioctl(kernel, _SIOCETHTOOL, _REQUEST.pack(card.encode(), ctypes.addressof(question)))
    except OSError:
        return None
    fields = _QUESTION.unpack_from(question)[2]
    # A virtio card whose host chooses the queue names no field at all.
    return bool(fields & _HASHES_SOURCE_PORT) if fields else None
