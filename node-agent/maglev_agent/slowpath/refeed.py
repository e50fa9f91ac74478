"""Runs a whole datagram through the XDP program again, in order, in pieces that fit the tunnel."""

import contextlib
from collections.abc import Iterator

import numpy as np

from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C, Records
from maglev_agent.bpf.objects import Run
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.slowpath.packets import SMALLEST_IPV6_MTU, Origin, Piece

XDP_PASS = 2
_ETHERTYPES = {True: b"\x08\x00", False: b"\x86\xdd"}
# A test run takes less than a page on kernels before 5.18.
_LARGEST_PACKET = 3000
_SMALLEST_MTU = 576
# A source MAC that is no node's, or L2 forwarding would take the datagram as balanced already.
_NOBODY = bytes.fromhex("020000000000")


def frames_of(plane: DataPlane, datagram: Piece, own_mac: bytes) -> Iterator[bytes]:
    mtu = max(min(int(plane.settings["tunnel_mtu"]), _LARGEST_PACKET), _SMALLEST_MTU)
    if not datagram.origin.is_ipv4:
        # No router cuts an IPv6 fragment again, so only the client can make it fit a pod's narrower link.
        mtu = min(mtu, max(datagram.arrived_bytes, SMALLEST_IPV6_MTU))
    ethernet = own_mac + _NOBODY + _ETHERTYPES[datagram.origin.is_ipv4]
    return (ethernet + piece.as_packet() for piece in datagram.split(mtu - datagram.header_bytes))


def refeed(plane: DataPlane, datagram: Piece, own_mac: bytes) -> Iterator[Run]:
    """Yields what the program made of each piece. The caller sends or delivers it."""
    if datagram.origin.protocol not in layout.PROTOCOLS or len(datagram.payload) < 8:
        return
    with _released(plane, datagram):
        yield from map(plane.programs["maglev_xdp"].run, frames_of(plane, datagram, own_mac))


def record_of(plane: DataPlane, origin: Origin) -> Records | None:
    """The program's layout.DATAGRAM."""
    stored = plane.maps["datagrams"].get(_key_of(origin))
    return None if stored is None else np.frombuffer(stored, layout.DATAGRAM).reshape(())


def _key_of(origin: Origin) -> bytes:
    return layout.record(
        layout.FRAGMENT_KEY,
        source=origin.source,
        destination=origin.destination,
        id=origin.id,
        protocol=origin.protocol if origin.is_ipv4 else 0,
    ).tobytes()


@contextlib.contextmanager
def _released(plane: DataPlane, datagram: Piece) -> Iterator[None]:
    """Tells the program this datagram's ports, and not to give its fragments to the agent again."""
    key = _key_of(datagram.origin)
    ports = layout.record(
        layout.DATAGRAM,
        source_port=int.from_bytes(datagram.payload[:2]),
        destination_port=int.from_bytes(datagram.payload[2:4]),
        protocol=datagram.origin.protocol,
        way=C.WAY_RELEASED,
    )
    plane.maps["datagrams"].put(key, ports.tobytes())
    try:
        yield
    finally:
        # The entry stays, for pieces that are on their way to another node and back.
        ports["way"] = C.WAY_UNKNOWN
        plane.maps["datagrams"].put(key, ports.tobytes())
