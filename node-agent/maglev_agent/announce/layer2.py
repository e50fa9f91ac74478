"""Has the data plane answer ARP and NDP for the addresses that this node owns, and tells the neighbours."""

import contextlib
import heapq
import logging
import random
import socket
import struct
import time
from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from maglev.base.addresses import is_ipv6
from maglev.base.counting import recount
from maglev_agent.announce import gratuitous
from maglev_agent.bpf import layout
from maglev_agent.bpf.objects import SyncedMap
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.desired.wanted import Uplink

log = logging.getLogger(__name__)

# The pauses between announcements. The last is kept up, for caches that a lost frame or a split left wrong.
PAUSES_SECONDS = (0.2, 0.8, 1.0, 2.0, 30.0)
# `net.core.optmem_max` allows a socket only a few hundred.
GROUPS_PER_SOCKET = 128

# When an address is announced next, how often it has been, and the address.
_Scheduled = tuple[float, int, str]
# A multicast address, and an interface.
_Group = tuple[bytes, int]


class Layer2Responder:
    def __init__(self, plane: DataPlane) -> None:
        self._map = SyncedMap(plane.maps["neighbours"])
        # The keys in the map, by address. At first, what an earlier agent left.
        self._keys: dict[str, set[bytes]] = {}
        for key in self._map.entries:
            address = layout.unpack_address(np.frombuffer(key, layout.NEIGHBOUR_KEY)[0]["address"])
            self._keys.setdefault(address, set()).add(key)
        self.addresses = self._keys.keys()
        self._links: dict[str, frozenset[Uplink]] = {}
        self._groups = _Groups()
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
        # A heap. An entry that is not in `_next` has been replaced, and is skipped.
        self._schedule: list[_Scheduled] = []
        self._next: dict[str, _Scheduled] = {}

    def answer_for(self, answers: Mapping[str, frozenset[Uplink]]) -> None:
        """Takes the links to answer on for some addresses. The others stay as they are."""
        changed: dict[bool, list[str]] = {True: [], False: []}
        for address, links in answers.items():
            if bool(links) != (address in self.addresses):
                changed[bool(links)].append(address)
            elif links == self._links.get(address, frozenset()):
                continue
            self._answer(address, links)
        for is_added, verb in ((True, "answers"), (False, "no longer answers")):
            if changed[is_added]:
                log.info("this node %s for %s", verb, ", ".join(sorted(changed[is_added])))

    def answers(self, address: str, links: Iterable[Uplink]) -> bool:
        """Whether it does on any of these links."""
        return any(_key(address, link) in self._keys.get(address, ()) for link in links)

    def announce_again(self) -> None:
        self._next = {address: (0.0, 0, address) for address in self._links}
        self._schedule = sorted(self._next.values())

    def send_due(self) -> None:
        now = time.monotonic()
        while self._schedule and self._schedule[0][0] <= now:
            _, count, address = entry = self._schedule[0]
            is_due = self._next.get(address) is entry
            if is_due and not self._send(address):
                return
            heapq.heappop(self._schedule)
            if is_due:
                pause = PAUSES_SECONDS[min(count, len(PAUSES_SECONDS) - 1)]
                # Thousands that began together would otherwise hold up the agent together for ever.
                spread = random.uniform(0.2, 1) if count == len(PAUSES_SECONDS) - 1 else 1
                self._plan((now + pause * spread, count + 1, address))

    def _answer(self, address: str, links: frozenset[Uplink]) -> None:
        entries = {_key(address, link): link.mac for link in links}
        for key in self._keys.pop(address, set()) - entries.keys():
            self._map.discard(key)
        for key, mac in entries.items():
            self._map.put(key, mac)
        before = self._links.pop(address, frozenset())
        if is_ipv6(address):
            group = gratuitous.solicited_node_group(address)
            self._groups.change(*([(group, link.index) for link in each] for each in (before, links)))
        self._next.pop(address, None)
        if links:
            self._keys[address], self._links[address] = set(entries), links
            self._plan((0.0, 0, address))

    def _plan(self, entry: _Scheduled) -> None:
        self._next[entry[2]] = entry
        heapq.heappush(self._schedule, entry)

    def _send(self, address: str) -> bool:
        """Returns False if the socket has no room."""
        for uplink in self._links[address]:
            try:
                for frame in gratuitous.announcements(address, uplink.mac):
                    self._socket.sendto(frame, (uplink.name, 0))
            except BlockingIOError:
                return False
            except OSError as error:
                log.debug("cannot announce %s on %s: %s", address, uplink.name, error)
        return True


def _key(address: str, uplink: Uplink) -> bytes:
    key = layout.record(layout.NEIGHBOUR_KEY, address=layout.pack_address(address), interface=uplink.index)
    return key.tobytes()


class _Groups:
    """Network cards and switches deliver a solicitation only to members of its multicast group."""

    def __init__(self) -> None:
        self._joined: dict[socket.socket, set[_Group]] = {}
        self._users: Counter[_Group] = Counter()

    def change(self, removed: list[_Group], added: list[_Group]) -> None:
        for group in recount(self._users, removed, added):
            if group in self._users:
                self._join(group)
            elif member := next((each for each, groups in self._joined.items() if group in groups), None):
                self._joined[member].remove(group)
                with contextlib.suppress(OSError):
                    member.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_LEAVE_GROUP, _request(group))

    def _join(self, group: _Group) -> None:
        try:
            member = self._with_room()
            member.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, _request(group))
        except OSError as error:
            log.warning("cannot listen for neighbour solicitations on interface %d: %s", group[1], error)
        else:
            self._joined[member].add(group)

    def _with_room(self) -> socket.socket:
        for member, groups in self._joined.items():
            if len(groups) < GROUPS_PER_SOCKET:
                return member
        member = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
        self._joined[member] = set()
        return member


def _request(group: _Group) -> bytes:
    return struct.pack("16sI", *group)
