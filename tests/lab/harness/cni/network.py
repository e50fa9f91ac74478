"""What all pod networks have in common."""

from abc import ABC, abstractmethod

from tests.lab.harness.lab import Lab
from tests.lab.harness.namespace import Namespace
from tests.lab.harness.node import Node
from tests.lab.harness.pod import Pod, Wire

CLUSTER_RANGES = ("10.244.0.0/16", "fd00:244::/32")
FAMILIES = (0, 1)
# What kube-proxy has for all services alike. A network's rules come after these, unless it inserts them.
KUBE_PROXY = """
*filter
:KUBE-FORWARD -
-A FORWARD -j KUBE-FORWARD
-A KUBE-FORWARD -m conntrack --ctstate INVALID -j DROP
-A KUBE-FORWARD -m mark --mark 0x4000/0x4000 -j ACCEPT
-A KUBE-FORWARD -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
COMMIT
*nat
:KUBE-POSTROUTING -
-A POSTROUTING -j KUBE-POSTROUTING
-A KUBE-POSTROUTING -m mark ! --mark 0x4000/0x4000 -j RETURN
-A KUBE-POSTROUTING -j MARK --xor-mark 0x4000
-A KUBE-POSTROUTING -j MASQUERADE --random-fully
COMMIT
"""


class PodNetwork(ABC):
    """Takes the place of the lab's own pod network on every node. Make it before any pod."""

    has_kube_proxy = True

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        for node in lab.nodes:
            node.nft("delete table inet cni")
            # So that a packet which leaves with a pod's address gets no answer, unless the network routes it.
            lab.router.ip(*(f"route delete {prefix}" for prefix in pod_ranges(node)))
            for family in FAMILIES if self.has_kube_proxy else ():
                add_iptables(node, family, KUBE_PROXY)
            self.install(node)

    @abstractmethod
    def install(self, node: Node) -> None:
        """What the network's daemon does to a node."""

    @abstractmethod
    def connect(self, node: Node, pod: Namespace, number: int) -> Wire:
        """What its plug-in does for a pod."""

    def add_pod(self, node: Node) -> Pod:
        return self.lab.add_pod(node, connect=self.connect)

    def source_outside(self, pod: Pod, family: int) -> str:
        """The address that hosts outside the cluster see on what a pod sends of its own accord."""
        return pod.node.addresses[family]

    def others(self, node: Node) -> list[Node]:
        return [other for other in self.lab.nodes if other is not node]

    def route_directly(self, node: Node) -> None:
        """Other nodes' pods are reached through those nodes' addresses, with no tunnel."""
        for other in self.others(node):
            ways = zip(pod_ranges(other), other.addresses, strict=True)
            node.ip(*(f"route add {prefix} via {address}" for prefix, address in ways))

    def masquerade(self, node: Node) -> None:
        """What pods send to anything but pods."""
        for family, cluster in enumerate(CLUSTER_RANGES):
            rule = f"-s {cluster} ! -d {cluster} -j MASQUERADE"
            add_iptables(node, family, f"*nat\n-A POSTROUTING {rule}\nCOMMIT")


def pod_ranges(node: Node) -> tuple[str, str]:
    return (f"10.244.{node.number}.0/24", f"fd00:244:{node.number}::/64")


def add_iptables(node: Node, family: int, rules: str) -> None:
    """`rules` are in the form of iptables-save."""
    lines = (line.strip() for line in rules.splitlines())
    node.run(("iptables-restore", "ip6tables-restore")[family], "--noflush", stdin="\n".join(lines) + "\n")
