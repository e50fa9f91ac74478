"""Tries what a client would meet: gives the node a SYN for one of its own pods, and watches for the reply."""

import asyncio
import contextlib
import itertools
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from ipaddress import ip_address

from pyroute2 import AsyncIPRoute

from maglev.api.backendset import BackendState
from maglev.api.options import Protocol
from maglev.base.addresses import AddressRange, is_ipv6
from maglev.protocol.inspection import Trial
from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C
from maglev_agent.dataplane.tables.direct import DirectPaths
from maglev_agent.dataplane.tables.frontends import FrontendKey
from maglev_agent.desired.wanted import Uplink
from maglev_agent.host.netlink import Netlink
from maglev_agent.inspection.inspected import Inspected
from maglev_agent.inspection.tap import Tap, tapping
from maglev_agent.slowpath.packets import NOWHERE, TCP_RESET, TCP_SYN, bare_segment
from maglev_agent.slowpath.refeed import XDP_PASS, refeed

# A NetworkPolicy may keep the client from one service's pods, so several are tried.
MOST_SERVICES = 3
# Only some source ports hash to a pod of this node.
MOST_PORTS, MOST_STARTS = 20_000, 32
FIRST_PORT = 1024
REPLY_SECONDS = 0.5


@dataclass(frozen=True, slots=True)
class _Candidate:
    service: str
    frontend: FrontendKey
    # The node's own backends, by id.
    names: dict[int, str]


async def try_path(node: Inspected, uplinks: Sequence[Uplink]) -> tuple[Trial, ...]:
    """For each family, a trial that has passed, or else the first."""
    trials = []
    for nowhere in NOWHERE.values():
        async with AsyncIPRoute() as connection:
            route = await Netlink(connection).route(nowhere)
        if route is None or not uplinks:
            continue
        # The gateway stands in for a client, so that the reply goes no further than that.
        gateway = ip_address(route.via.address)
        is_usable = not gateway.is_link_local and gateway.version == ip_address(nowhere).version
        client = str(gateway) if is_usable else nowhere
        uplink = next((each for each in uplinks if each.index == route.via.link), uplinks[0])
        results: list[Trial] = []
        for candidate in itertools.islice(_candidates(node, client), MOST_SERVICES):
            if all(each.failed for each in results) and (
                trial := await _try(node, candidate, client, uplink)
            ):
                results.append(trial)
        trials += sorted(results, key=lambda each: bool(each.failed))[:1]
    return tuple(trials)


def _candidates(node: Inspected, client: str) -> Iterator[_Candidate]:
    for service, programmed in node.services.programmed():
        ranges = programmed.published.spec.source_ranges
        if ranges and not any(client in AddressRange.parse(each) for each in ranges):
            continue
        # Nothing says which ports of a range a pod listens on.
        for frontend in sorted(service.frontends - node.services.frontends.end_ports.keys()):
            vip, protocol, _ = frontend.unpack()
            backends = (each.backend for each in programmed.targets if each.frontend == frontend)
            names = {
                each.id: each.pod or each.addresses[0]
                for each in backends
                if each.state is BackendState.ACTIVE
            }
            if names and protocol is Protocol.TCP and is_ipv6(vip) == is_ipv6(client):
                yield _Candidate(service.key, frontend, names)
                break


async def _try(node: Inspected, candidate: _Candidate, client: str, uplink: Uplink) -> Trial | None:
    """None if no flow could be started on this node, as while a change of its tables is under way."""
    frontend, source, sequence = candidate.frontend, layout.pack_address(client), secrets.randbits(31)
    flow = layout.record(
        layout.FLOW_KEY,
        client=source,
        server=frontend.address,
        server_port=frontend.port,
        protocol=frontend.protocol,
    )

    def admitted(flags: int) -> bytes | None:
        ports = int(flow["client_port"]), frontend.port
        segment = bare_segment(source, frontend.address, ports, sequence + (flags == TCP_RESET), flags)
        runs = list(refeed(node.plane, segment, uplink.mac))
        return next((run.frame for run in runs if run.action == XDP_PASS), None)

    starts, offset = 0, secrets.randbelow(MOST_PORTS)
    for port in range(FIRST_PORT + offset, FIRST_PORT + offset + MOST_PORTS):
        flow["client_port"] = port
        found = node.plane.explain(flow)
        if found["owner"]["node"] == C.THIS_NODE and not (found["is_held"] or found["is_claimed"]):
            if syn := admitted(TCP_SYN):
                break
            if (starts := starts + 1) == MOST_STARTS:
                return None
        if port % 256 == 0:
            await asyncio.sleep(0)
    else:
        return None

    target = int(node.plane.explain(flow)["held"]["target"])
    backend = int(node.services.targets.records["key"]["backend"][target])
    name, vip = candidate.names.get(backend, f"#{backend}"), layout.unpack_address(frontend.address)
    with tapping(client) as tap:
        node.outbox.deliver(uplink.name, syn)
        trial = Trial(service=candidate.service, backend=name, vip=vip, client=client)
        is_direct = DirectPaths(node.plane, node.services.targets).is_open(target)
        trial = await _watch(tap, trial, port, is_direct=is_direct)
    if reset := admitted(TCP_RESET):
        node.outbox.deliver(uplink.name, reset)
    return trial


async def _watch(tap: Tap, trial: Trial, port: int, *, is_direct: bool) -> Trial:
    # A SYN that goes straight into the pod leaves by no link, and meets nothing that could drop it.
    client, seen = layout.pack_address(trial.client), {"failed": "pod" if is_direct else "delivery"}
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(REPLY_SECONDS):
            while seen.get("source") != trial.vip:
                packet, link = await tap.next_packet()
                source_port, destination_port = (int.from_bytes(packet.payload[at : at + 2]) for at in (0, 2))
                if (packet.origin.destination, destination_port) == (client, port):
                    seen["failed"] = "reply"
                    if link:
                        seen |= {"link": link, "source": layout.unpack_address(packet.origin.source)}
                elif (
                    link
                    and (packet.origin.source, source_port) == (client, port)
                    and seen["failed"] == "delivery"
                ):
                    seen["failed"] = "pod"
            del seen["failed"]
    return trial.model_copy(update=seen)
