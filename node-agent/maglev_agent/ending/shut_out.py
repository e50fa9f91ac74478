"""Ends the flows of clients that a service no longer admits, which would otherwise hang."""

import asyncio
from ipaddress import ip_network

import numpy as np

from maglev.base.addresses import is_ipv6
from maglev.base.spans import merged
from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C, Records
from maglev_agent.ending.ender import Ender
from maglev_agent.services.registry import Services

# Other nodes may get the new list a moment later, and admit a few more connections until then.
SECOND_LOOK_SECONDS = 3.0


class ShutOutClients:
    def __init__(self, services: Services, ender: Ender) -> None:
        self._services = services
        self._ender = ender
        # Of the services that have any.
        self._ranges: dict[str, tuple[str, ...]] = {}
        self._edited: set[str] = set()
        self._due = asyncio.Event()

    def note_change(self, key: str) -> None:
        before, service = self._ranges.pop(key, ()), self._services.get(key)
        if service and service.programmed and (ranges := service.programmed.published.spec.source_ranges):
            self._ranges[key] = ranges
            if ranges != before:
                self._look_at(key)
                asyncio.get_running_loop().call_later(SECOND_LOOK_SECONDS, self._look_at, key)

    def _look_at(self, key: str) -> None:
        self._edited.add(key)
        self._due.set()

    async def run(self) -> None:
        while True:
            await self._due.wait()
            self._due.clear()
            edited, self._edited = self._edited, set()
            await self._end_flows(edited & self._ranges.keys())

    async def _end_flows(self, keys: set[str]) -> None:
        targets = self._services.targets
        # Each list's place, by whether it is for IPv6, and for each target the place of its list.
        lists: dict[tuple[tuple[str, ...], bool], int] = {}
        places, serials = np.full(C.TARGETS, -1), targets.records["serial"].copy()
        for service in filter(None, map(self._services.get, keys)):
            for frontend in service.frontends & targets.by_frontend.keys():
                listed = self._ranges[service.key], is_ipv6(frontend.unpack()[0])
                places[list(targets.by_frontend[frontend].values())] = lists.setdefault(listed, len(lists))
        by_place = list(lists)

        def are_shut_out(keys: Records, flows: Records) -> Records:
            own = np.where(serials[flows["target"]] == flows["target_serial"], places[flows["target"]], -1)
            clients, result = np.frombuffer(keys["client"].tobytes(), "S16"), np.zeros(len(keys), bool)
            for place in np.unique(own[own >= 0]).tolist():
                result[own == place] = ~_are_within(clients[own == place], *by_place[place])
            return result

        if lists:
            await self._ender.end(are_shut_out)


def _are_within(clients: Records, ranges: tuple[str, ...], of_ipv6: bool) -> Records:
    """`clients` are 16 bytes each, which sort as the addresses do."""
    networks = (ip_network(text, strict=False) for text in ranges if is_ipv6(text) == of_ipv6)
    spans = merged((_number_of(each[0]), _number_of(each[-1])) for each in networks)
    firsts, lasts = (np.array([span[end].to_bytes(16) for span in spans], "S16") for end in (0, 1))
    within: Records = np.searchsorted(firsts, clients, "right") > np.searchsorted(lasts, clients, "left")
    return within


def _number_of(address: object) -> int:
    return int.from_bytes(layout.pack_address(str(address)))
