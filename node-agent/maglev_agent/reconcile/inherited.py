"""Leaves with the kernel the TCP connections that kube-proxy was serving when their frontend became ours."""

import asyncio
import logging
import socket
from collections.abc import Callable, Iterable, Set
from contextlib import suppress

import numpy as np

from maglev.base.waiting import wait_at_most
from maglev_agent.bpf import layout
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.dataplane.tables.frontends import FrontendKey
from maglev_agent.desired.wanted import LocalPod
from maglev_agent.host import conntrack
from maglev_agent.services.registry import Services

log = logging.getLogger(__name__)

# Each look reads all of conntrack's translated connections.
SHORTEST_PAUSE_SECONDS, PRUNING_SECONDS = 0.5, 10.0


class InheritedConnections:
    def __init__(self, plane: DataPlane, services: Services, pods: Callable[[], Iterable[LocalPod]]) -> None:
        self._plane = plane
        self._map = plane.maps["inherited"]
        self._frontends = services.frontends
        self._pods = pods
        self._due = asyncio.Event()

    def note_change(self) -> None:
        if self._frontends.added:
            self._due.set()

    async def run(self) -> None:
        while True:
            await wait_at_most(
                self._due, PRUNING_SECONDS if self._plane.settings["inherited_ports"] else None
            )
            self._due.clear()
            # Only these, since the ports of an older entry may by now be those of a connection of ours.
            added, self._frontends.added = self._frontends.added, set()
            try:
                self._update(await asyncio.to_thread(self._read, set(self._frontends.vips)), added)
            except OSError as error:
                log.warning("cannot keep the connections that kube-proxy serves: %s", error)
            await asyncio.sleep(SHORTEST_PAUSE_SECONDS)

    def _read(self, vips: Set[str]) -> list[conntrack.Dialled]:
        packed = set(map(layout.pack_address, vips))
        return [each for each in conntrack.translated() if each.server in packed]

    def _update(self, found: list[conntrack.Dialled], added: Set[FrontendKey]) -> None:
        # Theirs come by no uplink.
        neighbours = {layout.pack_address(address) for pod in self._pods() for address in pod.addresses}
        keys = {
            layout.record(layout.FLOW_KEY, protocol=socket.IPPROTO_TCP, **each._asdict()).tobytes(): each
            for each in found
            if each.client not in neighbours
        }
        for key in set(self._map.all_keys()) - keys.keys():
            self._map.discard(key)
        # When the map is full, the rest break.
        with suppress(OSError):
            for key, each in keys.items():
                if FrontendKey(each.server, each.server_port, socket.IPPROTO_TCP) in added:
                    self._map.put(key, bytes(4))
        ports = np.frombuffer(b"".join(self._map.all_keys()), layout.FLOW_KEY)["client_port"]
        self._plane.settings["inherited_ports"] = sum({1 << port % 32 for port in ports.tolist()})
