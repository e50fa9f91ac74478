"""Reads, builds and splits the few kinds of IP packet that the agent handles."""

import socket
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from maglev_agent.bpf.layout import IPV4_PREFIX, Records

_HOP_LIMIT = 64
_FRAGMENT_HEADER = 44
_EXTENSION_HEADERS = (0, 43, 60)
TCP_SYN, TCP_RESET, _TCP_ACK = 2, 4, 16
# By whether it is IPv6: the protocol, and the message's type and code.
_PORT_UNREACHABLE = {False: (socket.IPPROTO_ICMP, b"\3\3"), True: (socket.IPPROTO_ICMPV6, b"\1\4")}
_PACKED_PIECE = struct.Struct("!16s16sIBBHB")
SMALLEST_IPV6_MTU = 1280
# By whether it is IPv6, an address that only a default route leads to (RFC 7600 and RFC 6666).
NOWHERE = {False: "192.0.0.8", True: "100::1"}


def ones_complement_sum(data: bytes) -> int:
    total = int(np.frombuffer(data + b"\0" * (len(data) % 2), ">u2").sum(dtype=np.uint64))
    return total % 0xFFFF or (0xFFFF if total else 0)


class Origin(NamedTuple):
    """What the fragments of one datagram have in common. Addresses are 16 bytes, as in the maps."""

    source: bytes
    destination: bytes
    id: int
    protocol: int

    @property
    def is_ipv4(self) -> bool:
        return self.destination.startswith(IPV4_PREFIX)

    def pseudo_header(self, length: int) -> bytes:
        # The ffff in a mapped address adds nothing to the sum.
        return self.source + self.destination + struct.pack("!HI", self.protocol, length)


