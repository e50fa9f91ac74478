"""Keeps measuring the way to each other node, and fits the tunnel to it: its size, and its transport."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from maglev.api.options import Forwarding
from maglev.base.listing import first_few
from maglev.base.waiting import until_next_interval
from maglev.protocol.inspection import Path
from maglev_agent.dataplane.nodes import Nodes, Peer
from maglev_agent.health.paths import PEERS_AT_ONCE, PathProber

log = logging.getLogger(__name__)

ROUND_SECONDS = 1.0
PEERS_PER_ROUND = 8
AGAIN_SECONDS = 10.0
# Less is taken for loss, since no network is so narrow.
SMALLEST_MTU = 576
_MOST_NAMED = 3


class _Measurement(NamedTuple):
    path: Path
    at: float


class PathSurvey:
    def __init__(self, nodes: Nodes, prober: PathProber, modes: Callable[[], set[Forwarding]]) -> None:
        self._nodes = nodes
        self._prober = prober
        self._modes = modes
        self._surveys: dict[str, _Measurement] = {}

    async def run(self, is_attached: Callable[[], bool]) -> None:
        while True:
            await asyncio.sleep(until_next_interval(ROUND_SECONDS))
            if is_attached():
                await asyncio.gather(*map(self._survey, self._pick()))

    def warnings(self) -> Iterator[str]:
        paths = [survey.path for _, survey in sorted(self._surveys.items())]
        if narrow := [path for path in paths if _is_narrow(path)]:
            size = min(path.largest or 0 for path in narrow)
            yield (
                f"the way to {_names(narrow)} has an MTU of {size}, less than the link's, so the tunnel is "
                f"kept to that: give every switch and node the same MTU, or set agent.tunnelMTU to {size}"
            )
        no_udp = [path for path in paths if path.gre and not path.gre_in_udp]
        if Forwarding.GRE_IN_UDP in self._modes() and no_udp:
            yield f"GRE in UDP does not reach {_names(no_udp)}: allow UDP port 4754 between the nodes"

    def _pick(self) -> list[Peer]:
        peers = self._nodes.peers
        self._surveys = {name: survey for name, survey in self._surveys.items() if name in peers}

        def due(peer: Peer) -> float:
            last = self._surveys.get(peer.name)
            if last is None or last.path.mtu != self._nodes.link_mtu(peer):
                return 0.0
            return last.at + (AGAIN_SECONDS if last.path.largest else 0.0)

        # Until its first measurement, the tunnel to a node may be of a kind that does not reach it.
        if unmeasured := [peer for peer in peers.values() if peer.name not in self._surveys]:
            return unmeasured[:PEERS_AT_ONCE]
        now = time.monotonic()
        return [peer for peer in sorted(peers.values(), key=due)[:PEERS_PER_ROUND] if due(peer) <= now]

    async def _survey(self, peer: Peer) -> None:
        path = await self._prober.measure(peer)
        last = self._surveys.get(peer.name)
        is_flawed = path.largest is not None and (_is_narrow(path) or path.gre != path.gre_in_udp)
        # Loss, or a node that is just starting, looks like a flaw, but not like the same one twice.
        if is_flawed and (last is None or path != last.path) and path != await self._prober.measure(peer):
            path = Path(node=peer.name, address=peer.address, mtu=path.mtu)
        self._surveys[peer.name] = _Measurement(path, time.monotonic())
        if (
            path.largest
            and self._nodes.peers.get(peer.name) == peer
            and path.mtu == self._nodes.link_mtu(peer)
        ):
            mtu = path.largest if _is_narrow(path) else None
            self._nodes.fit_to_path(peer, mtu, carries_gre=path.gre, carries_udp=path.gre_in_udp)


def _is_narrow(path: Path) -> bool:
    return SMALLEST_MTU <= (path.largest or 0) < (path.mtu or 0)


def _names(paths: list[Path]) -> str:
    return first_few([path.node for path in paths], _MOST_NAMED)
