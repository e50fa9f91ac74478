"""Fills the maps of a Katran object as its control plane would: one VIP, 500 backends, a flow table."""

import os
import socket
import struct
import time
from pathlib import Path

import numpy as np

from bench.packets import ours, quic
from bench.packets.driver import Driver, Subject, Traffic
from maglev.tables import build_frontends
from maglev_agent.bpf import libbpf
from maglev_agent.bpf.loader import load_object
from maglev_agent.bpf.objects import Map, u32

_LRU_HASH = 9
_FLOW_KEY, _FLOW = np.dtype("V40"), np.dtype("V16")
_FLOWS = 2**21
_ROUTES_BY_QUIC_ID = 4
# Katran stops tracking above 125,000 new flows a second.
_WARMING_RATE = 100_000


class Katran:
    def __init__(self, path: Path) -> None:
        maps, programs = load_object(path, {}, {})
        self.subject = Subject(programs["balancer_ingress"])
        vip = struct.pack("!16sHBx", socket.inet_aton(ours.VIPS[0]), ours.PORT, socket.IPPROTO_TCP)
        maps["vip_map"].put(vip, bytes(8))
        udp_vip = struct.pack("!16sHBx", socket.inet_aton(ours.VIPS[0]), ours.PORT, socket.IPPROTO_UDP)
        maps["vip_map"].put(udp_vip, u32(_ROUTES_BY_QUIC_ID) + u32(0))
        maps["server_id_map"].put(u32(quic.SERVER_NUMBER), u32(1))
        # Backend 0 means none.
        for number in range(1, ours.BACKENDS + 1):
            maps["reals"].put(
                u32(number), socket.inet_aton(ours.address_after("198.18.0.0", number)).ljust(20, b"\0")
            )
        slots = build_frontends(ours.backend_set())[0].table.slots.astype(np.uint32) + 1
        maps["ch_rings"].put_all(np.arange(len(slots), dtype=np.uint32), slots)
        maps["ctl_array"].put(u32(0), bytes.fromhex("0200000000030000"))

        (cpu,) = os.sched_getaffinity(0)
        sizes = (_FLOW_KEY.itemsize, _FLOW.itemsize, _FLOWS)
        self._flows = Map(libbpf.call("bpf_map_create", _LRU_HASH, b"flows", *sizes, None))
        maps["lru_mapping"].put(u32(cpu), u32(self._flows.fd))
        # The kernel empties an array of maps once nothing holds it open.
        self._maps = maps

    def warm(self, driver: Driver, traffic: Traffic) -> None:
        """Has it track every flow of the traffic."""
        driver.select(self.subject)
        step = _WARMING_RATE // 10
        for _ in range(0, traffic.sources, step):
            driver.run(self.subject, traffic, step)
            time.sleep(0.1)
        tracked = sum(len(keys) for keys, _ in self._flows.batches(_FLOW_KEY, _FLOW))
        if tracked < traffic.sources:
            raise SystemExit(f"Katran tracks only {tracked} of {traffic.sources} flows")
