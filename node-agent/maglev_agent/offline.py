"""A node whose programs are loaded and programmed but attached to nothing, for replays and benchmarks."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from maglev.api.backendset import BackendSet
from maglev.base.addresses import is_ipv6
from maglev.protocol.keys import ClusterKeys
from maglev.protocol.roster import Roster
from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import Records
from maglev_agent.bpf.objects import Run, u32
from maglev_agent.dataplane.pinned.pins import Pins
from maglev_agent.dataplane.plane import Capacities, DataPlane
from maglev_agent.desired.wanted import LocalPod, NextHop, PublishedSet, Uplink
from maglev_agent.handoff.freshness import Freshness
from maglev_agent.reconcile.programmer import Programmer
from maglev_agent.services.registry import Services
from maglev_agent.services.surroundings import Surroundings

# A test run has its packet arrive on the loopback device.
_INTERFACE = 1
OWN_MAC = bytes.fromhex("020000000001")
SMALL = Capacities(tcp_flows=4096, udp_flows=4096, half_open_flows=4096, tracked_flows=65536, claims=4096)
_FOR_EVER = 2**64 - 1


@dataclass(frozen=True, slots=True)
class Verdict:
    # Such as "forward_balanced" or "drop_no_backend".
    outcome: str
    action: int
    frame: bytes
    # The layout.PACKET as the program left it; None if it was not ours.
    packet: Records | None


class OfflineNode:
    def __init__(
        self,
        name: str,
        roster: Roster,
        keys: ClusterKeys,
        *,
        mtu: int = 1500,
        capacities: Capacities = SMALL,
        pins: Pins | None = None,
    ) -> None:
        self.plane = DataPlane.load(capacities, pins)
        self.plane.settings["hand_off"] = True
        self.services = Services(self.plane, name)
        self.services.surroundings = Surroundings.of(roster, name)
        self.programmer = Programmer(self.plane, self.services)
        self.freshness = Freshness(self.plane)
        self.settling = self.programmer.settling
        self.settling.use_keys(keys)
        self.uplink = Uplink("offline", _INTERFACE, OWN_MAC, mtu, "")
        self._roster = roster
        self._outside_hosts: set[str] = set()
        self._generations: Counter[str] = Counter()
        self._route()

    def use_pods(self, pods: Iterable[LocalPod]) -> None:
        self.programmer.admissions.use_pods({pod.uid: pod for pod in pods})

    def program(self, namespace: str, name: str, spec: BackendSet) -> None:
        outside = {
            address for backend in spec.backends if backend.node is None for address in backend.addresses
        }
        if outside - self._outside_hosts:
            self._outside_hosts |= outside
            self._route()
        key = f"{namespace}/{name}"
        self._generations[key] += 1
        self.programmer.program(key, PublishedSet(namespace, name, key, self._generations[key], spec))

    def _route(self) -> None:
        nodes = self.services.nodes
        nodes.update(self._roster, self._outside_hosts)
        self.freshness.choose_next_searchers(nodes)
        sources = nodes.sources
        hops: Mapping[str, NextHop] = {
            address: NextHop(
                _INTERFACE, OWN_MAC, mac_of(address), sources[is_ipv6(address)], self.uplink.mtu, True
            )
            for address in nodes.destinations
            if is_ipv6(address) in sources
        }
        nodes.route(hops, [self.uplink])

    def run(self, frame: bytes, program: str = "maglev_xdp") -> Verdict:
        self.plane.settings["trace_until"] = _FOR_EVER
        self.forget_trace()
        return self.verdict_of(self.plane.programs[program].run(frame))

    def reset_rate_limits(self) -> None:
        """Offline, packets come as fast as they can be read, which says nothing of their rate."""
        rate_limits = self.plane.maps["rate_limits"]
        for number in range(layout.C.RATE_LIMIT_SHARE):
            rate_limits.put(u32(number), bytes(rate_limits.info.value_size))

    def forget_trace(self) -> None:
        traces = self.plane.maps["traces"]
        traces.put(u32(0), bytes(traces.get_per_cpu(u32(0), layout.TRACE).nbytes))

    def verdict_of(self, run: Run) -> Verdict:
        """Of the one run since the trace was forgotten."""
        packets = self.plane.maps["traces"].get_per_cpu(u32(0), layout.TRACE)["packet"].ravel()
        traced = np.flatnonzero(packets["outcome"])
        packet = packets[traced[0]] if len(traced) else None
        outcome = layout.OUTCOMES[0 if packet is None else int(packet["outcome"])]
        return Verdict(outcome, run.action, run.frame, packet)


def mac_of(address: str) -> bytes:
    """A made-up, locally administered MAC for a next hop."""
    return b"\x02\x01" + layout.pack_address(address)[-4:]
