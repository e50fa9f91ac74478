"""Finds the uplinks and the next hop to each destination, and keeps both current."""

import asyncio
import socket
import time
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

from pyroute2 import AsyncIPRoute

from maglev.base.addresses import is_ipv6
from maglev.base.waiting import until_next_interval, wait_at_most
from maglev.protocol.roster import ClientLink
from maglev_agent.desired.wanted import NextHop, ReplyLink, Uplink
from maglev_agent.host import client_links, sysctls, uplinks
from maglev_agent.host.events import Events, EventsLostError, Subject
from maglev_agent.host.inventory import FAMILIES, Inventory
from maglev_agent.host.neighbours import Neighbours
from maglev_agent.host.netlink import (
    NUD_FAILED,
    Address,
    Link,
    Message,
    Neighbour,
    NeighbourEntry,
    Netlink,
    Route,
)

ROUND_SECONDS = 1.0
# For what the kernel changes with no event that we follow, such as nexthop objects.
RESURVEY_SECONDS = 300.0
# One change comes as a burst of events.
GATHER_SECONDS = 0.01


class HostNetwork:
    def __init__(self, interfaces: tuple[str, ...]) -> None:
        self.uplinks: tuple[Uplink, ...] = ()
        self.reply_links: tuple[ReplyLink, ...] = ()
        self.client_links: tuple[ClientLink, ...] = ()
        self.next_hops: Mapping[str, NextHop] = {}
        # Changes whenever `named_by_rules` may give another answer.
        self.rule_sources: object = None
        # Whether all these answer the last `want`. Until they do, an absence means nothing.
        self.settled = False

        self._configured = interfaces
        self._layer2 = client_links.Layer2Pools()
        self._own_addresses: frozenset[str] = frozenset()
        self._destinations: dict[str, IPv4Address | IPv6Address] = {}

        self._inventory = Inventory()
        self._routes: dict[str, Route | None] = {}
        self._neighbours = Neighbours()
        # Links that hold an own address or a route of ours. Events of others, such as pods', are ignored.
        self._used_links: set[int] = set()
        self._incidental_links: set[int] = set()
        self._links_beside: set[int] = set()
        self._layer2_links: set[int] = set()
        # For the next hops on a bridge with guests, the port behind which each one is.
        self._bridge_ports: dict[Neighbour, int | None] = {}

        self._wake = asyncio.Event()
        self._survey_due = 0.0
        self._outdated = True
        # These cost less to read again than a survey does, which dumps every route.
        self._links_changed = self._rules_changed = False

    def want(self, own_addresses: Iterable[str], destinations: Iterable[str]) -> None:
        own_addresses, destinations = frozenset(own_addresses), set(destinations)
        if own_addresses == self._own_addresses and destinations == self._destinations.keys():
            return
        if own_addresses != self._own_addresses:
            self._survey_due = 0.0
        self._own_addresses = own_addresses
        self._destinations = {text: self._destinations.get(text) or ip_address(text) for text in destinations}
        self._unsettle()

    def want_layer2(self, pools: client_links.Layer2Pools) -> None:
        if pools != self._layer2:
            self._layer2, self._links_changed = pools, True
            self._unsettle()

    def _unsettle(self) -> None:
        self.settled = False
        self._outdated = True
        self._wake.set()

    def named_by_rules(self, addresses: Iterable[str]) -> set[str]:
        """Those that a routing rule names as a source."""
        return self._inventory.named_by_rules(addresses)

    def subnets(self) -> tuple[str, ...]:
        """Those that the uplinks are on."""
        return tuple(sorted({subnet for link in self.client_links for subnet in link.subnets}))

    def is_on_link(self, address: str) -> bool:
        """Whether it is in the subnet of an uplink that works."""
        subnets = (subnet for link in self.client_links if not link.down for subnet in link.subnets)
        return any(ip_address(address) in ip_network(subnet) for subnet in subnets)

    def warnings(self, layer2_vips: Container[str], *, has_strays: bool = False) -> Iterator[str]:
        """Host settings that spoil some traffic, each with its cure.

        Most second cards never have a client, so they count only once the firewall `has_strays`.
        """
        links, held = self._inventory.links, {each.address: each.link for each in self._inventory.addresses}
        holder = next((links.get(held[vip]) for vip in held if vip in layer2_vips and not is_ipv6(vip)), None)
        if holder and any(sysctls.answers_arp_for_other_links(uplink.routed_name) for uplink in self.uplinks):
            yield (
                f"the kernel answers ARP for the VIPs on {holder.name}, whichever node should: set strictARP "
                "to true in kube-proxy's `ipvs` settings, or net.ipv4.conf.all.arp_ignore=1"
            )
        for link in filter(None, map(links.get, self._links_beside)) if self._configured else ():
            if link.mac and sysctls.answers_arp_for_other_links(link.name):
                yield (
                    f"{link.name} is in the node's subnet, so other nodes' packets may come by it: add it "
                    "to the agent's `interfaces` setting, or set net.ipv4.conf.all.arp_ignore=1"
                )
        for link in filter(None, map(links.get, self._layer2_links)) if self._configured else ():
            if link.mac:
                yield f"{link.name} has a layer 2 pool's clients: add it to the agent's `interfaces` setting"
        cards = {it.routed_name for it in self.uplinks if it.for_layer2 or (it.incidental and has_strays)}
        yield from sysctls.find_warnings(self.uplinks, cards) if self._destinations else ()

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
        links, working = self._inventory.links, {link.name for link in self.client_links if not link.down}
        problems += sysctls.find_problems(
            [uplink for uplink in self.uplinks if uplink.routed_name in working and not uplink.is_guest],
            [link.name for link in self.reply_links if link.carries_tunnel],
            ipv4=any(not is_ipv6(address) for address in self._own_addresses),
            ipv6=any(is_ipv6(address) for address in self._own_addresses),
            default_route_links={
                links[index].name for index in self._inventory.default_links(socket.AF_INET) if index in links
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
                        refresh_due = time.monotonic() + until_next_interval(ROUND_SECONDS)
                    await self._wait(events)

    async def _wait(self, events: Events) -> None:
        loop = asyncio.get_running_loop()
        loop.add_reader(events.socket, self._wake.set)
        try:
            await wait_at_most(self._wake, until_next_interval(ROUND_SECONDS))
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
            elif event.subject is Subject.LINK:
                self._note_link(event.message, event.removed)
            elif event.subject is Subject.ADDRESS:
                self._note_address(Address.decode(event.message), event.removed)
            elif event.subject is Subject.RULE and (event.message["src_len"] or event.message["dst_len"]):
                # Some CNIs add a rule for each pod's address.
                self._rules_changed = self._outdated = True
            else:
                self._survey_due = 0.0

    def _note_link(self, message: Message, removed: bool) -> None:
        # A bridge tells of its ports in link messages of another family.
        if message["family"] != socket.AF_UNSPEC:
            return
        link = Link.decode(message)
        known = self._inventory.links.get(link.index)
        if link == known and not removed:
            return
        related = {link.index, link.vlan_parent, link.master, known and known.master}
        is_named = link.name in self._configured or link.name in self._layer2.interfaces
        if is_named or not related.isdisjoint(self._used_links):
            self._survey_due = 0.0
        elif link.kind not in uplinks.POD_DEVICE_KINDS or self._is_on_a_subnet(link.index):
            self._links_changed = self._outdated = True

    def _is_on_a_subnet(self, link: int) -> bool:
        return any(held.link == link and held.subnet for held in self._inventory.addresses)

    def _note_address(self, address: Address, removed: bool) -> None:
        addresses = self._inventory.addresses
        if address in addresses and not removed:
            return
        if address.link in self._used_links or address.address in self._own_addresses:
            self._survey_due = 0.0
        elif address.subnet:
            self._links_changed = self._outdated = True
        elif removed:
            addresses.discard(address)
        elif not address.tentative:
            addresses.add(address)

    def _note_route(self, message: Message) -> None:
        if message["family"] not in FAMILIES:
            return
        prefix = ip_network((message.get_attr("RTA_DST"), message["dst_len"]), strict=False)
        self._forget_routes([text for text, address in self._destinations.items() if address in prefix])

    def _note_neighbour(self, message: Message, removed: bool) -> None:
        if message["family"] == socket.AF_BRIDGE and self._bridge_ports:
            moved = NeighbourEntry.decode(message).mac
            self._outdated |= any(self._neighbours.macs.get(each) == moved for each in self._bridge_ports)
        if message["ifindex"] not in self._used_links or message["family"] not in FAMILIES:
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
        inventory = self._inventory
        if survey:
            self._survey_due = time.monotonic() + RESURVEY_SECONDS
            self._routes = {}
            await inventory.read_default_routes(netlink)
        if survey or self._rules_changed:
            await inventory.read_rules(netlink)
        self._routes = {
            destination: self._routes.get(destination) or await netlink.route(destination)
            for destination in self._destinations
        }
        routes = [route for route in self._routes.values() if route]
        routed = set().union(*(route.links for route in routes))
        if survey or self._links_changed or not routed <= self._used_links:
            await inventory.read_links(netlink)
        self._links_changed = self._rules_changed = False
        used = routed | inventory.default_links(*FAMILIES)
        used |= {held.link for held in inventory.addresses if held.address in self._own_addresses}
        used |= {link.index for link in inventory.links.values() if link.name in self._configured}
        beside = uplinks.links_beside(self._own_addresses, inventory.links.values(), inventory.addresses)
        layer2 = self._layer2.links(inventory, used)
        # A link that is turned off loses its routes. It stays listed, so that layer 2 sees the loss.
        kept = self._used_links - self._incidental_links if self._layer2 != client_links.Layer2Pools() else ()
        was_used = map(inventory.links.get, kept)
        down = {link.index for link in was_used if link and not uplinks.works(link, inventory.links.values())}
        self._layer2_links = (layer2 | (down & self._layer2_links)) - used
        used |= self._layer2_links | down
        self._links_beside = beside - used
        self._incidental_links = (
            beside | uplinks.cards(inventory.links.values(), inventory.addresses)
        ) - used
        self._used_links = used | self._incidental_links
        on_ethernet = {
            route.via for route in routes if (link := inventory.links.get(route.via.link)) and link.mac
        }
        await self._neighbours.follow(netlink, on_ethernet, reread=survey)
        with_guests = {link.master for link in inventory.links.values() if link.kind == uplinks.TAP}
        self._bridge_ports = {
            neighbour: await netlink.bridge_port(neighbour.link, mac)
            for neighbour, mac in list(self._neighbours.macs.items())
            if neighbour.link in with_guests
        }

    def _publish(self) -> bool:
        """Returns whether anything changed."""
        before = self._published()
        links, used = self._inventory.links.values(), self._used_links
        down = {link.name for link in links if link.index in used and not uplinks.works(link, links)}
        devices = {
            link.index: uplinks.uplinks_for(
                link,
                links,
                used,
                incidental=link.index in self._incidental_links,
                for_layer2=link.index in self._layer2_links,
            )
            # Whoever needs just any uplink takes the first.
            for link in sorted(
                links, key=lambda each: (each.name in down, each.index in self._incidental_links)
            )
            if link.index in used
        }
        self.uplinks = tuple(
            device
            for each in devices.values()
            for device in each
            if not self._configured or device.routed_name in self._configured
        )
        self.client_links = client_links.describe(self.uplinks, self._inventory, down, self.client_links)
        self.next_hops = {
            destination: hop
            for destination, route in self._routes.items()
            if route and (hop := self._next_hop(destination, route, devices.get(route.via.link, [])))
        }
        self.reply_links = uplinks.reply_links(links, self._inventory.addresses, self.uplinks, used)
        self.rule_sources = self._inventory.rule_sources
        self.settled = not self._outdated
        return before != self._published()

    def _published(self) -> object:
        return (
            self.uplinks,
            self.reply_links,
            self.client_links,
            self.next_hops,
            self.rule_sources,
            self.settled,
        )

    def _next_hop(self, destination: str, route: Route, devices: list[Uplink]) -> NextHop | None:
        if (link := self._inventory.links.get(route.via.link)) and link.carries_bare_ip:
            mtu = min(link.mtu, route.mtu or link.mtu)
            return NextHop.without_link_header(link.index, route.source_address, mtu)
        destination_mac = self._neighbours.macs.get(route.via)
        if not devices or destination_mac is None:
            return None
        device = next(
            (each for each in devices if each.index == self._bridge_ports.get(route.via)), devices[0]
        )
        return NextHop(
            interface_index=device.index,
            source_mac=device.mac,
            destination_mac=destination_mac,
            source_address=route.source_address,
            mtu=min(device.mtu, route.mtu or device.mtu),
            on_link=route.via.address == destination,
        )
