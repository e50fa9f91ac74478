"""Finds the router of an unnumbered peer, and lets it find the node: each hears the other's advertisements.

BIRD 2 can only dial an address that it is given. The messages are those of RFC 4861.
"""

import contextlib
import socket
import struct
import time
from collections.abc import Set as AbstractSet

from maglev.api.bgp import is_ipv6_link_local
from maglev.api.status import SessionState
from maglev.protocol.roster import BgpPeer

# The least time that the RFC allows between two solicitations.
INTERVAL_SECONDS = 4.0
MOST_MESSAGES_IN_A_ROUND = 256

_ICMP6_FILTER = 1
_ROUTER_SOLICITATION, _ROUTER_ADVERTISEMENT = 133, 134
_SOURCE_MAC_OPTION = bytes((1, 1))
_ALL_NODES, _ALL_ROUTERS = "ff02::1", "ff02::2"
# Only a host on the link can have sent a packet that arrives with this.
_HOP_LIMIT = 255
_SOLICITATION = bytes((_ROUTER_SOLICITATION,)) + bytes(7)
# It sets nothing. With a lifetime of 0, no host takes the node for its default router.
_ADVERTISEMENT = bytes((_ROUTER_ADVERTISEMENT,)) + bytes(15)


class NoRouterError(Exception):
    def __init__(self, state: SessionState, message: str) -> None:
        super().__init__(message)
        self.state = state


class Discovery:
    def __init__(self) -> None:
        self._links: dict[str, _Link] = {}

    def keep_only(self, interfaces: AbstractSet[str | None]) -> None:
        for name in self._links.keys() - interfaces:
            self._links.pop(name).close()

    def address_of(self, peer: BgpPeer, *, keep: bool) -> str:
        """To be called in every round. With `keep`, no other router replaces the known one.

        Raises NoRouterError.
        """
        name = peer.interface or ""
        try:
            index = socket.if_nametoindex(name) if name or not peer.address else 0
        except OSError:
            raise NoRouterError(SessionState.FAILED, f"the node has no interface {name}") from None
        if peer.address:
            return peer.address
        if name in self._links and self._links[name].index != index:
            self._links.pop(name).close()
        try:
            link = self._links[name] = self._links.get(name) or _Link(name, index)
            link.listen(keep=keep)
            link.advertise(solicit=not keep)
        except OSError as error:
            # BIRD sees for itself when the link to a known router is down.
            if name not in self._links or not self._links[name].router:
                cure = "it must be up, and have an IPv6 link-local address"
                raise NoRouterError(
                    SessionState.FAILED, f"cannot use {name} ({error.strerror}); {cure}"
                ) from None
        if router := self._links[name].router:
            return router
        cure = "turn on its IPv6 router advertisements, or set address"
        raise NoRouterError(SessionState.CONNECTING, f"no router has been heard on {name}; {cure}")


class _Link:
    def __init__(self, name: str, index: int) -> None:
        self.index = index
        self.router: str | None = None
        self._name = name
        self._due = 0.0
        # A set bit blocks that type of message.
        blocked = [0xFFFF_FFFF] * 8
        blocked[_ROUTER_ADVERTISEMENT // 32] ^= 1 << _ROUTER_ADVERTISEMENT % 32
        self._socket = socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6)
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name.encode())
        self._socket.setsockopt(socket.IPPROTO_ICMPV6, _ICMP6_FILTER, struct.pack("8I", *blocked))
        self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, _HOP_LIMIT)
        self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
        self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVHOPLIMIT, 1)

    def close(self) -> None:
        self._socket.close()

    def listen(self, *, keep: bool) -> None:
        on_link = [(socket.IPPROTO_IPV6, socket.IPV6_HOPLIMIT, struct.pack("i", _HOP_LIMIT))]
        with contextlib.suppress(BlockingIOError):
            for _ in range(MOST_MESSAGES_IN_A_ROUND):
                message, ancillary, _, sender = self._socket.recvmsg(
                    len(_ADVERTISEMENT), socket.CMSG_SPACE(4)
                )
                address = sender[0].partition("%")[0]
                is_heard = ancillary == on_link and sender[3] == self.index and is_ipv6_link_local(address)
                if is_heard and _is_from_a_router(message) and not (keep and self.router):
                    self.router = address

    def advertise(self, *, solicit: bool) -> None:
        if time.monotonic() < self._due:
            return
        mac = _hardware_address(self._name)
        option = _SOURCE_MAC_OPTION + mac if len(mac) == 6 else b""
        if solicit:
            self._socket.sendto(_SOLICITATION + option, (_ALL_ROUTERS, 0, 0, self.index))
        self._socket.sendto(_ADVERTISEMENT + option, (_ALL_NODES, 0, 0, self.index))
        self._due = time.monotonic() + INTERVAL_SECONDS


def _hardware_address(interface: str) -> bytes:
    # With no protocol, the socket receives nothing.
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as probe:
        probe.bind((interface, 0))
        return bytes(probe.getsockname()[4])


def _is_from_a_router(message: bytes) -> bool:
    """An advertisement that sets nothing is another node's. The first four bytes end in the checksum."""
    return len(message) == len(_ADVERTISEMENT) and message[:2] == _ADVERTISEMENT[:2] and any(message[4:])
