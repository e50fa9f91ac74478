"""Tests that a frontend's packets reach our programs, wherever another program sees them first.

Only a packet from the wire meets a card's XDP program. So another node sends this one a *canary* for each
frontend, and *controls*, which differ in being for no frontend. bpf/ingress/canaries.h notes which arrive.
"""

import asyncio
import contextlib
import functools
import itertools
import socket
import struct
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from maglev.base.listing import first_few
from maglev.base.waiting import until_next_interval
from maglev_agent.attach.attachments import Attachments
from maglev_agent.attach.others import programs_ahead
from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.dataplane.tables.frontends import FrontendKey
from maglev_agent.desired.wanted import Uplink
from maglev_agent.health.datagrams import Datagrams, Topic
from maglev_agent.host.network import HostNetwork
from maglev_agent.services.registry import Services
from maglev_agent.slowpath.packets import NOWHERE, TCP_RESET, Piece, bare_datagram, bare_segment

ROUND_SECONDS = 3.0
BATCHES_PER_ROUND = 8
FLIGHT_SECONDS = 0.2
# So many losses in a row are no accident.
LOSSES = 3
# By whether they are IPv4. Neither is routed (RFC 7335 and RFC 6666).
_NO_VIPS = {True: layout.pack_address("192.0.0.7"), False: layout.pack_address("100::2")}
_DISCARD_PORT = 9
_CONTROLS = {
    (is_ipv4, protocol): FrontendKey(address, _DISCARD_PORT, protocol)
    for is_ipv4, address in _NO_VIPS.items()
    for protocol in layout.PROTOCOLS
}
_KEY = struct.Struct("!16sHB")
_MAC_BYTES = 6
_ETHERTYPES = {True: 0x0800, False: 0x86DD}
_SOL_PACKET, _PACKET_QDISC_BYPASS = 263, 20
_CURE = "remove that program, or for Cilium's, set loadBalancer.acceleration to disabled"


@dataclass
class _Link:
    ahead: str = ""
    untested: list[FrontendKey] = field(default_factory=list)
    losses: Counter[FrontendKey] = field(default_factory=Counter)
    # Picks the node that is asked. Only one on the same link can help, so it moves on while nothing arrives.
    helper: int = 0
    silent_batches: int = 0


class Canaries:
    def __init__(
        self,
        plane: DataPlane,
        services: Services,
        network: HostNetwork,
        attachments: Attachments,
        datagrams: Datagrams,
        note_change: Callable[[str], None],
    ) -> None:
        # By the service's key.
        self.errors: dict[str, str] = {}
        self._arrived = plane.maps["canaries"].view(np.dtype(bool))
        self._services = services
        self._network = network
        self._attachments = attachments
        self._datagrams = datagrams
        self._note_change = note_change
        self._links: dict[Uplink, _Link] = {}

    async def run(self) -> None:
        while True:
            await asyncio.sleep(until_next_interval(ROUND_SECONDS))
            # Nothing runs before an XDP program.
            in_tc = {each.interface for each in self._attachments.current if each.mode == "tc"}
            ahead = {each: programs_ahead(each.name) for each in self._network.uplinks if each.name in in_tc}
            self._links = {each: self._links.get(each, _Link()) for each in ahead if ahead[each]}
            for uplink, link in self._links.items():
                link.ahead = " or ".join(ahead[uplink])
                await self._test(uplink, link)
            before, self.errors = self.errors, dict(self._errors())
            for key, _ in before.items() ^ self.errors.items():
                self._note_change(key)

    def interceptions(self) -> Iterator[str]:
        for link in self._links.values():
            if taken := [str(key) for key, losses in sorted(link.losses.items()) if losses >= LOSSES]:
                yield _blame(first_few(taken), link)

    def doubts(self) -> Iterator[str]:
        for uplink, link in self._links.items():
            if link.silent_batches >= LOSSES + len(self._services.nodes.peers):
                yield (
                    f"{link.ahead} runs before ours, and no other node can test whether it takes our "
                    f"packets: put a second node on the link of {uplink.name}, or {_CURE}"
                )

    def send(self, request: bytes) -> None:
        """For another node. Any of our links may be the one that it is on."""
        mac, keys = request[:_MAC_BYTES], _KEY.iter_unpack(request[_MAC_BYTES:])
        packets = [_canary(number, FrontendKey(*key)) for number, key in enumerate(keys)]
        for uplink, packet in itertools.product(self._network.uplinks, packets):
            ethertype = _ETHERTYPES[packet.origin.is_ipv4]
            with contextlib.suppress(OSError):
                self._wire.sendto(packet.as_packet(), (uplink.name, ethertype, 0, 0, mac))

    @functools.cached_property
    def _wire(self) -> socket.socket:
        wire = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        # Past this node's own tc programs.
        wire.setsockopt(_SOL_PACKET, _PACKET_QDISC_BYPASS, 1)
        return wire

    async def _test(self, uplink: Uplink, link: _Link) -> None:
        frontends = self._services.frontends.numbers
        link.losses = Counter({key: losses for key, losses in link.losses.items() if key in frontends})
        link.untested = link.untested or list(frontends)
        for _ in range(BATCHES_PER_ROUND):
            room = C.CANARIES - len(_CONTROLS)
            batch, link.untested = link.untested[-room:], link.untested[:-room]
            if not batch:
                return
            arrived = await self._ask_for(uplink, link, [*batch, *_CONTROLS.values()])
            link.silent_batches = 0 if arrived else link.silent_batches + 1
            link.helper += not arrived
            for key in batch:
                if key in arrived:
                    del link.losses[key]
                elif _CONTROLS[_is_ipv4(key), key.protocol] in arrived:
                    link.losses[key] += 1
                if not arrived or 0 < link.losses[key] < LOSSES:
                    link.untested.append(key)

    async def _ask_for(self, uplink: Uplink, link: _Link, keys: list[FrontendKey]) -> set[FrontendKey]:
        """Returns those that arrived."""
        self._arrived[:] = False
        if peers := list(self._services.nodes.peers.values()):
            request = uplink.mac + b"".join(_KEY.pack(*key) for key in keys)
            self._datagrams.send(peers[link.helper % len(peers)], Topic.CANARIES, request)
        await asyncio.sleep(FLIGHT_SECONDS)
        return set(itertools.compress(keys, self._arrived))

    def _errors(self) -> Iterator[tuple[str, str]]:
        for link in self._links.values():
            for key, losses in sorted(link.losses.items(), reverse=True):
                if losses >= LOSSES and (service := self._services.owner_of(key)):
                    yield service.key, _blame(str(key), link)


def _blame(frontends: str, link: _Link) -> str:
    return f"packets for {frontends} are taken before they reach us, by {link.ahead}: {_CURE}"


def _is_ipv4(key: FrontendKey) -> bool:
    return key.address.startswith(layout.IPV4_PREFIX)


def _canary(number: int, key: FrontendKey) -> Piece:
    """If it is given to a pod, the kernel there discards it: a stray reset, or a wrong checksum."""
    source, ports = layout.pack_address(NOWHERE[not _is_ipv4(key)]), (C.FIRST_CANARY_PORT + number, key.port)
    if key.protocol == socket.IPPROTO_TCP:
        return bare_segment(source, key.address, ports, 0, TCP_RESET)
    right = bare_datagram(source, key.address, ports)
    wrong_checksum = b"\0\2" if right.payload.endswith(b"\0\1") else b"\0\1"
    return replace(right, payload=right.payload[:-2] + wrong_checksum)
