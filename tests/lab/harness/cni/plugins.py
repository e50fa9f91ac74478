"""The reference CNI plug-ins, as Debian builds them, run as a container runtime runs them."""

import json
from functools import cache
from pathlib import Path
from typing import Any

from devtools import apt
from tests.lab.harness.cni.network import CLUSTER_RANGES, FAMILIES, PodNetwork, add_iptables, pod_ranges
from tests.lab.harness.namespace import Namespace
from tests.lab.harness.node import Node
from tests.lab.harness.pod import TARGET_PORT, Pod, Wire

# As for VXLAN over IPv6.
OVERLAY_BYTES = 70


@cache
def _directory() -> Path:
    return apt.unpacked("cni-plugins", ["containernetworking-plugins"]) / "usr/lib/cni"


class PluginNetwork(PodNetwork):
    """A main plug-in with addresses from host-local, and then portmap."""

    def add(self, node: Node, pod: Namespace, plugin: dict[str, Any], routes: tuple[str, ...]) -> Wire:
        ipam = {
            "type": "host-local",
            "dataDir": str(self.lab.directory / f"{node.name}-addresses"),
            "ranges": [[{"subnet": prefix}] for prefix in pod_ranges(node)],
            "routes": [{"dst": prefix} for prefix in routes],
        }
        result = _run(node, pod, plugin | {"ipam": ipam})
        mapping = {"hostPort": _host_port(pod), "containerPort": TARGET_PORT, "protocol": "tcp"}
        _run(
            node, pod, {"type": "portmap", "prevResult": result, "runtimeConfig": {"portMappings": [mapping]}}
        )
        (link,) = (each["name"] for each in result["interfaces"] if each["name"].startswith("veth"))
        ipv4, ipv6 = (each["address"].partition("/")[0] for each in result["ips"])
        return Wire(link, (ipv4, ipv6))

    def host_port(self, pod: Pod) -> int:
        """The port of its node that leads to the pod's served TCP port."""
        return _host_port(pod.host)


class PointToPoint(PluginNetwork):
    """The ptp plug-in, with plain routes between nodes."""

    def install(self, node: Node) -> None:
        self.route_directly(node)
        self.masquerade(node)

    def connect(self, node: Node, pod: Namespace, number: int) -> Wire:
        return self.add(node, pod, {"type": "ptp", "mtu": node.router.mtu}, ("0.0.0.0/0", "::/0"))


class Bridge(PluginNetwork):
    """The bridge plug-in, with room for an overlay, on a host whose forward chain drops by default."""

    def install(self, node: Node) -> None:
        node.sysctl({f"net.bridge.bridge-nf-call-{tables}": 1 for tables in ("iptables", "ip6tables")})
        self.route_directly(node)
        self.masquerade(node)
        for family in FAMILIES:
            rules = (f"-A FORWARD {side} {CLUSTER_RANGES[family]} -j ACCEPT" for side in ("-s", "-d"))
            add_iptables(node, family, "\n".join(("*filter", ":FORWARD DROP", *rules, "COMMIT")))

    def connect(self, node: Node, pod: Namespace, number: int) -> Wire:
        bridge = {"type": "bridge", "isDefaultGateway": True, "hairpinMode": True}
        return self.add(node, pod, bridge | {"mtu": node.router.mtu - OVERLAY_BYTES}, CLUSTER_RANGES)


def _host_port(pod: Namespace) -> int:
    return 20_000 + int(pod.name.rpartition("-")[2])


def _run(node: Node, pod: Namespace, plugin: dict[str, Any]) -> dict[str, Any]:
    variables = (
        "CNI_COMMAND=ADD",
        f"CNI_CONTAINERID={pod.name}",
        f"CNI_NETNS=/proc/{pod.pid}/ns/net",
        "CNI_IFNAME=eth0",
        f"CNI_PATH={_directory()}",
    )
    configuration = json.dumps({"cniVersion": "0.3.1", "name": "lab"} | plugin)
    return json.loads(node.run("env", *variables, _directory() / plugin["type"], stdin=configuration))
