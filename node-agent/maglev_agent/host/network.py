"""Finds the uplinks and the next hop to each destination, and keeps both current."""

import asyncio
import socket
import time
from collections.abc import Callable, Iterable, Mapping
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

from pyroute2 import AsyncIPRoute

from maglev.addresses import is_ipv6
from maglev.waiting import until_beat, wait_at_most
from maglev_agent.host import sysctls
from maglev_agent.host.events import Events, EventsLostError, Subject
from maglev_agent.host.neighbours import Neighbours
from maglev_agent.host.netlink import NUD_FAILED, Address, Link, Message, NeighbourEntry, Netlink, Route
from maglev_agent.host.uplinks import uplink_for
from maglev_agent.wanted import NextHop, Uplink

ROUND_SECONDS = 1.0
# For what the kernel changes with no event that we follow, such as nexthop objects.
RESURVEY_SECONDS = 300.0
# One change comes as a burst of events.
GATHER_SECONDS = 0.01


class HostNetwork:
    def __init__(self, interfaces: tuple[str, ...]) -> None:
        self.uplinks: tuple[Uplink, ...] = ()
        self.next_hops: Mapping[str, NextHop] = {}
        # Whether the two answer the last `want`. Until they do, an absence means nothing.
        self.settled = False

        self._configured = interfaces
        self._own_addresses: frozenset[str] = frozenset()
        self._destinations: dict[str, IPv4Address | IPv6Address] = {}

        self._links: dict[int, Link] = {}
        self._addresses: set[Address] = set()
        self._default_links: dict[int, set[int]] = {socket.AF_INET: set(), socket.AF_INET6: set()}
        self._routes: dict[str, Route | None] = {}
        self._neighbours = Neighbours()
        # Links that hold an own address or a route of ours. Events of others, such as pods', are ignored.
        self._used_links: set[int] = set()

        self._wake = asyncio.Event()
        self._survey_due = 0.0
        self._outdated = True

    def want(self, own_addresses: Iterable[str], destinations: Iterable[str]) -> None:
        own_addresses, destinations = frozenset(own_addresses), set(destinations)
        if own_addresses == self._own_addresses and destinations == self._destinations.keys():
            return
        if own_addresses != self._own_addresses:
            self._survey_due = 0.0
        self._own_addresses = own_addresses
        self._destinations = {text: self._destinations.get(text) or ip_address(text) for text in destinations}
        self.settled = False
        self._outdated = True
        self._wake.set()

    def problems(self) -> list[str]:
        """Host settings that stop forwarding, each with its cure."""
        found = {uplink.routed_name for uplink in self.uplinks}
        problems = [
            f"there is no Ethernet interface named {name}: correct the agent's `interfaces` setting"
            for name in self._configured
            if self.settled and name not in found
        ]
        if self.settled and not found and not self._configured:
            problems.append(
                "no Ethernet interface holds this node's address or a default route: "
                "name the uplinks in the agent's `interfaces` setting"
            )
        problems += sysctls.find_problems(
            self.uplinks,
            ipv4=any(not is_ipv6(address) for address in self._own_addresses),
            ipv6=any(is_ipv6(address) for address in self._own_addresses),
            default_route_links={
                link.name
                for link in self._links.values()
                if link.index in self._default_links[socket.AF_INET]
            },
        )
        return problems

    async def run(self, on_change: Callable[[], None]) -> None:
        """Follows the kernel for ever. Calls `on_change` when a public attribute has changed."""
        events = Events()
        with events.socket:
            async with AsyncIPRoute() as connection:
                netlink = Netlink(connection)
                refresh_due = 0.0
                while True:
                    self._wake.clear()
                    self._note_events(events)
                    if self._outdated or time.monotonic() >= self._survey_due:
                        await self._look_up(netlink)
                        if self._publish():
                            on_change()
                    elif time.monotonic() >= refresh_due:
                        await self._neighbours.refresh(netlink)
                        refresh_due = time.monotonic() + until_beat(ROUND_SECONDS)
                    await self._wait(events)

    async def _wait(self, events: Events) -> None:
        loop = asyncio.get_running_loop()
        loop.add_reader(events.socket, self._wake.set)
        try:
            await wait_at_most(self._wake, until_beat(ROUND_SECONDS))
        finally:
            loop.remove_reader(events.socket)
        if self._wake.is_set() and not self._outdated:
            await asyncio.sleep(GATHER_SECONDS)

    def _note_events(self, events: Events) -> None:
        try:
            waiting = events.drain()
        except EventsLostError:
            self._survey_due = 0.0
            return
        for event in waiting:
            if event.subject is Subject.NEIGHBOUR:
                self._note_neighbour(event.message, event.removed)
            elif event.subject is Subject.ROUTE and event.message["dst_len"] > 0:
                self._note_route(event.message)
            elif self._needs_survey(*event):
                self._survey_due = 0.0

    def _needs_survey(self, subject: Subject, removed: bool, message: Message) -> bool:
        # A bridge tells of its ports in link messages of another family.
        if subject is Subject.LINK and message["family"] == socket.AF_UNSPEC:
            link = Link.decode(message)
            known = self._links.get(link.index)
            related = {link.index, link.vlan_parent, link.master, known and known.master}
            matters = link.name in self._configured or not related.isdisjoint(self._used_links)
            return matters and (removed or link != known)
        if subject is Subject.ADDRESS:
            address = Address.decode(message)
            matters = address.link in self._used_links or address.address in self._own_addresses
            return matters and (removed or address not in self._addresses)
        if subject is Subject.RULE:
            # Some CNIs add a rule for each pod's address.
            return not message["src_len"] and not message["dst_len"]
        return subject is Subject.ROUTE

    def _note_route(self, message: Message) -> None:
        if message["family"] not in self._default_links:
            return
        prefix = ip_network((message.get_attr("RTA_DST"), message["dst_len"]), strict=False)
        self._forget_routes([text for text, address in self._destinations.items() if address in prefix])

    def _note_neighbour(self, message: Message, removed: bool) -> None:
        if message["ifindex"] not in self._used_links or message["family"] not in self._default_links:
            return
        entry = NeighbourEntry.decode(message)
        if entry.neighbour not in self._neighbours:
            return
        self._outdated |= self._neighbours.learn(entry._replace(state=0, mac=None) if removed else entry)
        if entry.state & NUD_FAILED and not removed and entry.neighbour.address not in self._destinations:
            # The kernel may now prefer another of several gateways.
            via_gateway = (text for text, way in self._routes.items() if way and way.via == entry.neighbour)
            self._forget_routes(list(via_gateway))

    def _forget_routes(self, destinations: list[str]) -> None:
        for destination in destinations:
            self._routes.pop(destination, None)
            self._outdated = True

    async def _look_up(self, netlink: Netlink) -> None:
        self._outdated = False
        survey = time.monotonic() >= self._survey_due
        if survey:
            self._survey_due = time.monotonic() + RESURVEY_SECONDS
            self._routes = {}
            self._addresses = await netlink.addresses()
            for family in self._default_links:
                self._default_links[family] = await netlink.default_route_links(family)
        self._routes = {
            destination: self._routes.get(destination) or await netlink.route(destination)
            for destination in self._destinations
        }
        routes = [route for route in self._routes.values() if route]
        used = {held.link for held in self._addresses if held.address in self._own_addresses}
        used = used.union(*self._default_links.values(), *(route.links for route in routes))
        if survey or not used <= self._used_links:
            self._links = await netlink.links()
        self._used_links = used | {
            link.index for link in self._links.values() if link.name in self._configured
        }
        on_ethernet = {
            route.via for route in routes if (link := self._links.get(route.via.link)) and link.mac
        }
        await self._neighbours.follow(netlink, on_ethernet, reread=survey)

    def _publish(self) -> bool:
        """Returns whether anything changed."""
        before = (self.uplinks, self.next_hops, self.settled)
        links = self._links.values()
        devices = {link.index: uplink_for(link, links) for link in links if link.index in self._used_links}
        self.uplinks = tuple(
            device
            for device in devices.values()
            if device and (not self._configured or device.routed_name in self._configured)
        )
        self.next_hops = {
            destination: hop
            for destination, route in self._routes.items()
            if route and (hop := self._next_hop(destination, route, devices.get(route.via.link)))
        }
        self.settled = not self._outdated
        return before != (self.uplinks, self.next_hops, self.settled)

    def _next_hop(self, destination: str, route: Route, device: Uplink | None) -> NextHop | None:
        destination_mac = self._neighbours.macs.get(route.via)
        if device is None or destination_mac is None:
            return None
        return NextHop(
            interface_index=device.index,
            source_mac=device.mac,
            destination_mac=destination_mac,
            source_address=route.source_address,
            mtu=min(device.mtu, route.mtu or device.mtu),
            on_link=route.via.address == destination,
        )
