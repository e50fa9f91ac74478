"""What lies outside Maglev, and keeps this node from serving some of a service's clients."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator

from maglev.api.options import Forwarding
from maglev.base.addresses import AddressRange, is_ipv6
from maglev.base.waiting import until_next_interval
from maglev.protocol.report import Obstacle
from maglev_agent.bpf import layout
from maglev_agent.handoff.claimer import Claimer
from maglev_agent.host.network import HostNetwork
from maglev_agent.reconcile.exits import ExitRoutes
from maglev_agent.report.firewalld import FirewalldTrials
from maglev_agent.services.registry import Services

TICK_SECONDS = 0.5
# Any number would do that the node does not use yet.
_TABLE = 9471


class Obstacles:
    def __init__(
        self,
        services: Services,
        network: HostNetwork,
        claimer: Claimer,
        firewalld: FirewalldTrials,
        exits: ExitRoutes,
    ) -> None:
        # By the service's key, one for each reason.
        self.found: dict[str, tuple[Obstacle, ...]] = {}
        self._services = services
        self._network = network
        self._claimer = claimer
        self._firewalld = firewalld
        self._exits = exits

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
        for target, obstacle in (
            *(await self._firewalld.find()).items(),
            *self._one_way_routers(),
            *self._stranded(),
        ):
            frontend = self._services.targets.frontend_of.get(target)
            if service := frontend and self._services.owner_of(frontend):
                found.setdefault(service.key, {}).setdefault(obstacle.reason, obstacle)
        return {key: tuple(by_reason.values()) for key, by_reason in found.items()}

    def _stranded(self) -> Iterator[tuple[int, Obstacle]]:
        vips, targets = (
            self._exits.stranded - self._network.named_by_rules(self._exits.stranded),
            self._services.targets,
        )
        for target in targets.local if vips else ():
            frontend = targets.frontend_of[target]
            vip, service = frontend.unpack()[0], self._services.owner_of(frontend)
            spec = service and service.programmed and service.programmed.published.spec
            if vip in vips and spec and spec.forwarding is not Forwarding.NAT:
                message = (
                    f"pods' replies may not reach the clients of {vip}, since their node has no working link "
                    "to those, nor to a node that has one: give it such a link, set `forwarding: NAT`, or "
                    "add a routing rule for replies from that address"
                )
                yield target, Obstacle(reason="NoWayToClients", message=message)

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
