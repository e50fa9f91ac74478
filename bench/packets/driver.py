"""Runs a program on a stream of packets, by way of driver.c."""

import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from maglev_agent.bpf.loader import load_object
from maglev_agent.bpf.objects import Program, u32

XDP_PASS, XDP_TX, TC_CONTINUE = 2, 3, 2**32 - 1

_COUNTERS = (
    "length",
    "source_offset",
    "sources",
    "source",
    "destination_offset",
    "destinations",
    "destination",
    "changed",
    "step",
    "token_offset",
    "learns_tokens",
    "turn",
)
_TRAFFIC = np.dtype([("frame", "V128"), *((name, "<u4") for name in _COUNTERS), ("padding", "V80")])
# The last of the tunnel's headers.
_TOKEN_BYTES = 4
_ROOT = Path(__file__).parents[2]


@dataclass(frozen=True)
class Traffic:
    """Copies of one frame, of 70 or 126 bytes, whose addresses count through a range."""

    frame: bytes
    sources: int = 1
    destinations: int = 1
    # From one source to the next. With no factor in common with `sources`, each still comes once a cycle.
    step: int = 1
    # With any, the sources are those of the inner packet, and each gets its token.
    tunnel_bytes: int = 0
    # The sources are clients, so here it is the destination that counts through them.
    is_reply: bool = False


@dataclass
class Subject:
    """A program, and what it must do to every packet."""

    program: Program
    action: int = XDP_TX
    changes_packets: bool = True
    # "xdp", "xdp_frags" or "tc". A program can be tail-called only by one of its own kind.
    hook: str = "xdp"
    # Where its stream of flows stands, so that the next run goes on from there.
    turn: int = 0


@dataclass(frozen=True)
class Programs:
    """One node's."""

    by_name: dict[str, Program]

    def balancer(self, action: int = XDP_TX) -> Subject:
        return Subject(self.by_name["maglev_xdp"], action, hook="xdp_frags")


class Driver:
    def __init__(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            built = Path(folder) / "driver.o"
            subprocess.run(
                [sys.executable, _ROOT / "hatch_build.py", Path(__file__).with_name("driver.c"), built],
                check=True,
            )
            self._maps, self.programs = load_object(built, {}, {})
        self._by_cpu = self._maps["traffic_by_cpu"].view(_TRAFFIC)
        self._tokens = self._maps["tokens"].view(np.dtype("<u8"))
        self._tokens_by_source = self._tokens[:0]
        self._token_order = (0, 0)

    def learn_tokens(self, sender: Subject, traffic: Traffic, tunnel_bytes: int) -> None:
        """Notes the token that the sender gives each source. The traffic's step must be 1."""
        self.select(sender)
        self.run(sender, traffic, traffic.sources + 1, added_bytes=tunnel_bytes)
        self._tokens_by_source, self._token_order = self._tokens[: traffic.sources].copy(), (0, 0)

    def select(self, subject: Subject, traffic: Traffic | None = None) -> None:
        """Traffic in a tunnel must be named too."""
        if traffic and traffic.tunnel_bytes and self._token_order != (traffic.sources, traffic.step):
            self._token_order = (traffic.sources, traffic.step)
            sources = np.arange(traffic.sources) * traffic.step % traffic.sources
            self._tokens[: traffic.sources] = self._tokens_by_source[sources]
        self._maps[f"{subject.hook}_candidate"].put(u32(0), u32(subject.program.fd))

    def run(self, subject: Subject, traffic: Traffic, packets: int, *, added_bytes: int = 0) -> float:
        """Returns nanoseconds a packet. The subject must be selected, and this thread pinned to a CPU.

        If the subject adds a tunnel of `added_bytes`, its tokens are learnt.
        """
        (cpu,) = os.sched_getaffinity(0)
        state = self._by_cpu[cpu]
        state["frame"], state["length"] = (bytes(2) + traffic.frame).ljust(128, b"\0"), len(traffic.frame)
        is_ipv6 = traffic.frame[12:14] == b"\x86\xdd"
        offsets = np.add((20, 36) if is_ipv6 else (12, 16), traffic.tunnel_bytes)
        state["source_offset"], state["destination_offset"] = offsets[::-1] if traffic.is_reply else offsets
        state["token_offset"] = max((traffic.tunnel_bytes or added_bytes) - _TOKEN_BYTES, 0)
        state["learns_tokens"], state["turn"] = bool(added_bytes), subject.turn % traffic.sources
        state["sources"], state["destinations"] = traffic.sources, traffic.destinations
        state["source"], state["step"], state["changed"] = (
            subject.turn * traffic.step % traffic.sources,
            traffic.step,
            0,
        )

        run = self.programs[f"drive_{subject.hook}"].run(traffic.frame, repeat=packets)
        subject.turn += packets
        changed = int(state["changed"]) + (run.frame != traffic.frame and subject.changes_packets)
        if run.action != subject.action or changed != packets * subject.changes_packets:
            raise SystemExit(f"the program changed {changed} of {packets} packets, and returned {run.action}")
        return float(run.nanoseconds)
