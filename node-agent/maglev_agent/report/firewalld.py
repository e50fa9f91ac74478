"""Finds out whether firewalld rejects what we deliver. It passes kube-proxy's packets, for their DNAT.

Its zones and policies are too many to read, so it is shown a packet for each port of this node's targets.
Our own chains count that packet just before firewalld's, and just after, where they drop it. So no pod
gets it, and a NetworkPolicy that drops it earlier is not taken for firewalld.
"""

import asyncio
import socket
import time
from collections import defaultdict
from collections.abc import Callable
from ipaddress import ip_address, ip_network
from typing import NamedTuple

from maglev.api.options import Protocol
from maglev.base.addresses import is_ipv6
from maglev.protocol.report import Obstacle
from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.dataplane.tables.direct import DirectPaths
from maglev_agent.host import nftables
from maglev_agent.host.firewall import Firewall
from maglev_agent.host.network import HostNetwork
from maglev_agent.host.ruleset import TABLE_NAME, TRIAL_COUNTERS, TRIAL_PORT
from maglev_agent.services.registry import Services
from maglev_agent.slowpath.packets import NOWHERE, TCP_SYN, Piece, bare_datagram, bare_segment
from maglev_agent.slowpath.refeed import frames_of

AGAIN_SECONDS = 5.0
FLIGHT_SECONDS = 0.01
_PASS_TO_PODS = (
    "--zone=trusted --add-source=POD_CIDR",
    "--new-policy=maglev",
    "--policy=maglev --add-ingress-zone=ANY",
    "--policy=maglev --add-egress-zone=trusted",
    "--policy=maglev --set-target=ACCEPT",
)


class _Port(NamedTuple):
    is_ipv6: bool
    protocol: Protocol
    number: int
    is_on_host: bool


class FirewalldTrials:
    def __init__(
        self,
        plane: DataPlane,
        services: Services,
        network: HostNetwork,
        firewall: Firewall,
        rewrite_firewall: Callable[[], None],
    ) -> None:
        self._plane = plane
        self._services = services
        self._network = network
        self._firewall = firewall
        self._rewrite_firewall = rewrite_firewall
        self._found: dict[int, Obstacle] = {}
        self._revision = -1
        self._due = 0.0

    async def find(self) -> dict[int, Obstacle]:
        """By the target's number."""
        revision, firewall = self._services.targets.revision, self._firewall
        if revision == self._revision and time.monotonic() < self._due:
            return self._found
        if (is_there := nftables.count_rules("firewalld") > 0) != firewall.is_beside_firewalld:
            firewall.is_beside_firewalld = is_there
            self._rewrite_firewall()
        elif not is_there or TRIAL_COUNTERS[0] in nftables.counters(TABLE_NAME):
            self._found = await self._try_all() if is_there else {}
            self._revision, self._due = revision, time.monotonic() + AGAIN_SECONDS
        return self._found

    async def _try_all(self) -> dict[int, Obstacle]:
        targets = self._services.targets
        direct = DirectPaths(self._plane, targets)
        ports: dict[_Port, dict[int, str]] = defaultdict(dict)
        for number, frontend in targets.frontend_of.items():
            record = targets.records[number]
            address = layout.unpack_address(record["address"])
            if not direct.is_open(number):
                is_on_host = address in self._services.nodes.own_addresses
                port = _Port(is_ipv6(address), frontend.unpack()[1], int(record["port"]), is_on_host)
                ports[port][number] = address
        rejected = [it for it, at in ports.items() if await self._is_rejected(it, next(iter(at.values())))]
        obstacles = {port: _obstacle(port, rejected) for port in rejected}
        return {number: obstacles[port] for port in rejected for number in ports[port]}

    async def _is_rejected(self, port: _Port, address: str) -> bool:
        """On any link, since each may be in another zone."""
        before = nftables.counters(TABLE_NAME)
        subnets = {link.name: link.subnets for link in self._network.client_links if not link.down}
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK) as wire:
            wire.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, C.INJECT_MARK)
            wire.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, C.TRIAL_MARK)
            for uplink in self._network.uplinks:
                if uplink.routed_name in subnets and not uplink.is_guest:
                    packet = _first_packet(self._client_in(subnets[uplink.routed_name], port), address, port)
                    (frame,) = frames_of(self._plane, packet, uplink.mac)
                    wire.sendto(frame, (uplink.name, int.from_bytes(frame[12:14])))
        await asyncio.sleep(FLIGHT_SECONDS)
        after = nftables.counters(TABLE_NAME)
        shown, passed = (after.get(name, 0) - before.get(name, 0) for name in TRIAL_COUNTERS)
        return passed < shown

    def _client_in(self, subnets: tuple[str, ...], port: _Port) -> str:
        """A neighbour, most likely the router, since firewalld may admit the local network alone."""
        own = set(map(ip_address, self._services.nodes.own_addresses))
        hosts = (
            host for text in subnets if is_ipv6(text) == port.is_ipv6 for host in ip_network(text).hosts()
        )
        return str(next((host for host in hosts if host not in own), NOWHERE[port.is_ipv6]))


def _first_packet(client: str, address: str, port: _Port) -> Piece:
    source, destination = layout.pack_address(client), layout.pack_address(address)
    if port.protocol is Protocol.TCP:
        return bare_segment(source, destination, (TRIAL_PORT, port.number), 0, TCP_SYN)
    return bare_datagram(source, destination, (TRIAL_PORT, port.number))


def _obstacle(port: _Port, rejected: list[_Port]) -> Obstacle:
    if port.is_on_host:
        protocols = {it.protocol.lower() for it in rejected if it.is_on_host and it.number == port.number}
        whom = "a pod on the host's network"
        changes = [" ".join(f"--add-port={port.number}/{protocol}" for protocol in sorted(protocols))]
    else:
        whom, changes = "pods, whose range is POD_CIDR", list(_PASS_TO_PODS)
    commands = " && ".join(
        [*(f"firewall-cmd --permanent {each}" for each in changes), "firewall-cmd --reload"]
    )
    message = f"firewalld rejects clients' packets to {whom}: run `{commands}`"
    return Obstacle(reason="FirewalldRejects", message=message, stops_service=True)
