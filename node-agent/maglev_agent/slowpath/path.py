"""The slow path of a running agent.

It gets the fragments that the data plane cannot balance (bpf/ingress/fragments.h), which may reach different
nodes in any order. Unless all of a datagram's come to this node, each goes to one that is chosen by its
addresses, whose agent puts the datagram together and balances it.
"""

import asyncio
import contextlib
import socket
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import xxhash

from maglev_agent.bpf.layout import C, Records
from maglev_agent.dataplane.nodes import Nodes, Peer
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.dataplane.tables.shares import share_of
from maglev_agent.desired.wanted import Uplink
from maglev_agent.health.datagrams import Datagrams, Topic
from maglev_agent.slowpath.backlog import Backlog
from maglev_agent.slowpath.inbox import Inbox
from maglev_agent.slowpath.outbox import Outbox
from maglev_agent.slowpath.packets import Origin, Piece, refusal_of
from maglev_agent.slowpath.reassembly import Reassembly
from maglev_agent.slowpath.refeed import XDP_PASS, frames_of, record_of, refeed

# So that a signed piece fits the smallest IPv6 link.
_RELAYED_BYTES = 1120
# The time that a datagram gets to pass in the kernel, or to reach this agent whole.
_PASSING_SECONDS = 0.02
_OTHER_ID = 0x8000


