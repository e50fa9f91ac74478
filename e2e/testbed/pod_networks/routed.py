"""A pod network like kind's own, made of the reference CNI plug-ins: a veth and a route for each pod."""

import json
from ipaddress import ip_network
from typing import TYPE_CHECKING, Any

from e2e.testbed.hosts import Container
from e2e.testbed.pod_networks.network import SUBNETS, PodNetwork
from e2e.testbed.waiting import eventually

if TYPE_CHECKING:
    from e2e.testbed.cluster import Cluster

_IPTABLES = {4: "iptables", 6: "ip6tables"}


class Routed(PodNetwork):
    applies_policies = False

    def install(self, cluster: "Cluster") -> None:
        pod_ranges = eventually(lambda: _pod_ranges(cluster), "every node has its pod ranges")
        routes = {
            node: [f"ip route replace {pods} via {node.address(ip_network(pods).version)}" for pods in ranges]
            for node, ranges in pod_ranges.items()
        }
        masquerading = [
            f"{_IPTABLES[version]} -t nat -A POSTROUTING -s {pods} ! -d {pods} -o eth0 -j MASQUERADE"
            for version, pods in SUBNETS.items()
        ]
        for node, ranges in pod_ranges.items():
            to_others = [route for other in routes if other is not node for route in routes[other]]
            # The node runs it again when it restarts.
            script = "cat > /etc/pod-network.sh; sh -e /etc/pod-network.sh"
            node.run("sh", "-ec", script, stdin="\n".join([*masquerading, *to_others]))
            # Copied, so that containerd never reads half of it.
            script = "cat > /run/pods.conflist; cp /run/pods.conflist /etc/cni/net.d/"
            node.run("sh", "-ec", script, stdin=json.dumps(_cni_configuration(ranges)))


def _pod_ranges(cluster: "Cluster") -> dict[Container, list[str]]:
    ranges = {
        cluster.node(node["metadata"]["name"]): node["spec"].get("podCIDRs")
        for node in cluster.get("nodes")["items"]
    }
    return ranges if len(ranges) == len(cluster.nodes) and all(ranges.values()) else {}


def _cni_configuration(ranges: list[str]) -> dict[str, Any]:
    addresses = {
        "type": "host-local",
        "dataDir": "/run/pod-addresses",
        "ranges": [[{"subnet": pods}] for pods in ranges],
        "routes": [{"dst": "0.0.0.0/0"}, {"dst": "::/0"}],
    }
    plugins = [
        {"type": "ptp", "mtu": 1500, "ipam": addresses},
        {"type": "portmap", "capabilities": {"portMappings": True}},
    ]
    return {"cniVersion": "1.0.0", "name": "pods", "plugins": plugins}
