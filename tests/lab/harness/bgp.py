"""Real BIRD on the lab's router, and a real speaker on each node."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any

from devtools.released import PACKAGE_FOLDERS, checkout
from maglev.protocol.report import SessionReport
from tests.lab.harness.lab import Lab
from tests.lab.harness.node import Node
from tests.lab.harness.router import VIP_RANGES

ROUTER_ASN, NODE_ASN = 64500, 4_200_000_001
ROUTER_ADDRESSES = ("172.18.0.1", "fd00:18::1")
# What the chart gives the speaker.
CAPABILITIES = "-all,+net_admin,+net_raw,+net_bind_service"
COMMON = """
router id 172.18.0.1;
log stderr all;
protocol device { }
# Through these, the router finds the next hops that a multihop session gives it.
protocol direct { ipv4; ipv6; }
protocol bfd { interface "*" { interval 100 ms; }; multihop { interval 100 ms; }; }
protocol kernel { ipv4 { export where source = RTS_BGP; }; merge paths on; }
protocol kernel { ipv6 { export where source = RTS_BGP; }; merge paths on; }
"""


def peer(name: str = "router", **spec: Any) -> tuple[str, dict[str, Any]]:
    """Keywords are fields of a MaglevBGPPeer's spec."""
    defaults = {"address": ROUTER_ADDRESSES[0], "asn": ROUTER_ASN, "localASN": NODE_ASN}
    return name, defaults | spec


class Peering:
    """The speakers, and what some router learns of them. Takes the lab's own route to the VIPs away."""

    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self.speakers: dict[Node, subprocess.Popen[bytes]] = {}
        lab.router.ip(*(f"route delete {prefix}" for prefix in VIP_RANGES))

    def start_speaker(self, node: Node, *, released: bool = False) -> None:
        environment = node.environment({"work_path": self.work_path(node), "withdraw_seconds": 1})
        entry: tuple[object, ...] = ("-m", "tests.lab.harness.speaker_entry")
        if released:
            environment["PYTHONPATH"] = os.pathsep.join(str(checkout() / each) for each in PACKAGE_FOLDERS)
            entry = ("-P", checkout() / "tests/lab/harness/speaker_entry.py")
        # The first process of a PID namespace takes BIRD with it, as that of a container does.
        with node.log_file.open("a") as log:
            self.speakers[node] = node.spawn(
                *("unshare", "--pid", "--kill-child"),
                *("setpriv", f"--bounding-set={CAPABILITIES}", "--inh-caps=-all"),
                *(sys.executable, *entry, self._lab.directory),
                env=environment,
                stdout=log,
                stderr=log,
            )

    def stop_speaker(self, node: Node) -> None:
        os.kill(self.speaker_pid(node), signal.SIGTERM)
        assert self.speakers[node].wait(30) == 0

    def work_path(self, node: Node) -> Path:
        return self._lab.directory / f"{node.name}-bird"

    def speaker_pid(self, node: Node) -> int:
        [pid] = _children(self.speakers[node].pid)
        return pid

    def bird_pids(self, node: Node) -> list[int]:
        return _children(self.speaker_pid(node))

    def paths(self, address: str) -> list[dict[str, Any]]:
        """Of the router's kernel route."""
        family = "-6" if ":" in address else "-4"
        routes = json.loads(self._lab.router.run("ip", family, "--json", "route", "show", address))
        return [hop for route in routes for hop in route.get("nexthops", [route])]

    def next_hops(self, address: str) -> set[Node]:
        """The nodes in the router's kernel route."""
        paths = self.paths(address)
        return {
            node
            for node in self._lab.nodes
            for hop in paths
            if hop.get("gateway") in node.addresses or hop.get("dev") == node.port.name
        }

    def wait_for_route(self, address: str, *nodes: Node) -> None:
        self._lab.wait_until(lambda: self.next_hops(address) == set(nodes), f"{address} goes to {nodes}")

    def session(self, node: Node, name: str | None = None) -> SessionReport | None:
        return next((each for each in self._lab.report(node).sessions if name in (None, each.peer)), None)


class Bgp(Peering):
    """With BIRD as the router."""

    def __init__(
        self,
        lab: Lab,
        options: str = "",
        *,
        asn: int = ROUTER_ASN,
        more: str = "",
        dual_stack: bool = False,
        released: bool = False,
    ) -> None:
        """`options` go into each of the router's sessions, and `more` after them all."""
        super().__init__(lab)
        self._socket = lab.directory / "router.ctl"
        channels = {family: f"{family} {{ import all; export none; }};" for family in ("ipv4", "ipv6")}
        sessions = (
            f"protocol bgp {family}_{node.number} {{ local {own} as {asn}; neighbor {address} as {NODE_ASN};"
            f" passive; error wait time 1, 1; {options}"
            f" {' '.join(channels.values()) if dual_stack else channels[family]} }}\n"
            for node in lab.nodes
            for family, own, address in zip(channels, ROUTER_ADDRESSES, node.addresses, strict=True)
        )
        config = lab.directory / "router.conf"
        config.write_text(COMMON + "".join(sessions) + more)
        with (lab.directory / "router.log").open("a") as log:
            lab.router.spawn("bird", "-f", "-c", config, "-s", self._socket, stdout=log, stderr=log)
        for node in lab.nodes:
            self.start_speaker(node, released=released)

    def ask(self, *command: str) -> str:
        return self._lab.router.run("birdc", "-s", self._socket, *command, check=False)

    def withdrawals(self) -> int:
        """How many routes the router has lost, by a withdrawal or with a session."""
        listed = self.ask("show", "protocols", "all")
        counts = re.findall(r"Import withdraws: +(\d+)", listed)
        assert counts
        ended = (self._lab.directory / "router.log").read_text().count("Received:")
        return sum(map(int, counts)) + ended + listed.count("Last error")


def _children(pid: int) -> list[int]:
    found = subprocess.run(["pgrep", "--parent", str(pid)], capture_output=True, text=True)
    return [int(word) for word in found.stdout.split()]
