"""Sends real packets through the tunnel to other nodes, and finds the largest that comes back."""

import asyncio
import itertools
import time

import numpy as np

from maglev.protocol.inspection import Path
from maglev_agent.dataplane.nodes import SPARE_NODE, Nodes, Peer, ip_header_bytes
from maglev_agent.health.probe_sender import PROBE_BYTES, ProbeSender

PEERS_AT_ONCE = 256
RESEND_SECONDS = 0.1
# A verdict gets more tries than a step in the search for the largest size.
VERDICT_TRIES, SEARCH_TRIES = 10, 3
CONNECT_SECONDS = 2.5
_GRE_BYTES, _UDP_BYTES = 12, 8


class PathProber:
    def __init__(self, sender: ProbeSender, nodes: Nodes, agent_port: int) -> None:
        self._sender = sender
        self._nodes = nodes
        self._agent_port = agent_port
        self._stamps = itertools.count(time.monotonic_ns())
        self._at_once = asyncio.Semaphore(PEERS_AT_ONCE)
        self._mailboxes: set[int] = set()

    async def examine_all(self) -> tuple[Path, ...]:
        """Also tries each agent's port."""

        async def examine(peer: Peer) -> Path:
            path, is_open = await asyncio.gather(self.measure(peer), self._accepts(peer))
            return path.model_copy(update={"agent_port_open": is_open})

        return tuple(await asyncio.gather(*map(examine, self._nodes.peers.values())))

    async def measure(self, peer: Peer) -> Path:
        async with self._at_once:
            # Answers are written to unused node records, so that they never count as signs of life.
            unused = np.flatnonzero(self._nodes.records["flags"][: SPARE_NODE + 1] == 0)[-PEERS_AT_ONCE:]
            mailbox = max(set(unused.tolist()) - self._mailboxes, default=SPARE_NODE)
            self._mailboxes.add(mailbox)
            try:
                return await self._measure(peer, mailbox)
            finally:
                self._mailboxes.discard(mailbox)

    async def _measure(self, peer: Peer, mailbox: int) -> Path:
        mtu = self._nodes.link_mtu(peer)
        if mtu is None:
            return Path(node=peer.name, address=peer.address)
        gre = await self._returns(peer, mailbox, 0, VERDICT_TRIES, in_udp=False)
        in_udp = await self._returns(peer, mailbox, 0, VERDICT_TRIES, in_udp=True)
        return Path(
            node=peer.name,
            address=peer.address,
            mtu=mtu,
            gre=gre,
            gre_in_udp=in_udp,
            largest=await self._largest(peer, mailbox, mtu, in_udp=in_udp) if gre or in_udp else None,
        )

    async def _largest(self, peer: Peer, mailbox: int, mtu: int, *, in_udp: bool) -> int:
        if await self._returns(peer, mailbox, mtu, VERDICT_TRIES, in_udp=in_udp):
            return mtu
        fits, too_big = 0, mtu
        while too_big - fits > 1:
            size = (fits + too_big) // 2
            if await self._returns(peer, mailbox, size, SEARCH_TRIES, in_udp=in_udp):
                fits = size
            else:
                too_big = size
        return fits

    async def _returns(self, peer: Peer, mailbox: int, size: int, tries: int, *, in_udp: bool) -> bool:
        """`size` counts from the outer IP header."""
        headers = ip_header_bytes(peer.address) + _UDP_BYTES * in_udp + _GRE_BYTES
        padding, stamp = max(size - headers - PROBE_BYTES, 0), next(self._stamps)
        for _ in range(tries):
            self._sender.send(peer.address, mailbox, stamp, in_udp=in_udp, padding=padding)
            for _ in range(4):
                await asyncio.sleep(RESEND_SECONDS / 4)
                if self._nodes.records["answered"][mailbox] == stamp:
                    return True
        return False

    async def _accepts(self, peer: Peer) -> bool:
        try:
            async with self._at_once, asyncio.timeout(CONNECT_SECONDS):
                _, writer = await asyncio.open_connection(peer.address, self._agent_port)
        except OSError:
            return False
        writer.close()
        return True
