"""Numbers the other nodes and the outside hosts, and keeps their next hops in the map."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from maglev.api.options import Forwarding
from maglev.base.addresses import is_ipv6
from maglev.protocol.roster import Roster
from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C, pack_address
from maglev_agent.bpf.objects import SyncedMap, u32
from maglev_agent.dataplane.plane import DataPlane, NoRoomError
from maglev_agent.desired.wanted import NextHop, Uplink

# Stands for a node that is not on the roster. It is never present, so its slots fall back to others.
NO_NODE = C.NODES - 1
# Kept for one-off probes, such as the doctor's.
SPARE_NODE = C.NODES - 2
# GRE with its key and token, and UDP, which counts always so that a tunnel can change to it.
_TUNNEL_BYTES = 12 + 8
_LARGEST_MTU = 0xFFFF


def ip_header_bytes(address: str) -> int:
    return 40 if is_ipv6(address) else 20


@dataclass(frozen=True, slots=True)
class Peer:
    name: str
    number: int
    address: str
    # This node's own address in that family.
    source: str
    ready: bool


@dataclass(frozen=True, slots=True)
class NodeNumbers:
    """The numbers by which tables name holders. It never changes, so another thread may read it."""

    # By name, with this node's own.
    nodes: Mapping[str, int]
    # By address.
    outside_hosts: Mapping[str, int]


class Nodes:
    """A number stays with its address across restarts, since pinned tables and claims refer to it."""

    def __init__(self, plane: DataPlane, own_name: str, largest_packet: int | None = None) -> None:
        """`largest_packet` bounds what is sent to any other node, whatever its link could take."""
        self._largest_packet = largest_packet or _LARGEST_MTU
        self._plane = plane
        self.own_name = own_name
        self.records = plane.maps["nodes"].view(layout.NODE)
        self.records["flags"][C.THIS_NODE] = C.NODE_PRESENT
        self._by_address = SyncedMap(plane.maps["node_numbers"])
        self._by_mac = SyncedMap(plane.maps["node_macs"])
        # By address, and whether it is an outside host.
        self._numbers: dict[tuple[str, bool], int] = {}
        for number in np.flatnonzero(self.records["flags"] & C.NODE_PRESENT)[1:].tolist():
            node = self.records[number]
            self._numbers[layout.unpack_address(node["address"]), bool(node["flags"] & C.NODE_OUTSIDE)] = (
                number
            )
        self._last_given = max(self._numbers.values(), default=C.THIS_NODE)
        # By number: the MTU of the link that leads there, and that of the whole way if it is less.
        self._link_mtus: dict[int, int] = {}
        # What an earlier agent measured holds until it is measured again.
        self._path_mtus = {
            number: int(self.records["mtu"][number]) or _LARGEST_MTU
            for (_, outside), number in self._numbers.items()
            if not outside
        }
        self._uplinks: tuple[Uplink, ...] = ()
        self.own_addresses: tuple[str, ...] = ()
        self.peers: dict[str, Peer] = {}
        self.numbers = NodeNumbers({own_name: C.THIS_NODE}, {})

    @property
    def destinations(self) -> list[str]:
        return [address for address, _ in self._numbers]

    @property
    def sources(self) -> dict[bool, str]:
        """This node's first address in each family, by whether that is IPv6."""
        return {is_ipv6(address): address for address in reversed(self.own_addresses)}

    def number_of_node(self, name: str) -> int:
        return self.numbers.nodes.get(name, NO_NODE)

    def update(self, roster: Roster, outside_hosts: Iterable[str]) -> None:
        for node in roster.nodes:
            if node.name == self.own_name:
                self.own_addresses = node.addresses
        sources = self.sources
        self.peers = {}
        for node in roster.nodes:
            address = next((address for address in node.addresses if is_ipv6(address) in sources), None)
            if address and node.name != self.own_name:
                number = self._number(address, outside=False)
                self.peers[node.name] = Peer(
                    node.name, number, address, sources[is_ipv6(address)], node.ready
                )
        wanted = {peer.number for peer in self.peers.values()}
        wanted.update(self._number(address, outside=True) for address in outside_hosts)
        for key, number in list(self._numbers.items()):
            if number not in wanted:
                self.records["flags"][number] = 0
                del self._numbers[key]
                self._link_mtus.pop(number, None)
                self._path_mtus.pop(number, None)
        self.numbers = NodeNumbers(
            {name: peer.number for name, peer in self.peers.items()} | {self.own_name: C.THIS_NODE},
            {address: number for (address, outside), number in self._numbers.items() if outside},
        )
        self._by_address.replace(
            {
                pack_address(address): u32(self.numbers.nodes[node.name])
                for node in roster.nodes
                if node.name in self.numbers.nodes
                for address in node.addresses
            }
        )

    def _number(self, address: str, *, outside: bool) -> int:
        if (address, outside) not in self._numbers:
            # Numbers are given in a circle, so that a freed one rests for as long as possible.
            free = np.flatnonzero(self.records["flags"][:SPARE_NODE] == 0)
            if not len(free):
                raise NoRoomError(f"there are more than {SPARE_NODE - 1} nodes and outside hosts")
            self._last_given = int(free[np.searchsorted(free, self._last_given, side="right") % len(free)])
            self.records[self._last_given] = layout.record(layout.NODE, address=pack_address(address))
            # Most networks carry UDP, so that is presumed until the way has been measured.
            kind = C.NODE_OUTSIDE if outside else C.NODE_TAKES_UDP
            self.records["flags"][self._last_given] = C.NODE_PRESENT | kind
            self._numbers[address, outside] = self._last_given
        return self._numbers[address, outside]

    def route(self, next_hops: Mapping[str, NextHop], uplinks: Iterable[Uplink]) -> None:
        """A destination that has no next hop just now keeps the one that it had."""
        sources = {peer.number: peer.source for peer in self.peers.values()}
        for (address, outside), number in self._numbers.items():
            if hop := next_hops.get(address):
                self._link_mtus[number] = min(hop.mtu, _LARGEST_MTU if outside else self._largest_packet)
                self._write_hop(number, hop, sources.get(number, hop.source_address))
        peers = self.records[list(sources)]
        on_link = peers["destination_mac"][peers["flags"] & C.NODE_ON_LINK != 0]
        self._by_mac.replace(dict.fromkeys(on_link.tolist(), u32(0)))
        self._uplinks = tuple(uplinks)
        self._set_tunnel_mtu()

    def is_neighbour(self, mac: bytes) -> bool:
        """Whether another node on one of this node's links has that MAC."""
        return mac in self._by_mac.entries

    def link_mtu(self, peer: Peer) -> int | None:
        """None while its next hop is not known."""
        return self._link_mtus.get(peer.number)

    @property
    def path_mtu(self) -> int | None:
        """The largest packet that reaches every other node."""
        mtus = self.records["mtu"][[peer.number for peer in self.peers.values()]]
        return int(mtus[mtus != 0].min()) if mtus.any() else None

    def runs_in_udp(self, peer: Peer, mode: Forwarding) -> bool:
        """bpf/tunnel/tunnel.h decides the same."""
        reasons = C.NODE_BEYOND_GRE | (0 if mode is Forwarding.GRE else C.NODE_TAKES_UDP)
        return mode is Forwarding.GRE_IN_UDP or bool(self.records["flags"][peer.number] & reasons)

    def fit_to_path(self, peer: Peer, mtu: int | None, *, carries_gre: bool, carries_udp: bool) -> None:
        """`mtu` is None if the way takes all that the link does."""
        node = self.records[peer.number]
        found = C.NODE_BEYOND_GRE * (not carries_gre) | C.NODE_TAKES_UDP * carries_udp
        node["flags"] = int(node["flags"]) & ~(C.NODE_BEYOND_GRE | C.NODE_TAKES_UDP) | found
        self._path_mtus[peer.number] = mtu or _LARGEST_MTU
        if node["mtu"] != self._mtu_of(peer.number):
            node["mtu"] = self._mtu_of(peer.number)
            self._set_tunnel_mtu()

    def _mtu_of(self, number: int) -> int:
        return min(self._link_mtus[number], self._path_mtus.get(number, _LARGEST_MTU))

    def _set_tunnel_mtu(self) -> None:
        mtus = self.records["mtu"][[peer.number for peer in self.peers.values()]].tolist()
        limits = [
            mtu - ip_header_bytes(peer.address)
            for peer, mtu in zip(self.peers.values(), mtus, strict=True)
            if mtu
        ]
        # A lone node must leave room too, for the nodes that may join.
        limits = limits or [
            min(uplink.mtu, self._largest_packet) - ip_header_bytes(own)
            for uplink in self._uplinks
            for own in self.own_addresses
        ]
        if limits:
            self._plane.settings["tunnel_mtu"] = min(limits) - _TUNNEL_BYTES

    def _write_hop(self, number: int, hop: NextHop, source: str) -> None:
        node = self.records[number]
        node["source"] = pack_address(source)
        node["destination_mac"] = hop.destination_mac
        node["source_mac"] = hop.source_mac
        node["interface"] = hop.interface_index
        node["mtu"] = self._mtu_of(number)
        on_link = C.NODE_ON_LINK if hop.on_link else 0
        node["flags"] = int(node["flags"]) & ~C.NODE_ON_LINK | on_link | C.NODE_ROUTABLE

    def without_next_hop(self) -> list[Peer]:
        return [
            peer for peer in self.peers.values() if not self.records["flags"][peer.number] & C.NODE_ROUTABLE
        ]
