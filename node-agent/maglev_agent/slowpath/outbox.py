"""Sends what the slow path has made."""

import socket
import struct
from collections import Counter

from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C, Records
from maglev_agent.desired.wanted import NO_MAC
from maglev_agent.slowpath.packets import Piece, reset_for_client

_SEND_BUFFER_BYTES = 4 << 20
_SO_SNDBUFFORCE = 32
_IP_PKTINFO = 8
_ETHERNET_BYTES = 14
# Lets a socket send from an address that the node does not hold.
_TRANSPARENT = {socket.AF_INET: (socket.IPPROTO_IP, 19), socket.AF_INET6: (socket.IPPROTO_IPV6, 75)}

_Control = tuple[int, int, bytes]


def _routed_from(source: bytes) -> _Control:
    """The kernel does not read a raw packet's source, which a routing rule may name."""
    if source.startswith(layout.IPV4_PREFIX):
        return socket.IPPROTO_IP, _IP_PKTINFO, struct.pack("i4s4x", 0, source[-4:])
    return socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, struct.pack("16si", source, 0)


def _open(family: int, protocol: int, mark: int = 0) -> socket.socket:
    opened = socket.socket(family, socket.SOCK_RAW, protocol)
    opened.setblocking(False)
    opened.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _SEND_BUFFER_BYTES)
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, mark)
    return opened


class Outbox:
    def __init__(self, events: Counter[str]) -> None:
        self._events = events
        self._outward = _open(socket.AF_PACKET, 0)
        self._inward = _open(socket.AF_PACKET, 0, C.INJECT_MARK)
        self._routed: dict[int, socket.socket] = {}

    def transmit(self, interface: str, frame: bytes) -> None:
        sent = frame[_ETHERNET_BYTES:] if frame.startswith(NO_MAC) else frame
        self._send(self._outward, sent, (interface, int.from_bytes(frame[12:14])))

    def deliver(self, interface: str, frame: bytes) -> None:
        """Gives the frame to this node, as if it had arrived on the interface and passed XDP."""
        self._send(self._inward, frame, (interface, int.from_bytes(frame[12:14])))

    def reset(self, flow: Records, sequence: int) -> None:
        """Resets a flow's client."""
        self._events["reset"] += 1
        self.route(reset_for_client(flow, sequence))

    def route(self, packet: Piece) -> None:
        """Has the kernel route a packet from a VIP, which XDP could not."""
        family = socket.AF_INET if packet.origin.is_ipv4 else socket.AF_INET6
        if family not in self._routed:
            self._routed[family] = _open(family, socket.IPPROTO_RAW)
            self._routed[family].setsockopt(*_TRANSPARENT[family], 1)
        client = (layout.unpack_address(packet.origin.destination), 0)
        self._send(self._routed[family], packet.as_packet(), client, _routed_from(packet.origin.source))

    def _send(
        self, through: socket.socket, data: bytes, destination: tuple[str, int], *control: _Control
    ) -> None:
        try:
            through.sendmsg([data], control, 0, destination)
        except OSError:
            self._events["unsent"] += 1
