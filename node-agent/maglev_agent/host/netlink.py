"""Typed questions to the kernel about links, addresses, routes and neighbours."""

import errno
import socket
from collections.abc import Iterator
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Any, NamedTuple

from pyroute2 import AsyncIPRoute, NetlinkError

from maglev.base.addresses import is_ipv6

# A decoded pyroute2 message.
Message = Any

Network = IPv4Network | IPv6Network

ARPHRD_ETHER = 1
# PPP, raw IP, IPIP in both families, SIT, GRE in both, and TUN or WireGuard.
ARPHRD_BARE_IP = (512, 519, 768, 769, 776, 778, 823, 65534)
MAIN_TABLE = 254
IFF_UP = 0x1
IFF_LOWER_UP = 0x10000
IFA_F_TENTATIVE = 0x40
RTN_UNICAST = 1
RTM_F_FIB_MATCH = 0x2000
NTF_USE = 0x01
NUD_REACHABLE = 0x02
NUD_STALE = 0x04
NUD_DELAY = 0x08
NUD_PROBE = 0x10
NUD_FAILED = 0x20
NUD_NOARP = 0x40
NUD_PERMANENT = 0x80
NUD_CONFIRMED = NUD_REACHABLE | NUD_NOARP | NUD_PERMANENT
NUD_VALID = NUD_CONFIRMED | NUD_STALE | NUD_DELAY | NUD_PROBE


@dataclass(frozen=True, slots=True)
class Link:
    name: str
    index: int
    # None unless the link carries Ethernet frames.
    mac: bytes | None
    carries_bare_ip: bool
    mtu: int
    kind: str
    # The link that a VLAN device sits on.
    vlan_parent: int | None
    # The same for a macvlan device.
    macvlan_parent: int | None
    # Whether it is a veth with its other end in another namespace.
    leaves_namespace: bool
    # The bridge or bond that it is a port of.
    master: int | None
    # Whether it is a bridge that adds and removes VLAN tags.
    filters_vlans: bool
    # Routes come and go with it, and the kernel does not announce all of them.
    state: int

    @classmethod
    def decode(cls, message: Message) -> "Link":
        kind = message.get_nested("IFLA_LINKINFO", "IFLA_INFO_KIND") or ""
        ethernet = message["ifi_type"] == ARPHRD_ETHER and kind != "dummy"
        is_linked_here = message.get_attr("IFLA_LINK_NETNSID") is None
        parent = message.get_attr("IFLA_LINK") if is_linked_here else None
        return cls(
            name=message.get_attr("IFLA_IFNAME"),
            index=message["index"],
            mac=_decode_mac(message.get_attr("IFLA_ADDRESS")) if ethernet else None,
            carries_bare_ip=message["ifi_type"] in ARPHRD_BARE_IP,
            mtu=message.get_attr("IFLA_MTU"),
            kind=kind,
            vlan_parent=parent if kind == "vlan" else None,
            macvlan_parent=parent if kind == "macvlan" else None,
            leaves_namespace=kind == "veth" and not is_linked_here,
            master=message.get_attr("IFLA_MASTER"),
            filters_vlans=kind == "bridge"
            and bool(message.get_nested("IFLA_LINKINFO", "IFLA_INFO_DATA", "IFLA_BR_VLAN_FILTERING")),
            state=message["flags"] & (IFF_UP | IFF_LOWER_UP),
        )


class Address(NamedTuple):
    link: int
    address: str
    tentative: bool
    # None for a lone address, and for a link-local one.
    subnet: Network | None

    @classmethod
    def decode(cls, message: Message) -> "Address":
        address = message.get_attr("IFA_LOCAL") or message.get_attr("IFA_ADDRESS")
        network = ip_network((address, message["prefixlen"]), strict=False)
        subnet = network if network.num_addresses > 1 and not network.is_link_local else None
        return cls(message["index"], address, bool(message["flags"] & IFA_F_TENTATIVE), subnet)


class RoutingRule(NamedTuple):
    table: int
    source: Network | None

    @classmethod
    def decode(cls, message: Message) -> "RoutingRule":
        length = message["src_len"]
        source = ip_network((message.get_attr("FRA_SRC"), length), strict=False) if length else None
        return cls(message.get_attr("FRA_TABLE") or message["table"], source)


class Neighbour(NamedTuple):
    link: int
    address: str


