"""The pod networks that people run. Each keeps its makers' defaults, but for having both families."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from devtools import tools
from e2e.testbed.pod_networks import manifests
from e2e.testbed.pod_networks.network import SUBNETS, PodNetwork

if TYPE_CHECKING:
    from e2e.testbed.cluster import Cluster, Manifest

_API_PORT = 6443


class Flannel(PodNetwork):
    applies_policies = False

    def install(self, cluster: "Cluster") -> None:
        # Nodes come with only the plug-ins that kind's own network needs.
        bridge = tools.conda_environment("cni-plugins") / "lib/cni/bridge"
        for node in cluster.nodes:
            cluster.engine.run("docker", "cp", "-L", bridge, f"{node.name}:{cluster.engine.cni_directory}/")
        chart = manifests.path_in("MAGLEV_TEST_FLANNEL_CHART")
        values = {"podCidr": SUBNETS[4], "podCidrv6": SUBNETS[6]}
        manifests.apply(cluster, manifests.render(cluster, chart, values))
        manifests.wait_for(cluster, "kube-flannel-ds")


class Canal(PodNetwork):
    """flannel, with Calico for NetworkPolicy."""

    def install(self, cluster: "Cluster") -> None:
        ranges = [[{"subnet": "usePodCidr"}], [{"subnet": "usePodCidrIPv6"}]]
        objects = _calico_manifest("canal.yaml", "canal-config", {"type": "host-local", "ranges": ranges})
        settings = manifests.find(objects, "ConfigMap", "canal-config")["data"]
        network = {"Network": SUBNETS[4], "EnableIPv6": True, "IPv6Network": SUBNETS[6]}
        settings["net-conf.json"] = json.dumps(json.loads(settings["net-conf.json"]) | network)
        _set_environment(manifests.find(objects, "DaemonSet", "canal"), {"FELIX_IPV6SUPPORT": "true"})
        manifests.apply(cluster, objects)
        manifests.wait_for(cluster, "canal")


class Calico(PodNetwork):
    """With iptables, or in place of kube-proxy with eBPF."""

    def install(self, cluster: "Cluster") -> None:
        addresses = {"type": "calico-ipam", "assign_ipv4": "true", "assign_ipv6": "true"}
        objects = _calico_manifest("calico-vxlan.yaml", "calico-config", addresses)
        environment = {"IP6": "autodetect", "FELIX_IPV6SUPPORT": "true"}
        environment |= {"CALICO_IPV6POOL_NAT_OUTGOING": "true"}
        for version, subnet in SUBNETS.items():
            pool = f"CALICO_IPV{version}POOL"
            # By default, nodes of one subnet would use no tunnel.
            environment |= {f"{pool}_CIDR": subnet, f"{pool}_VXLAN": "Always"}
        if self.replaces_kube_proxy:
            environment |= {
                "KUBERNETES_SERVICE_HOST": cluster.nodes[0].address(),
                "KUBERNETES_SERVICE_PORT": str(_API_PORT),
                "FELIX_BPFENABLED": "true",
                # That sysctl is the whole machine's.
                "FELIX_BPFDISABLEUNPRIVILEGED": "false",
            }
        _set_environment(manifests.find(objects, "DaemonSet", "calico-node"), environment)
        manifests.apply(cluster, objects)
        manifests.wait_for(cluster, "calico-node")


@dataclass(frozen=True)
class Cilium(PodNetwork):
    """Over VXLAN, or with native routing, BPF masquerading and BPF host routing."""

    routes_natively: bool = False

    def install(self, cluster: "Cluster") -> None:
        self.configure(cluster, {})
        manifests.wait_for(cluster, "cilium")

    @contextmanager
    def changed(self, cluster: "Cluster", values: dict[str, Any]) -> Iterator[Callable[[], None]]:
        """Other values of its chart, for the block. Yields a function that waits until they are in force."""
        try:
            self.configure(cluster, values)
            yield lambda: manifests.wait_for(cluster, "cilium")
        finally:
            self.install(cluster)

    def configure(self, cluster: "Cluster", more: dict[str, Any]) -> None:
        capabilities = "CHOWN KILL NET_ADMIN NET_RAW IPC_LOCK SYS_ADMIN BPF PERFMON DAC_OVERRIDE FOWNER"
        values: dict[str, Any] = {
            "ipv6": {"enabled": True},
            "ipam": {"mode": "kubernetes"},
            "rollOutCiliumPods": True,
            "updateStrategy": {"rollingUpdate": {"maxUnavailable": "100%"}},
            # These carry no pod's packets here, and would need more images and cores.
            "operator": {"replicas": 1},
            "envoy": {"enabled": False},
            "l7Proxy": False,
            "hubble": {"enabled": False},
            # A node may have no systemd, no modules and no SYS_RESOURCE.
            "sysctlfix": {"enabled": False},
            "securityContext": {
                "capabilities": {
                    "ciliumAgent": [*capabilities.split(), "SETGID", "SETUID"],
                    "cleanCiliumState": ["NET_ADMIN", "SYS_ADMIN"],
                }
            },
        }
        if self.replaces_kube_proxy:
            values |= {
                "kubeProxyReplacement": True,
                "k8sServiceHost": cluster.nodes[0].address(),
                "k8sServicePort": _API_PORT,
            }
        if self.routes_natively:
            values |= {
                "routingMode": "native",
                "autoDirectNodeRoutes": True,
                "ipv4NativeRoutingCIDR": SUBNETS[4],
                "ipv6NativeRoutingCIDR": SUBNETS[6],
                "bpf": {"masquerade": True},
            }
        chart = manifests.path_in("MAGLEV_TEST_CILIUM_CHART")
        manifests.apply(cluster, manifests.render(cluster, chart, values | more))


def _calico_manifest(file: str, config_map: str, addresses: dict[str, Any]) -> list["Manifest"]:
    objects = manifests.parse((manifests.path_in("MAGLEV_TEST_CALICO_MANIFESTS") / file).read_text())
    settings = manifests.find(objects, "ConfigMap", config_map)["data"]
    # It is JSON only once Calico has filled it in.
    before, _, rest = settings["cni_network_config"].partition('"ipam": {')
    settings["cni_network_config"] = f'{before}"ipam": {json.dumps(addresses)}{rest.partition("}")[2]}'
    return objects


def _set_environment(workload: "Manifest", values: dict[str, str]) -> None:
    for container in manifests.containers_of(workload):
        kept = [each for each in container.get("env", ()) if each["name"] not in values]
        container["env"] = kept + [{"name": name, "value": value} for name, value in values.items()]
