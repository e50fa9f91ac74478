"""A network, a Service and traffic, drawn from a seed. Each field's default is its simplest value."""

import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any

from tests.comparison import probes
from tests.comparison.probes import Probe

WIRE_MTU, VPN_MTU = 1500, 1420
# What GRE and GRE in UDP add, over IPv4 and IPv6.
TUNNEL_BYTES = (32, 40, 52, 60)


def one_of(simplest: Any, *others: Any, plain: int = 1) -> Any:
    """`plain` is how many times as often the simplest value is drawn as each other."""
    return field(default=simplest, metadata={"choices": (simplest,) * plain + others})


@dataclass(frozen=True, repr=False)
class Case:
    # Between nodes. With "cards" or "vpn", the nodes' addresses are on a second device.
    nodes: int = one_of(2, 3, plain=3)
    between: str = one_of("link", "routed", "cards", "vpn")
    node_family: str = one_of("both", "IPv6", plain=4)
    mtu: int = one_of(WIRE_MTU, 1400, 1280, plain=5)
    # Whether only the path has that MTU, and drops in silence what the nodes' devices let through.
    black_hole: bool = one_of(False, True, plain=2)
    filtered: tuple[str, ...] = one_of((), ("gre",), ("udp",), ("gre", "udp"), plain=8)
    # Towards clients. The last node lacks the card with "some cards". No default route leads by a card.
    towards: str = one_of("link", "card", "some cards", "bridge", plain=2)
    client: str = one_of("behind router", "on link", "guest", plain=2)
    # A route leads to the first node.
    vip_by: str = one_of("route", "ECMP", "layer 2", "layer 2")
    vip_number: int = one_of(1, 2, 3, 4)
    stateful_router: bool = one_of(False, True, plain=4)
    # The nodes. Without offloads, each packet on a link is as a wire would carry it.
    strict_rp_filter: bool = one_of(False, True, plain=6)
    offloads: bool = one_of(True, False, plain=2)
    native_xdp: bool = one_of(False, True, plain=3)
    proxy_mode: str = one_of("iptables", "nftables")
    # The Service. `pods` has each pod's node, counted from the first or back from the last.
    families: tuple[str, ...] = one_of(("IPv4",), ("IPv6",), ("IPv4", "IPv6"), ("IPv6", "IPv4"))
    protocols: tuple[str, ...] = one_of(("TCP", "UDP"), ("TCP",), ("UDP",), plain=8)
    pods: tuple[int, ...] = one_of((0, -1), (-1,), (0, 1, -1), (0,), (), plain=10)
    host_network: bool = one_of(False, True, plain=5)
    target_port: int = one_of(8080, 80, plain=2)
    external_policy: str = one_of("Cluster", "Local", plain=4)
    internal_policy: str = one_of("Cluster", "Local", plain=6)
    affinity: str = one_of("None", "ClientIP", plain=5)
    affinity_seconds: int = one_of(10_800, 60)
    # The first node has a zone to itself.
    distribution: str = one_of("", "PreferClose", "PreferSameNode", plain=6)
    source_ranges: str = one_of("none", "the client's", "others", plain=10)
    forwarding: str = one_of("", "GRE", "GREInUDP", "L2", "NAT", plain=5)
    # Traffic. With `paused`, kube-proxy and the agents do not run meanwhile, as during their restart.
    paused: bool = one_of(False, True, plain=3)
    traffic: tuple[Probe, ...] = ()

    def __repr__(self) -> str:
        """As a test would spell it."""
        chosen = (each.name for each in fields(self) if getattr(self, each.name) != each.default)
        return f"Case({', '.join(f'{name}={getattr(self, name)!r}' for name in chosen)})"

    @classmethod
    def from_seed(cls, seed: int) -> "Case":
        """Each field has dice of its own, so that a new field leaves the others as they were."""
        drawn = {
            each.name: random.Random(f"{seed} {each.name}").choice(each.metadata["choices"])
            for each in fields(cls)
            if each.metadata
        }
        case = cls(**drawn).possible()
        return replace(case, traffic=tuple(_traffic(case, random.Random(seed)))).possible()

    @property
    def pod_mtu(self) -> int:
        return min(self.mtu, VPN_MTU) if self.between == "vpn" else self.mtu

    @property
    def has_cards(self) -> bool:
        return self.towards in ("card", "some cards")

    def possible(self) -> "Case":
        """The nearest case that can be built, and whose parts do not contradict each other."""
        changes: dict[str, Any] = {}
        if self.between == "routed" and (self.vip_by == "layer 2" or self.client != "behind router"):
            changes["towards"] = self.towards if self.has_cards else "card"
        if self.client == "guest" and changes.get("towards", self.towards) != "bridge":
            changes["client"] = "on link"
        if self.vip_by != "layer 2":
            changes["vip_number"] = 1
        if self.mtu == WIRE_MTU:
            changes["black_hole"] = False
        if self.towards == "bridge" or self.between == "vpn":
            changes["native_xdp"] = False
        if self.host_network:
            changes |= {"node_family": "both", "pods": tuple(dict.fromkeys(self.pod_nodes))}
        if self.external_policy == "Local":
            changes["forwarding"] = "" if self.forwarding == "NAT" else self.forwarding
            changes["pods"] = (0, -1) if self.pods == (-1,) else changes.get("pods", self.pods)
        # Refusals need the agent, and so do fragments that come out of order.
        if not self.pods:
            changes["paused"] = False
        changes["traffic"] = tuple(
            probe
            for probe in self.traffic
            if probe.protocol in self.protocols
            and not (self.paused and isinstance(probe, probes.Fragments) and not probe.is_in_order)
        )
        return replace(self, **changes)

    @property
    def pod_nodes(self) -> list[int]:
        return [index % self.nodes for index in self.pods]

    def probes(self) -> Iterator[Probe]:
        """The traffic, and what the Service's fields promise."""
        for protocol in self.protocols:
            if self.source_ranges == "others":
                yield probes.ShutOut(protocol)
            elif not self.pods:
                yield probes.Refused(protocol)
            else:
                yield probes.Request(protocol)
                if self.affinity == "ClientIP":
                    yield probes.OnePod(protocol)
                elif not self.distribution:
                    yield probes.EveryPod(protocol)
                if self.distribution and self.vip_by == "route" and self.external_policy == "Cluster":
                    yield probes.NearPod(protocol)
        if self.pods and self.source_ranges != "others":
            yield from self.traffic

    def shrunk(self, fails: Callable[["Case"], bool]) -> "Case":
        """Takes away one thing after another, for as long as the case still fails."""
        case, tried = self, {self}
        while simpler := next((each for each in case._simpler() if each not in tried), None):
            tried.add(simpler)
            if fails(simpler):
                case = simpler
        return case

    def _simpler(self) -> Iterator["Case"]:
        for traffic in ((), *((probe,) for probe in self.traffic)):
            yield replace(self, traffic=traffic)
        for each in fields(self):
            yield replace(self, **{each.name: each.default}).possible()


def _traffic(case: Case, dice: random.Random) -> Iterator[Probe]:
    yield from (probes.Transfer(), probes.HalfClosed(), probes.Silent(dice.choice((1, 1, 1, 1, 1, 6))))
    yield probes.ReusedPort(dice.choice(probes.ReusedPort.ENDINGS))
    edges = [WIRE_MTU, case.pod_mtu, *(case.pod_mtu - added for added in TUNNEL_BYTES)]
    sizes = sorted({edge + offset for edge in edges for offset in (-1, 0, 1)})
    for df in (True, False):
        yield from (probes.Datagram(size, df) for size in dice.sample(sizes, 3))
        yield probes.Datagram(dice.choice((3000, 9000, 30_000)), df)
    yield from (probes.Batch(size) for size in (dice.choice((200, 1200)), dice.choice(sizes)))
    count = dice.randint(2, 5)
    yield from map(probes.Fragments, {tuple(range(count)), tuple(dice.sample(range(count), count))})