class SlowPath:
    def __init__(
        self,
        name: str,
        plane: DataPlane,
        nodes: Nodes,
        datagrams: Datagrams,
        uplinks: Callable[[], tuple[Uplink, ...]],
    ) -> None:
        self._name = name
        self._plane = plane
        self._nodes = nodes
        self._datagrams = datagrams
        self._uplinks = uplinks
        self._events: Counter[str] = Counter()
        self.outbox = Outbox(self._events)
        self._backlog = Backlog(self._events)
        self._reassembly = Reassembly(self._events)
        # For those that are balanced already, and have no room in the kernel (bpf/holder/fragments.h).
        self._held = Reassembly(self._events)
        self._collected: dict[Origin, list[Piece]] = {}
        self._known_peers: dict[str, Peer] | None = None
        self._members: list[Peer | None] = []
        self._seeds = self._numbers = np.empty(0, np.uint64)

    @property
    def events(self) -> Counter[str]:
        """What has become of the packets so far."""
        self._reassembly.expire()
        self._held.expire()
        return self._events

    def take_relayed(self, body: bytes) -> None:
        piece = Piece.unpack(body)
        self._queue(piece.origin.destination, len(body), partial(self._gather, piece))

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        with contextlib.closing(Inbox(self._plane)) as inbox:
            loop.add_reader(inbox.fileno(), inbox.drain, self._take)
            try:
                await self._backlog.run()
            finally:
                loop.remove_reader(inbox.fileno())

    def _take(self, packet: Records, data: bytes) -> None:
        self._queue(packet["flow"]["server"].tobytes(), len(data), partial(self._handle, packet, data))

    def _queue(self, destination: bytes, size: int, job: Callable[[int], None]) -> None:
        # The programs would pass a datagram for any other address on to the kernel.
        if (share := share_of(self._plane, destination)) is None:
            self._events["not_ours"] += 1
        else:
            self._backlog.add(share, size, partial(job, share))

    def _handle(self, packet: Records, data: bytes, share: int) -> None:
        if packet["outcome"] == C.AGENT_RESET:
            self.outbox.reset(packet["flow"], int(packet["acknowledgement"]))
        elif packet["outcome"] == C.AGENT_NO_BACKEND:
            self.outbox.route(refusal_of(packet, data))
        elif packet["outcome"] == C.AGENT_FRAGMENT:
            self._collect(Piece.read(data), share)
        elif datagram := self._held.add(Piece.read(data), share):
            for uplink in self._uplinks()[:1]:
                for frame in frames_of(self._plane, datagram, uplink.mac):
                    self.outbox.deliver(uplink.name, frame)

    def _collect(self, piece: Piece, share: int) -> None:
        if piece.origin not in self._collected:
            asyncio.get_running_loop().call_later(_PASSING_SECONDS, self._stop_collecting, piece.origin)
        pieces = self._collected.setdefault(piece.origin, [])
        pieces.append(piece)
        has_passed = self._has_passed(piece.origin)
        if has_passed or (has_passed is None and _are_whole(pieces)):
            self._pass_on(pieces, share)
            pieces.clear()

    def _stop_collecting(self, origin: Origin) -> None:
        if pieces := self._collected.pop(origin):
            size = sum(len(piece.payload) for piece in pieces)
            self._queue(origin.destination, size, partial(self._pass_on, pieces))

    def _has_passed(self, origin: Origin) -> bool | None:
        """Whether the kernel has sent on all of a datagram. None if it is not trying to."""
        record = record_of(self._plane, origin)
        return None if record is None or record["way"] != C.WAY_COPIED else bool(record["next"] == C.ALL_CAME)

    def _pass_on(self, pieces: list[Piece], share: int) -> None:
        if self._has_passed(pieces[0].origin):
            return
        peer = None if _are_whole(pieces) else self._meeting_node(pieces[0].origin)
        if peer:
            self._events["relayed"] += len(pieces)
        # Cut even if it stays, so that a duplicate that came by another node is seen as one.
        for part in (part for piece in pieces for part in piece.split(_RELAYED_BYTES)):
            if peer is None:
                self._gather(part, share)
            elif not self._datagrams.send(peer, Topic.FRAGMENT, part.pack()):
                self._events["unsent"] += 1

    def _meeting_node(self, origin: Origin) -> Peer | None:
        """Rendezvous hashing over the nodes that are up. None stands for this node."""
        if self._known_peers is not self._nodes.peers:
            self._known_peers = peers = self._nodes.peers
            self._members = [None, *peers.values()]
            self._seeds = np.array(
                [xxhash.xxh3_64_intdigest(name.encode()) for name in (self._name, *peers)], np.uint64
            )
            self._numbers = np.array([C.THIS_NODE, *(peer.number for peer in peers.values())])
        mixed = self._seeds ^ np.uint64(xxhash.xxh3_64_intdigest(origin.source + origin.destination))
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        scores = (mixed ^ mixed >> np.uint64(32)) * np.uint64(0xBF58476D1CE4E5B9)
        scores[self._nodes.records["down"][self._numbers] != C.LIVENESS_UP] = 0
        return self._members[int(scores.argmax())]

    def _gather(self, piece: Piece, share: int) -> None:
        if datagram := self._reassembly.add(piece, share):
            # The pod may have some of its fragments already, and would drop it for those that overlap.
            origin = datagram.origin._replace(id=datagram.origin.id ^ _OTHER_ID)
            self._balance(replace(datagram, origin=origin).without_extension_headers())

    def _balance(self, datagram: Piece) -> None:
        if not (uplinks := self._uplinks()):
            self._events["unsent"] += 1
        elif not self._feed_in(datagram, uplinks[0]):
            self._events["unserved"] += 1

    def _feed_in(self, datagram: Piece, uplink: Uplink) -> bool:
        """Returns False if the programs did not take it. They count the pieces that they drop."""
        action = None
        for action, frame, _ in refeed(self._plane, datagram, uplink.mac):
            if action == XDP_PASS:
                self.outbox.deliver(uplink.name, frame)
            elif action > XDP_PASS and (interface := self._interface_of(frame)):
                self.outbox.transmit(interface, frame)
            elif action > XDP_PASS:
                self._events["unsent"] += 1
        return action is not None

    def _interface_of(self, frame: bytes) -> str | None:
        """A test run does not tell where it would redirect to, but the frame has its next hop's MACs."""
        nodes = self._nodes.records
        macs = nodes["destination_mac"].view("S6") == frame[:6]
        hops = nodes[macs & (nodes["flags"] & C.NODE_ROUTABLE != 0)]
        for index, source in hops[["interface", "source_mac"]].tolist():
            if source == frame[6:12]:
                with contextlib.suppress(OSError):
                    return socket.if_indextoname(index)
        return None


def _are_whole(pieces: list[Piece]) -> bool:
    size = sum({piece.offset: len(piece.payload) for piece in pieces}.values())
    return any(not piece.more and piece.offset + len(piece.payload) == size for piece in pieces)
