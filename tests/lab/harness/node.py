"""A node: forwarding, a masquerading pod network, and a real agent process."""

import http.client
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from maglev.protocol.roster import Withdrawal
from maglev_agent.bpf import layout
from maglev_agent.bpf.objects import Map
from maglev_agent.dataplane.pinned.pins import Pins
from maglev_agent.dataplane.plane import DataPlane
from maglev_kube.settings import variable
from tests.lab.harness.namespace import Namespace
from tests.lab.harness.router import FORWARDING, Router, configure
from tests.lab.harness.servers import Server
from tests.lab.harness.waiting import Background
from tests.metrics_token import AUTHORIZATION, TOKEN_FILE

PROJECT = Path(__file__).parents[3]
AGENT_PORT = 9471
ENTRY = ("-m", "tests.lab.harness.agent_entry")
SMALL_TABLES = {
    "tcp_flows": 16384,
    "udp_flows": 4096,
    "half_open_flows": 4096,
    "tracked_flows": 16384,
    "claims": 32768,
}
# What the chart gives the agent.
CAPABILITIES = "-all,+bpf,+perfmon,+net_admin,+net_raw"
# What most CNIs, and kube-proxy, leave in a node's firewall.
POD_NETWORK = """
table inet cni {
    chain postrouting {
        type nat hook postrouting priority srcnat
        ip saddr 10.244.0.0/16 ip daddr != 10.244.0.0/16 masquerade
        ip6 saddr fd00:244::/32 ip6 daddr != fd00:244::/32 masquerade
    }
    chain forward {
        type filter hook forward priority filter
        ct state invalid counter drop
    }
}
"""


class Node(Namespace):
    def __init__(
        self, name: str, number: int, router: Router, directory: Path, *, routed: bool, **host_options: object
    ) -> None:
        super().__init__(name, **host_options)
        self.number = number
        self.router = router
        self.sysctl(FORWARDING | {"net.ipv6.conf.all.keep_addr_on_down": 1})
        self.port = router.plug(self, routed=routed)
        self.addresses = self.port.addresses
        router.route((f"10.244.{number}.0/24", f"fd00:244:{number}::/64"), [self.port])
        self.nft(POD_NETWORK)

        # What its Node object says.
        self.internal_addresses: tuple[str, ...] = self.addresses
        self.ready = True
        self.has_agent_pod = True
        self.labels: dict[str, str] = {}
        self.withdrawal: Withdrawal | None = None
        # While False, this node's agent hears of no change, as if its watches had stalled.
        self.watching = True
        self.link_is_up = True
        self.settings: dict[str, object] = {**SMALL_TABLES, "inspection_socket": directory / f"{name}.sock"}
        self.settings["state_path"] = directory / f"{name}-bgp"
        self.agent: subprocess.Popen[bytes] | None = None
        self.view_file = directory / f"{name}.json"
        self.log_file = directory / f"{name}.log"

    def new_server(self, name: str, background: Background) -> Server:
        """One that can listen on this node and in its pods."""
        return Server(name, background)

    def start_agent(
        self,
        *,
        entry: Sequence[object] = ENTRY,
        variables: Mapping[str, str] | None = None,
        **settings: object,
    ) -> None:
        """Returns at once; `Lab.sync` waits for it. Other keywords are fields of the agent's Settings."""
        assert self.agent is None
        with self.log_file.open("a") as log:
            self.agent = self.spawn(
                *("setpriv", f"--bounding-set={CAPABILITIES}", "--inh-caps=-all"),
                *(sys.executable, *entry, self.view_file),
                env=self.environment(settings) | dict(variables or {}),
                stdout=log,
                stderr=log,
            )

    def stop_agent(self, with_signal: int = signal.SIGKILL) -> int:
        assert self.agent
        agent, self.agent = self.agent, None
        agent.send_signal(with_signal)
        return agent.wait(timeout=30)

    def uninstall(self) -> None:
        state = f"{variable('state_path')}={self.settings['state_path']}"
        self.run("env", state, Path(sys.executable).with_name("maglev-agent"), "uninstall")

    def environment(self, settings: Mapping[str, object]) -> dict[str, str]:
        chosen = {"node_name": self.name, "metrics_token_file": TOKEN_FILE, **self.settings, **settings}
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("MAGLEV_")}
        variables = {variable(field): str(value) for field, value in chosen.items()}
        search_path = os.pathsep.join(filter(None, (str(PROJECT), os.environ.get("PYTHONPATH"))))
        return inherited | variables | {"PYTHONPATH": search_path}

    def agent_listens(self) -> bool:
        with self.socket(socket.AF_INET) as caller:
            return caller.connect_ex(("127.0.0.1", AGENT_PORT)) == 0

    def data_plane(self) -> DataPlane:
        return DataPlane.open(Pins(self.path("/sys/fs/bpf/maglev")))

    def avoids_a_node(self) -> bool:
        """The data plane avoids a node for a little longer than reports call it unreachable."""
        nodes = Map.open_pinned(Pins(self.path("/sys/fs/bpf/maglev")).state / "maps/nodes").view(layout.NODE)
        return bool(nodes["down"][nodes["flags"] != 0].any())

    def assert_agent_lives(self) -> None:
        if self.agent and self.agent.poll() is not None:
            raise AssertionError(f"the agent of {self.name} died:\n{self.log_file.read_text()[-4000:]}")

    def set_link(self, *, up: bool) -> None:
        """Cuts or mends the cable at the switch."""
        self.router.ip(f"link set {self.port.name} {'up' if up else 'down'}")
        self.link_is_up = up

    def move_uplink_to_bridge(self) -> None:
        self.ip(
            "address flush dev eth0",
            f"link add uplink address 02:00:00:00:01:{self.number:02x} type bridge",
            "link set eth0 master uplink",
        )
        configure(self, "uplink", self.port)

    def http(
        self, path: str, body: bytes | None = None, headers: Mapping[str, str] = AUTHORIZATION
    ) -> tuple[int, str]:
        connection = http.client.HTTPConnection("127.0.0.1", AGENT_PORT, timeout=30)
        try:
            with self.entered():
                connection.connect()
            connection.request("GET" if body is None else "POST", path, body, dict(headers))
            response = connection.getresponse()
            return response.status, response.read().decode(errors="replace")
        finally:
            connection.close()

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the samples that have these labels."""
        families = list(text_string_to_metric_families(self.http("/metrics")[1]))
        assert any(name.removesuffix("_total") == family.name for family in families), f"no metric {name}"
        samples = (sample for family in families for sample in family.samples if sample.name == name)
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())
