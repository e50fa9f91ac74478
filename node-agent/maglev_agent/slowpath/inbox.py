"""Reads the packets that the data plane gives to the agent (bpf/tunnel/slow_path.h)."""

import ctypes
from collections.abc import Callable

import numpy as np

from maglev_agent.bpf import layout, libbpf
from maglev_agent.bpf.layout import Records
from maglev_agent.dataplane.plane import DataPlane


class Inbox:
    def __init__(self, plane: DataPlane) -> None:
        self._copies: list[bytes] = []
        # libbpf keeps this pointer, so the callback must live as long as the ring.
        self._callback = libbpf.SAMPLE_HANDLER(self._note_packet)
        self._ring = libbpf.create("ring_buffer__new", plane.maps["to_agent"].fd, self._callback, None, None)
        # What came while no agent ran is too old to be of use.
        self.drain(lambda *_: None)

    def fileno(self) -> int:
        return libbpf.call("ring_buffer__epoll_fd", self._ring)

    def drain(self, handle: Callable[[Records, bytes], None]) -> None:
        """Calls `handle` with each layout.PACKET that is waiting, and its bytes from the IP header on."""
        libbpf.call("ring_buffer__consume", self._ring)
        copies, self._copies = self._copies, []
        for copy in copies:
            header, data = copy[: layout.PACKET.itemsize], copy[layout.PACKET.itemsize :]
            handle(np.frombuffer(header, layout.PACKET)[0], data)

    def close(self) -> None:
        libbpf.library().ring_buffer__free(self._ring)

    def _note_packet(self, _context: int, data: int, size: int) -> int:
        self._copies.append(ctypes.string_at(data, size))
        return 0
