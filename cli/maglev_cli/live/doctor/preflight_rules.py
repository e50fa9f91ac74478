"""The rules of `maglev doctor --preflight`. docs/install.md and docs/networks.md have the reasons."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from maglev.base.listing import first_few
from maglev.planner.loadbalancer import LOAD_BALANCER_CLASS, current_addresses, is_ours
from maglev_cli.live.doctor import service_lb
from maglev_cli.live.doctor.findings import Finding, fault, ok, warning
from maglev_cli.live.doctor.links import Link
from maglev_kube.resources import Object, key_of

OLDEST_KUBERNETES, OLDEST_KERNEL = (1, 31), (6, 1)
# From here on, tc programs have places of their own, and Cilium removes none of ours.
KERNEL_WITH_TCX = (6, 6)
ARCHITECTURES = ("amd64", "arm64")
# An IPv6 packet of the least size that every link must carry, in the largest tunnel.
SMALLEST_MTU = 1280 + 60
ETHERNET_MTU = 1500
_WITH_XDP = (
    *("bnxt_en", "ena", "gve", "hv_netvsc", "i40e", "ice", "igb", "igc", "ixgbe", "ixgbevf"),
    *("mlx4_core", "mlx5_core", "nfp", "qede", "sfc", "virtio_net"),
)
# By the start of their DaemonSet's name: what it is, and whether the tests have met it or an imitation.
_POD_NETWORKS = {
    "antrea-agent": ("Antrea", False),
    "aws-node": ("Amazon's VPC CNI", True),
    "calico-node": ("Calico", True),
    "canal": ("Canal", False),
    "cilium": ("Cilium", True),
    "kindnet": ("kindnet", True),
    "kube-flannel": ("flannel", True),
    "kube-router": ("kube-router", False),
    "ovnkube-node": ("OVN-Kubernetes", True),
}
_APART = "keep its addresses out of our pools"
# By a part of their image's name.
_BALANCERS = {
    "metallb/speaker": ("MetalLB", f"{_APART}, or move them as docs/metallb.md says"),
    "kube-vip": ("kube-vip", _APART),
    "klipper-lb": ("k3s's ServiceLB", service_lb.CURE),
    "purelb": ("PureLB", _APART),
}


def _numbers(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)[:2]))


def _info(node: Object) -> Mapping[str, str]:
    return dict(node.get("status", {}).get("nodeInfo", {}))


def is_linux(node: Object) -> bool:
    return _info(node).get("operatingSystem") == "linux"


def check_version(version: Object) -> Finding:
    text = f"Kubernetes {version['gitVersion']}"
    if _numbers(version["gitVersion"]) < OLDEST_KUBERNETES:
        return fault("kubernetes", f"{text} is too old", "upgrade to 1.31 or later")
    return ok("kubernetes", text)


def check_pod_network(
    daemons: Sequence[Object], cilium: Mapping[str, str], nodes: Sequence[Object]
) -> Iterator[Finding]:
    names = [each["metadata"]["name"] for each in daemons]
    found = {known for start, known in _POD_NETWORKS.items() if any(name.startswith(start) for name in names)}
    needs = "check it against docs/install.md, and run `maglev doctor` once a service is up"
    if not found:
        yield warning("cni", "no DaemonSet tells which pod network this is", needs)
    for name, is_tried in sorted(found):
        yield ok("cni", name) if is_tried else warning("cni", f"{name} has not been tried", needs)
    is_old = any(
        _numbers(_info(each).get("kernelVersion", "")) < KERNEL_WITH_TCX for each in nodes if is_linux(each)
    )
    if cilium and is_old and cilium.get("bpf-filter-priority", "1") == "1":
        yield fault(
            "cni", "before Linux 6.6, Cilium removes our tc filters", "set its bpf-filter-priority to 2"
        )
    if ("OVN-Kubernetes", True) in found:
        advice = "in its gatewayConfig, set routingViaHost to true and ipForwarding to Global"
        yield warning("cni", "OVN-Kubernetes bypasses the node's routing by default", advice)


def check_kube_proxy(settings: Mapping[str, str]) -> Finding:
    text = "\n".join(settings.values())
    if not text:
        advice = "if it runs in IPVS mode, layer 2 pools need its strictARP"
        return warning("kube-proxy", "no ConfigMap tells kube-proxy's mode", advice)
    found = re.search(r"""^mode: *["']?(\w+)""", text, re.MULTILINE)
    mode = found[1] if found else "iptables"
    if mode == "ipvs" and not re.search(r"^ +strictARP: *true", text, re.MULTILINE):
        message = "in IPVS mode without strictARP, every node answers ARP for every VIP"
        return fault("kube-proxy", message, "set ipvs.strictARP to true, unless no pool will be on layer 2")
    return ok("kube-proxy", f"{mode} mode")


