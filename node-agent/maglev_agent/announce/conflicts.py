"""Asks the link whether another host has an address, before this node answers for it."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import AsyncIterator, Callable, Iterator, Set
from ipaddress import IPv6Address

from maglev_agent.announce import gratuitous
from maglev_agent.desired.wanted import Uplink

log = logging.getLogger(__name__)

# RFC 5227 takes up to seven seconds, which a failover cannot spare. So a late answer still counts, for as
# long as the RFC would have waited for one.
PROBES, PROBE_SECONDS, LATE_SECONDS = 3, 0.06, 2.0
ROUND_PAUSE_SECONDS = 1.0
# A host that falls silent keeps its address for as many rounds as it had answered, up to this many.
MOST_SILENT_ROUNDS = 10

_BUFFER_BYTES = 4 << 20
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_ARP_BYTES, _ADVERTISEMENT_BYTES, _OPTION_BYTES = 28, 24, 8


class AddressChecks:
    def __init__(
        self,
        is_mac_of_a_node: Callable[[bytes], bool],
        is_cut_off: Callable[[], bool],
        on_change: Callable[[str], None],
    ) -> None:
        """An answer from a node is no conflict: that node is the last owner, or runs the last balancer."""
        # The addresses not to announce. Each has the MAC of the host that uses it, or None during the check.
        self.withheld: dict[str, str | None] = {}
        self._is_mac_of_a_node = is_mac_of_a_node
        self._is_cut_off = is_cut_off
        self._on_change = on_change
        self._links: dict[str, Set[Uplink]] = {}
        self._checks: dict[str, asyncio.Task[None]] = {}
        self._answered_by: dict[str, str] = {}
        self._tasks = asyncio.TaskGroup()
        # Open only while some address is being checked.
        self._sockets = contextlib.ExitStack()
        self._sender: socket.socket | None = None

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        with self._sockets:
            async with self._tasks:
                yield

    def follow(self, address: str, links: Set[Uplink], *, is_answered: bool) -> None:
        """`links` are those to check it on, if any. An address that is answered already is not checked."""
        if address in self._checks and links.isdisjoint(self._links[address]):
            self._checks.pop(address).cancel()
            self.withheld.pop(address, None)
            del self._links[address]
        if address in self._checks:
            self._links[address] = links
        elif links and not is_answered:
            self.withheld[address], self._links[address] = None, links
            self._checks[address] = self._tasks.create_task(self._check(address))
        if not self._checks:
            self._close()

    async def _check(self, address: str) -> None:
        rounds_left = 0
        while True:
            self._answered_by.pop(address, None)
            for _ in range(PROBES):
                self._probe(address)
                await asyncio.sleep(PROBE_SECONDS)
            # If no other node answers either, this node's own link may be down. Then silence proves nothing.
            if rounds_left and address not in self._answered_by and not self._is_cut_off():
                rounds_left -= 1
            if not rounds_left and address not in self._answered_by:
                self.withheld.pop(address, None)
                self._on_change(address)
                await asyncio.sleep(LATE_SECONDS)
                if address not in self._answered_by:
                    break
            if mac := self._answered_by.get(address):
                rounds_left = min(rounds_left + 1, MOST_SILENT_ROUNDS)
                if self.withheld.get(address) != mac:
                    log.warning("%s is not announced: the host with the MAC %s has it", address, mac)
                    self.withheld[address] = mac
                    self._on_change(address)
            await asyncio.sleep(ROUND_PAUSE_SECONDS)
        del self._checks[address], self._links[address]
        if not self._checks:
            self._close()

    def _probe(self, address: str) -> None:
        self._sender = self._sender or self._open()
        for uplink in self._links[address]:
            try:
                self._sender.sendto(gratuitous.probe(address, uplink.mac), (uplink.name, 0))
            except OSError as error:
                log.debug("cannot probe for %s on %s: %s", address, uplink.name, error)

    def _open(self) -> socket.socket:
        """Returns the socket to send by."""
        self._listen(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(gratuitous.ETHERTYPE_ARP), _read_arp)
        # A kernel without IPv6 has no such address to check.
        with contextlib.suppress(OSError):
            self._listen(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6, _read_advertisement)
        sender = self._sockets.enter_context(
            socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
        )
        sender.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _BUFFER_BYTES)
        return sender

    def _listen(
        self, family: int, kind: int, protocol: int, read: Callable[[bytes], Iterator[tuple[str, bytes]]]
    ) -> None:
        listener = self._sockets.enter_context(socket.socket(family, kind | socket.SOCK_NONBLOCK, protocol))
        listener.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)

        def take() -> None:
            with contextlib.suppress(OSError):
                for address, mac in read(listener.recv(256)):
                    if address in self._checks and not self._is_mac_of_a_node(mac):
                        self._answered_by[address] = mac.hex(":")

        loop = asyncio.get_running_loop()
        loop.add_reader(listener, take)
        self._sockets.callback(loop.remove_reader, listener)

    def _close(self) -> None:
        self._sockets.close()
        self._answered_by.clear()
        self._sender = None


def _read_arp(packet: bytes) -> Iterator[tuple[str, bytes]]:
    """Any ARP packet says that its sender has its sender's address."""
    if len(packet) >= _ARP_BYTES:
        yield socket.inet_ntop(socket.AF_INET, packet[14:18]), packet[8:14]


def _read_advertisement(message: bytes) -> Iterator[tuple[str, bytes]]:
    """One that answers a multicast solicitation must give its MAC (RFC 4861)."""
    at = _ADVERTISEMENT_BYTES
    while len(message) >= at + _OPTION_BYTES and message[0] == gratuitous.ADVERTISEMENT and message[at + 1]:
        if message[at] == gratuitous.TARGET_MAC_OPTION:
            yield str(IPv6Address(message[8:24])), message[at + 2 : at + 8]
        at += _OPTION_BYTES * message[at + 1]
