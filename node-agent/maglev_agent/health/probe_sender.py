"""Sends probes through the tunnel. bpf/tunnel/probes.h answers them, and notes the answers."""

import contextlib
import socket
import struct

from maglev.base.addresses import is_ipv6
from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C
from maglev_agent.dataplane.plane import DataPlane

_QUESTION = struct.pack("!HHII", 0x3000, C.PROBE_ETHERTYPE, 0, 0)
PROBE_BYTES = layout.PROBE.itemsize + layout.VIEW["own"].itemsize
_MTU_DISCOVER = {socket.AF_INET: (socket.IPPROTO_IP, 10), socket.AF_INET6: (socket.IPPROTO_IPV6, 23)}
_NEVER_FRAGMENT = 2
_NO_CHECKSUM = {socket.AF_INET: (socket.SOL_SOCKET, 11), socket.AF_INET6: (socket.IPPROTO_UDP, 101)}


class ProbeSender:
    def __init__(self, plane: DataPlane) -> None:
        self._plane = plane
        self._view = plane.maps["view"].view(layout.VIEW).reshape(())
        self._sockets: dict[tuple[int, bool], socket.socket] = {}

    def question(self, number: int, stamp: int) -> bytes:
        """From the GRE header on."""
        probe = layout.record(
            layout.PROBE, token=self._plane.settings["probe_token"], stamp=stamp, node=number
        )
        return _QUESTION + probe.tobytes() + self._view["own"].tobytes()

    def send(self, address: str, number: int, stamp: int, *, in_udp: bool, padding: int = 0) -> None:
        """An answer sets `answered` of node `number` to `stamp`."""
        family = socket.AF_INET6 if is_ipv6(address) else socket.AF_INET
        # A probe that cannot be sent is a probe that is missed.
        with contextlib.suppress(OSError):
            destination = (address, C.GRE_IN_UDP_PORT if in_udp else 0)
            self._socket(family, in_udp).sendto(self.question(number, stamp) + bytes(padding), destination)

    def _socket(self, family: socket.AddressFamily, in_udp: bool) -> socket.socket:
        if (family, in_udp) not in self._sockets:
            kind = (socket.SOCK_DGRAM, 0) if in_udp else (socket.SOCK_RAW, socket.IPPROTO_GRE)
            opened = socket.socket(family, *kind)
            opened.setblocking(False)
            opened.setsockopt(*_MTU_DISCOVER[family], _NEVER_FRAGMENT)
            if in_udp:
                # As in the tunnel, since a network may drop such datagrams alone.
                opened.setsockopt(*_NO_CHECKSUM[family], 1)
            # Probes to a dead neighbour stay queued, and must not use up the room for the others.
            opened.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 << 20)
            # Nothing is ever read from it.
            opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 0)
            self._sockets[family, in_udp] = opened
        return self._sockets[family, in_udp]