def check_other_balancers(
    daemons: Sequence[Object], cilium: Mapping[str, str], services: Sequence[Object]
) -> Iterator[Finding]:
    images = [
        it.get("image", "") for each in daemons for it in each["spec"]["template"]["spec"]["containers"]
    ]
    found = [known for part, known in _BALANCERS.items() if any(part in image for image in images)]
    if "true" in (cilium.get("enable-l2-announcements"), cilium.get("enable-bgp-control-plane")):
        found.append(("Cilium's load balancer", _APART))
    yield from (warning("balancers", f"{name} runs here", advice) for name, advice in found)
    served = [
        key_of(each)
        for each in services
        if current_addresses(each) and not is_ours(each, default_class=False)
    ]
    if served:
        advice = (
            f"leave operator.defaultLoadBalancer off, and give our Services the class {LOAD_BALANCER_CLASS}"
        )
        yield warning("balancers", f"another load balancer serves {first_few(served)}", advice)
    elif not found:
        yield ok("balancers", "no other load balancer is in sight")


def check_platform(nodes: Sequence[Object], namespace: Object | None) -> Iterator[Finding]:
    label = "pod-security.kubernetes.io/enforce"
    level = (namespace["metadata"].get("labels") or {}).get(label) if namespace else None
    if level not in (None, "privileged"):
        yield fault("admission", f"the namespace admits only {level} pods", f"label it {label}=privileged")
    clouds = {each.get("spec", {}).get("providerID", "").partition(":")[0] for each in nodes}
    for cloud in sorted(clouds & {"aws", "azure", "gce"}):
        advice = "route the pool to the nodes, and let them send from it, as docs/install.md says"
        more = ", and drops GRE (use `forwarding: GREInUDP`)" if cloud == "azure" else ""
        yield warning("platform", f"{cloud}'s network has no layer 2, checks sources{more}", advice)


def check_nodes(nodes: Mapping[str, Object], links: Mapping[str, list[Link] | str]) -> Iterator[Finding]:
    """`links` has those of each node that was asked, or why they are not known."""
    mtus = Counter(link.mtu for each in links.values() if not isinstance(each, str) for link in each)
    usual = max(mtus, key=lambda mtu: (mtus[mtu], mtu), default=0)
    for name, node in nodes.items():
        own, read = [_check_system(node)], links.get(name)
        if isinstance(read, str):
            own.append(
                warning("driver", f"its links are not checked: {read}", "check --image, and your rights")
            )
        elif read == []:
            own.append(warning("driver", "it has no default route", "name its uplinks in agent.interfaces"))
        else:
            own += [each for link in read or () for each in (_check_driver(link), _check_mtu(link, usual))]
        yield from (finding.model_copy(update={"node": name}) for finding in own)


def _check_system(node: Object) -> Finding:
    kernel, architecture = _info(node).get("kernelVersion", ""), _info(node).get("architecture")
    if not is_linux(node) or architecture not in ARCHITECTURES:
        advice = "keep backends off it, and the agent too, with agent.nodeSelector"
        return warning("kernel", "it is not Linux on amd64 or arm64", advice)
    if _numbers(kernel) >= OLDEST_KERNEL:
        return ok("kernel", f"Linux {kernel}")
    if re.search(r"\.el(9|1\d)", kernel):
        return warning(
            "kernel", f"Linux {kernel} has backports, and has not been tried", "try one node first"
        )
    return fault("kernel", f"Linux {kernel} is too old", "upgrade to 6.1 or later")


def _check_driver(link: Link) -> Finding:
    named = f"{link.name} ({first_few(list(link.drivers)) or 'virtual'})"
    if not link.drivers or not set(link.drivers) <= set(_WITH_XDP):
        return ok("driver", f"{named} will probably serve in tc mode")
    if link.drivers == ("virtio_net",):
        return ok("driver", f"{named} has native XDP")
    advice = "nodes take turns; if one may never lose its link, set agent.xdpMode to tc"
    return warning("driver", f"{named} has native XDP, and may drop its link at the first attach", advice)


def _check_mtu(link: Link, usual: int) -> Finding:
    text = f"{link.mtu} on {link.name}"
    if link.mtu < SMALLEST_MTU:
        return fault(
            "mtu", f"{text} leaves IPv6 no room in the tunnel", f"raise it to {SMALLEST_MTU} or more"
        )
    if link.mtu != usual:
        return warning(
            "mtu", f"{text}, where others have {usual}", "give all one MTU, or set agent.tunnelMTU"
        )
    return ok("mtu", text + (", for which some drivers refuse native XDP" if link.mtu > ETHERNET_MTU else ""))