@dataclass(frozen=True, slots=True)
class Piece:
    """A fragment, or a whole datagram. IPv4 options and IPv6 headers for routers are left behind."""

    origin: Origin
    payload: bytes
    offset: int = 0
    more: bool = False
    traffic_class: int = 0
    # For IPv6, the largest fragment that it came in.
    arrived_bytes: int = field(default=0, compare=False)

    @classmethod
    def read(cls, packet: bytes) -> Self:
        """Reads an IP packet that the data plane has found well formed."""
        if packet[0] >> 4 == 4:
            traffic_class, length, number, fragment, protocol = struct.unpack_from("!xBHHHxB", packet)
            origin = Origin(IPV4_PREFIX + packet[12:16], IPV4_PREFIX + packet[16:20], number, protocol)
            payload = packet[(packet[0] & 0xF) * 4 : length]
            return cls(origin, payload, (fragment & 0x1FFF) * 8, bool(fragment & 0x2000), traffic_class)
        first_word, length, protocol = struct.unpack_from("!IHB", packet)
        start, fragment, number = 40, 0, 0
        while not fragment & 0xFFF9 and protocol in (*_EXTENSION_HEADERS, _FRAGMENT_HEADER):
            if protocol == _FRAGMENT_HEADER:
                protocol, fragment, number = struct.unpack_from("!BxHI", packet, start)
                start += 8
            else:
                protocol, start = packet[start], start + 8 + packet[start + 1] * 8
        origin = Origin(packet[8:24], packet[24:40], number, protocol)
        return cls(
            origin,
            packet[start : 40 + length],
            fragment & 0xFFF8,
            bool(fragment & 1),
            first_word >> 20 & 0xFF,
            40 + length if fragment & 0xFFF9 else 0,
        )

    def pack(self) -> bytes:
        """For another agent. The last byte is 0 for the last piece, and else codes `arrived_bytes`."""
        more = self.more and min(1 + max(self.arrived_bytes - SMALLEST_IPV6_MTU, 0) // 8, 0xFF)
        return _PACKED_PIECE.pack(*self.origin, self.traffic_class, self.offset, more) + self.payload

    @classmethod
    def unpack(cls, body: bytes) -> Self:
        *origin, traffic_class, offset, more = _PACKED_PIECE.unpack_from(body)
        arrived_bytes = more and SMALLEST_IPV6_MTU + 8 * (more - 1)
        return cls(
            Origin(*origin), body[_PACKED_PIECE.size :], offset, bool(more), traffic_class, arrived_bytes
        )

    @property
    def header_bytes(self) -> int:
        """Of a fragment of this datagram."""
        return 20 if self.origin.is_ipv4 else 48

    def split(self, most_payload: int) -> Iterator[Self]:
        step = len(self.payload) if len(self.payload) <= most_payload else most_payload // 8 * 8
        for start in range(0, len(self.payload), step):
            more = self.more or start + step < len(self.payload)
            yield replace(
                self, payload=self.payload[start : start + step], offset=self.offset + start, more=more
            )

    def without_extension_headers(self) -> Self:
        """Of a whole datagram: drops the IPv6 headers that came after its fragment header."""
        protocol, payload = self.origin.protocol, self.payload
        while not self.origin.is_ipv4 and protocol in _EXTENSION_HEADERS and len(payload) >= 8:
            protocol, payload = payload[0], payload[8 + payload[1] * 8 :]
        return replace(self, origin=self.origin._replace(protocol=protocol), payload=payload)

    def as_packet(self) -> bytes:
        source, destination, number, protocol = self.origin
        if self.origin.is_ipv4:
            fragment = self.offset // 8 | (0x2000 if self.more else 0)
            length = 20 + len(self.payload)
            start = struct.pack(
                "!BBHHHBB", 0x45, self.traffic_class, length, number, fragment, _HOP_LIMIT, protocol
            )
            addresses = source[12:] + destination[12:]
            return (
                start
                + (0xFFFF - ones_complement_sum(start + addresses)).to_bytes(2)
                + addresses
                + self.payload
            )
        payload = self.payload
        if self.offset or self.more:
            payload = struct.pack("!BxHI", protocol, self.offset | self.more, number) + payload
            protocol = _FRAGMENT_HEADER
        start = struct.pack("!IHBB", 6 << 28 | self.traffic_class << 20, len(payload), protocol, _HOP_LIMIT)
        return start + source + destination + payload


def bare_segment(
    source: bytes,
    destination: bytes,
    ports: tuple[int, int],
    sequence: int,
    flags: int,
    acknowledged: int = 0,
) -> Piece:
    """A TCP segment with no data, no options and no window."""
    origin = Origin(source, destination, 0, socket.IPPROTO_TCP)
    start = struct.pack("!HHIIBBH", *ports, sequence, acknowledged, 5 << 4, flags, 0)
    checksum = 0xFFFF - ones_complement_sum(origin.pseudo_header(20) + start)
    return Piece(origin, start + struct.pack("!HH", checksum, 0))


def bare_datagram(source: bytes, destination: bytes, ports: tuple[int, int]) -> Piece:
    """A UDP datagram with no data."""
    origin, start = Origin(source, destination, 0, socket.IPPROTO_UDP), struct.pack("!3H", *ports, 8)
    checksum = 0xFFFF - ones_complement_sum(origin.pseudo_header(8) + start) or 0xFFFF
    return Piece(origin, start + checksum.to_bytes(2))


def reset_for_client(flow: Records, sequence: int) -> Piece:
    ports = int(flow["server_port"]), int(flow["client_port"])
    return bare_segment(flow["server"].tobytes(), flow["client"].tobytes(), ports, sequence, TCP_RESET)


def reset_for_pod(flow: Records, sequence: int) -> Piece:
    """As the flow's client would send it."""
    ports = int(flow["client_port"]), int(flow["server_port"])
    return bare_segment(flow["client"].tobytes(), flow["server"].tobytes(), ports, sequence, TCP_RESET)


def refusal_of(packet: Records, start: bytes) -> Piece:
    """What a closed port answers to a layout.PACKET that begins with these bytes."""
    flow = packet["flow"]
    vip, client = flow["server"].tobytes(), flow["client"].tobytes()
    if flow["protocol"] == socket.IPPROTO_TCP:
        ports, after_syn = (int(flow["server_port"]), int(flow["client_port"])), int(packet["sequence"]) + 1
        return bare_segment(vip, client, ports, 0, TCP_RESET | _TCP_ACK, after_syn % 2**32)
    protocol, port_unreachable = _PORT_UNREACHABLE[bool(packet["ipv6"])]
    origin, rest = Origin(vip, client, 0, protocol), bytes(4) + start
    summed_too = b"" if origin.is_ipv4 else origin.pseudo_header(4 + len(rest))
    checksum = 0xFFFF - ones_complement_sum(summed_too + port_unreachable + rest)
    return Piece(origin, port_unreachable + checksum.to_bytes(2) + rest)
