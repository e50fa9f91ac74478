"""The keys of QUIC connections, as bpf/quic/keys.h makes them."""

from collections.abc import Iterator

import numpy as np

from maglev.api.backendset import QuicSlice
from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C, Records
from maglev_agent.dataplane.keys import client_hashes
from maglev_agent.dataplane.plane import DataPlane

_WIDENING_BYTES = 4


def read_keys(plane: DataPlane) -> Iterator[tuple[Records, Records]]:
    """Batches of layout.FLOW_KEY and layout.QUIC_CONNECTION."""
    return plane.maps["quic_keys"].batches(layout.FLOW_KEY, layout.QUIC_CONNECTION)


def keys_of(connection_id: bytes, quic: QuicSlice, flow: Records) -> list[Records]:
    """Those by which a packet with this id is looked up, in that order. None for an id that is too short."""
    end = quic.id_offset + quic.id_length
    part, widening = connection_id[quic.id_offset : end], connection_id[end : end + _WIDENING_BYTES]
    keys = []
    for kind, more, least in ((C.QUIC_WIDE, widening, end + _WIDENING_BYTES), (C.QUIC_NARROW, b"", end)):
        if len(connection_id) >= least:
            keys.append(key := layout.copy_of(flow))
            key["client"] = kind.to_bytes(4, "little") + more.ljust(4, b"\0") + part.ljust(8, b"\0")
            key["client_port"] = 0
    return keys


def slice_in(key: Records, quic: QuicSlice) -> bytes:
    return bytes(key["client"].tobytes()[8 : 8 + quic.id_length])


def slot_hashes(plane: DataPlane, keys: Records) -> Records:
    """A wide key has the slot of its narrow one."""
    narrow = keys.copy()
    narrow.view(np.uint64).reshape(-1, layout.FLOW_KEY.itemsize // 8)[:, 0] = C.QUIC_NARROW
    return client_hashes(plane.settings["hash_key"], narrow)
