"""The benchmark's packets."""

import struct

from maglev_agent.bpf.layout import pack_address
from maglev_agent.offline import OWN_MAC
from maglev_agent.slowpath.packets import Origin, Piece

SYN, ACK = 2, 16
_TCP, _UDP = 6, 17
# An MSS of 1460, and padding that leaves the shortest frame no payload.
_SYN_OPTIONS = bytes.fromhex("020405b4") + b"\x01" * 12


def tcp(
    source: tuple[str, int],
    destination: tuple[str, int],
    flags: int,
    *,
    numbers: tuple[int, int] = (1, 1),
    length: int = 70,
) -> bytes:
    """A frame of the given length. No program under test checks TCP's checksum, so it is left out."""
    origin = Origin(pack_address(source[0]), pack_address(destination[0]), 0, _TCP)
    ethernet = _ethernet(origin)
    options = _SYN_OPTIONS if flags & SYN else b""
    words = 5 + len(options) // 4
    header = struct.pack("!HHIIBBHHH", source[1], destination[1], *numbers, words << 4, flags, 65535, 0, 0)
    room = length - len(ethernet) - (20 if origin.is_ipv4 else 40)
    return ethernet + Piece(origin, (header + options).ljust(room, b"\0")).as_packet()


def udp(source: tuple[str, int], destination: tuple[str, int], payload: bytes) -> bytes:
    origin = Origin(pack_address(source[0]), pack_address(destination[0]), 0, _UDP)
    header = struct.pack("!4H", source[1], destination[1], 8 + len(payload), 0)
    return _ethernet(origin) + Piece(origin, header + payload).as_packet()


def _ethernet(origin: Origin) -> bytes:
    return OWN_MAC + bytes.fromhex("020000000002") + (b"\x08\x00" if origin.is_ipv4 else b"\x86\xdd")
