"""The keys of QUIC connections, as bpf/quic/keys.h makes them."""

import struct
from collections.abc import Iterator, Mapping

import numpy as np

from maglev.api.backendset import QuicSlice
from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C, Records
from maglev_agent.bpf.objects import Map
from maglev_agent.dataplane.keys import client_hashes

_WIDENING_BYTES = 4


def read_keys(maps: Mapping[str, Map]) -> Iterator[tuple[Records, Records]]:
    """Batches of layout.FLOW_KEY and layout.QUIC_CONNECTION."""
    return maps["quic_keys"].batches(layout.FLOW_KEY, layout.QUIC_CONNECTION)


def keys_of(connection_id: bytes, quic: QuicSlice, flow: Records) -> list[Records]:
    """Those by which a packet with this id is looked up, in that order. None for an id that is too short."""
    end = quic.id_offset + quic.id_length
    if len(connection_id) < end:
        return []

    def key(kind: int, more: bytes = b"", port: bytes = b"") -> Records:
        made = layout.copy_of(flow)
        part = connection_id[quic.id_offset : end]
        made["client"] = kind.to_bytes(3, "little") + more.rjust(5, b"\0") + part.ljust(8, b"\0")
        made["client_port"] = int.from_bytes(port)
        return made

    digest = _digest_of(connection_id)
    keys = [key(C.QUIC_WHOLE, digest[3:], digest[:2])]
    if len(widening := connection_id[end : end + _WIDENING_BYTES]) == _WIDENING_BYTES:
        keys.append(key(C.QUIC_WIDE, widening))
    return [*keys, key(C.QUIC_NARROW)]


def _digest_of(connection_id: bytes) -> bytes:
    digest = len(connection_id)
    for word in struct.unpack("<3Q", connection_id.ljust(24, b"\0")):
        digest = (digest ^ word) * 0x9E3779B97F4A7C15 % 2**64
        digest ^= digest >> 32
    return digest.to_bytes(8, "little")


def slice_in(key: Records, quic: QuicSlice) -> bytes:
    return bytes(key["client"].tobytes()[8 : 8 + quic.id_length])


def slot_hashes(hash_key: Records, keys: Records) -> Records:
    """All of a QUIC id's keys have the slot of the narrow one. A client's key has that client's slot."""
    narrow, is_quic = keys.copy(), keys["protocol"] < C.KEY_OF_CLIENT
    narrow.view(np.uint64).reshape(-1, layout.FLOW_KEY.itemsize // 8)[is_quic, 0] = C.QUIC_NARROW
    return client_hashes(hash_key, narrow)
