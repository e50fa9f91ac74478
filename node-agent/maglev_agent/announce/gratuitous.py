"""The frames that make neighbours correct their caches, and those that ask who has an address."""

import socket
import struct
from ipaddress import IPv6Address

from maglev.base.addresses import is_ipv6

_BROADCAST = b"\xff" * 6
_ALL_NODES = IPv6Address("ff02::1").packed
_ETHERTYPE_IPV4, ETHERTYPE_ARP, _ETHERTYPE_IPV6 = 0x0800, 0x0806, 0x86DD
_ARP_REQUEST, _ARP_REPLY = 1, 2
_SOLICITATION, ADVERTISEMENT = 135, 136
_OVERRIDE = 0x20000000
TARGET_MAC_OPTION = 2


def announcements(address: str, mac: bytes) -> list[bytes]:
    packed = _packed(address)
    if is_ipv6(address):
        body = struct.pack("!I16sBB6s", _OVERRIDE, packed, TARGET_MAC_OPTION, 1, mac)
        return [_neighbour_discovery(ADVERTISEMENT, mac, packed, _ALL_NODES, body)]
    # RFC 5227 asks for a request, but some hosts heed only a reply.
    return [_arp(_ARP_REQUEST, mac, packed, bytes(6), packed), _arp(_ARP_REPLY, mac, packed, mac, packed)]


def probe(address: str, mac: bytes) -> bytes:
    """It comes from no address, so it changes nobody's cache (RFC 5227 and RFC 4862)."""
    packed = _packed(address)
    if is_ipv6(address):
        group = solicited_node_group(address)
        return _neighbour_discovery(_SOLICITATION, mac, bytes(16), group, bytes(4) + packed)
    return _arp(_ARP_REQUEST, mac, bytes(4), bytes(6), packed)


def solicited_node_group(address: str) -> bytes:
    return IPv6Address("ff02::1:ff00:0").packed[:13] + IPv6Address(address).packed[13:]


def _packed(address: str) -> bytes:
    return socket.inet_pton(socket.AF_INET6 if is_ipv6(address) else socket.AF_INET, address)


def _arp(operation: int, mac: bytes, sender: bytes, target_mac: bytes, target: bytes) -> bytes:
    head = struct.pack("!HHHBBH", ETHERTYPE_ARP, 1, _ETHERTYPE_IPV4, 6, 4, operation)
    return _BROADCAST + mac + head + mac + sender + target_mac + target


def _neighbour_discovery(kind: int, mac: bytes, source: bytes, group: bytes, body: bytes) -> bytes:
    length, ends = 4 + len(body), source + group
    summed = ends + struct.pack("!IIBxxx", length, socket.IPPROTO_ICMPV6, kind) + body
    # A number is congruent to the ones' complement sum of its 16-bit words.
    checksum = -int.from_bytes(summed) % 0xFFFF
    ip = struct.pack("!HIHBB", _ETHERTYPE_IPV6, 6 << 28, length, socket.IPPROTO_ICMPV6, 255) + ends
    return b"\x33\x33" + group[-4:] + mac + ip + struct.pack("!BxH", kind, checksum) + body
