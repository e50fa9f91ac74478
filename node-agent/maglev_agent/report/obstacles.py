"""What lies outside Maglev, and keeps this node from serving some of a service's clients."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator

from maglev.base.addresses import AddressRange, is_ipv6
from maglev.base.waiting import until_next_interval
from maglev.protocol.report import Obstacle
from maglev_agent.bpf import layout
from maglev_agent.handoff.claimer import Claimer
from maglev_agent.host.network import HostNetwork
from maglev_agent.report.firewalld import FirewalldTrials
from maglev_agent.services.registry import Services

TICK_SECONDS = 0.5
# Any number would do that the node does not use yet.
_TABLE = 9471


class Obstacles:
    def __init__(
        self, services: Services, network: HostNetwork, claimer: Claimer, firewalld: FirewalldTrials
    ) -> None:
        # By the service's key, one for each reason.
        self.found: dict[str, tuple[Obstacle, ...]] = {}
        self._services = services
        self._network = network
        self._claimer = claimer
        self._firewalld = firewalld

    async def run(self, note_change: Callable[[str], None]) -> None:
        while True:
            await asyncio.sleep(until_next_interval(TICK_SECONDS))
            # A link may go while it is tried.
            with contextlib.suppress(OSError):
                before, self.found = self.found, await self._find()
                for key, _ in before.items() ^ self.found.items():
                    note_change(key)

    async def _find(self) -> dict[str, tuple[Obstacle, ...]]:
        found: dict[str, dict[str, Obstacle]] = {}
        for target, obstacle in (*(await self._firewalld.find()).items(), *self._one_way_routers()):
            frontend = self._services.targets.frontend_of.get(target)
            if service := frontend and self._services.owner_of(frontend):
                found.setdefault(service.key, {}).setdefault(obstacle.reason, obstacle)
        return {key: tuple(by_reason.values()) for key, by_reason in found.items()}

    def _one_way_routers(self) -> Iterator[tuple[int, Obstacle]]:
        """A client beside the nodes sends to a VIP of another subnet by its router, but is answered directly.

        A router that tracks connections then lets the SYN pass, and drops the rest of the handshake.
        """
        stalled = self._claimer.findings.stalled
        subnets = list(map(AddressRange.parse, self._network.subnets())) if stalled else []
        for target, key in sorted(stalled, key=lambda each: each[1].tobytes()):
            client, vip = layout.unpack_address(key["client"]), layout.unpack_address(key["server"])
            is_beside = any(client in subnet and vip not in subnet for subnet in subnets)
            if is_beside and not self._network.named_by_rules([vip]):
                ip = "ip -6" if is_ipv6(vip) else "ip"
                message = (
                    f"{client} does not finish its handshakes with {vip}. It is in the nodes' subnet, so "
                    "replies bypass its router, which drops such connections if it tracks them: exempt that "
                    "address from the router's tracking, or send its replies through ROUTER with "
                    f"`{ip} rule add from {vip} table {_TABLE} && "
                    f"{ip} route replace default via ROUTER table {_TABLE}` on every node"
                )
                yield target, Obstacle(reason="RepliesBypassRouter", message=message)