class NeighbourEntry(NamedTuple):
    neighbour: Neighbour
    state: int
    mac: bytes | None

    @classmethod
    def decode(cls, message: Message) -> "NeighbourEntry":
        mac = _decode_mac(message.get_attr("NDA_LLADDR")) if message["state"] & NUD_VALID else None
        return cls(Neighbour(message["ifindex"], message.get_attr("NDA_DST")), message["state"], mac)


@dataclass(frozen=True, slots=True)
class Route:
    """The kernel's way to one destination."""

    # The gateway, or else the destination itself.
    via: Neighbour
    source_address: str
    mtu: int | None
    # The links of every path, of which `via` is on one.
    links: frozenset[int]


class Netlink:
    def __init__(self, connection: AsyncIPRoute) -> None:
        self._connection = connection

    async def links(self) -> dict[int, Link]:
        links = [Link.decode(message) async for message in await self._connection.link("dump")]
        return {link.index: link for link in links}

    async def link(self, index: int) -> Link:
        (message,) = await self._connection.link("get", index=index)
        return Link.decode(message)

    async def bridge_port(self, bridge: int, mac: bytes) -> int | None:
        """The port on which the bridge last saw the address."""
        try:
            (message,) = await self._connection.neigh(
                "get", family=socket.AF_BRIDGE, ifindex=0, master=bridge, lladdr=mac.hex(":"), state=0
            )
        except NetlinkError as error:
            if error.code != errno.ENOENT:
                raise
            return None
        return int(message["ifindex"])

    async def addresses(self) -> set[Address]:
        return {Address.decode(message) async for message in await self._connection.addr("dump")}

    async def rules(self, family: int) -> set[RoutingRule]:
        return {
            RoutingRule.decode(message)
            async for message in await self._connection.rule("dump", family=family)
        }

    async def default_routes(self, family: int) -> set[tuple[int, int]]:
        """The table and the link of each path."""
        return {
            (route.get_attr("RTA_TABLE") or route["table"], link)
            async for route in await self._connection.get_default_routes(family=family)
            if route["type"] == RTN_UNICAST
            for link in _links_of(route)
        }

    async def route(self, destination: str) -> Route | None:
        """None if the destination is unreachable, or is this node."""
        try:
            (path,) = await self._connection.route("get", dst=destination)
            (entry,) = await self._connection.route("get", dst=destination, flags=RTM_F_FIB_MATCH)
        except NetlinkError:
            # Blackhole, prohibit and unreachable routes each answer with an error of their own.
            return None
        source_address = path.get_attr("RTA_PREFSRC")
        if path["type"] != RTN_UNICAST or source_address is None:
            return None
        # RTA_VIA is an IPv6 gateway of an IPv4 route, as BGP unnumbered makes them.
        gateway = path.get_attr("RTA_GATEWAY") or (path.get_attr("RTA_VIA") or {}).get("addr")
        via = Neighbour(path.get_attr("RTA_OIF"), gateway or destination)
        mtu = entry.get_nested("RTA_METRICS", "RTAX_MTU")
        return Route(via, source_address, mtu, frozenset({via.link, *_links_of(entry)}))

    async def neighbour(self, neighbour: Neighbour) -> NeighbourEntry:
        try:
            (message,) = await self._connection.neigh("get", **_name(neighbour), state=0)
        except NetlinkError as error:
            if error.code not in (errno.ENOENT, errno.ENODEV):
                raise
            return NeighbourEntry(neighbour, 0, None)
        return NeighbourEntry.decode(message)

    async def solicit(self, neighbour: Neighbour) -> None:
        """Has the kernel resolve or confirm a neighbour as if a packet waited. Clears a permanent entry."""
        await self._connection.neigh("replace", **_name(neighbour), state=0, flags=NTF_USE)


def _name(neighbour: Neighbour) -> dict[str, object]:
    family = socket.AF_INET6 if is_ipv6(neighbour.address) else socket.AF_INET
    return {"ifindex": neighbour.link, "dst": neighbour.address, "family": family}


def _links_of(route: Message) -> Iterator[int]:
    if link := route.get_attr("RTA_OIF"):
        yield link
    for path in route.get_attr("RTA_MULTIPATH") or ():
        yield path["oif"]


def _decode_mac(text: str | None) -> bytes | None:
    return bytes.fromhex(text.replace(":", "")) if text else None
