"""The pod networks that the cluster can have. MAGLEV_TEST_POD_NETWORK chooses one."""

import os

from e2e.testbed import UnavailableError
from e2e.testbed.pod_networks.network import SUBNETS, PodNetwork
from e2e.testbed.pod_networks.products import Calico, Canal, Cilium, Flannel
from e2e.testbed.pod_networks.routed import Routed

__all__ = ["SUBNETS", "Cilium", "PodNetwork", "Routed", "chosen"]

_BY_NAME = {
    "routed": Routed(),
    "flannel": Flannel(),
    "canal": Canal(),
    "calico": Calico(),
    "calico-ebpf": Calico(replaces_kube_proxy=True),
    "cilium": Cilium(),
    "cilium-no-kube-proxy": Cilium(replaces_kube_proxy=True),
    "cilium-native": Cilium(replaces_kube_proxy=True, routes_natively=True),
}


def chosen() -> PodNetwork:
    name = os.environ.get("MAGLEV_TEST_POD_NETWORK") or "routed"
    if name not in _BY_NAME:
        raise UnavailableError(f"MAGLEV_TEST_POD_NETWORK is {name}. It can be {', '.join(_BY_NAME)}.")
    return _BY_NAME[name]
