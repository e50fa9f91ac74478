"""The DaemonSet or the static pods that run kube-vip. Their environment and flags are its settings."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from maglev_cli.importing.drafts import Spec, stated
from maglev_cli.importing.fields import Fields
from maglev_cli.importing.objects import Objects, Source
from maglev_cli.importing.selectors import HOSTNAME, narrowed, read_selector, requirements

# The cloud provider's image has another name.
_IMAGE = re.compile(r"(.*/)?kube-vip(-iptables)?([:@][^/]*)?")
_SWITCH_OF_FLAG = {
    "arp": "vip_arp",
    "bgp": "bgp_enable",
    "table": "vip_routingtable",
    "wireguard": "vip_wireguard",
    "services": "svc_enable",
    "controlplane": "cp_enable",
}
_VARIABLE_OF_FLAG = _SWITCH_OF_FLAG | {
    "interface": "vip_interface",
    "serviceInterface": "vip_servicesinterface",
    "localAS": "bgp_as",
    "bgpHoldTimer": "bgp_hold_time",
    "bgpKeepAliveInterval": "bgp_keepalive_interval",
}
# These decide neither who is served nor how a Service's address is announced. They are about elections,
# the control plane's address, egress, DHCP, kube-vip's own housekeeping, or a mode that is refused by name.
_BESIDE_THE_POINT = re.compile(
    r"(vip_(lease|loselea|routing|clean|packetproject)|cp_|control_plane_|egress_|dhcp_|zebra_[usv]).*"
    r"|vip_(leaderelection|renewdeadline|retryperiod|preserve_on_leadership_loss|singlenode|startleader)"
    r"|vip_(address|cidr|subnet|ddns|nodename|loglevel|arprate|skipdad|interfaceloglobal|configmap)"
    r"|vip_(interface|servicesinterface|allow_interface_not_up)|bgp_attach_ip_to_interface"
    r"|svc_(election|leasename)|per_service_election_on_demand|lb_(enable|port|fwdmethod)"
    r"|lb_class_(name|legacy_handling)|enable_(service_security|node_labeling|endpoints|endpointslices)"
    r"|address|port|instance_name|kubernetes_.*|k8s_config_file|prometheus_server|dns_mode|debounce_time"
    r"|disable_service_updates|iptables_backend|backend_health_check_interval|health_check_port",
    re.IGNORECASE,
)
_LOST_SWITCHES = {
    "lb_class_only": "the pools are open to Services of no class too",
    "enable_upnp": "no router is opened by UPnP",
    "zebra_enable": "routes are not handed to Zebra",
    "vip_packet": "peers are not fetched from Equinix Metal: write a MaglevBGPPeer for each",
}
_LOST_VALUES = {
    "annotation": "peers are not read from Nodes' annotations: write a MaglevBGPPeer for each",
    "config_file": "the settings in that file are not read",
    "provider_config": "the settings in that file are not read",
    "mirror_dest_interface": "traffic is not mirrored",
}
_CONTROL_PLANE_LABELS = ("node-role.kubernetes.io/control-plane", "node-role.kubernetes.io/master")
# The value of these is never needed, so it may come from elsewhere.
_MAY_BE_INDIRECT = ("bgp_routerid", "bgp_sourceip", "bgp_peerpass")


@dataclass
class Workload:
    namespace: str
    # By the names of the environment variables. One that has a `valueFrom` has that mapping as its value.
    settings: Fields
    # It runs on the nodes that match any of these.
    node_selectors: list[Spec]


def runs_kube_vip(image: str) -> bool:
    return bool(_IMAGE.fullmatch(image))


def is_on(settings: Fields, key: str) -> bool:
    return bool(settings.parsed(key, parse_switch))


def parse_switch(text: str) -> bool:
    if text.lower() not in ("1", "t", "true", "0", "f", "false"):
        raise ValueError("must be true or false")
    return text.lower() in ("1", "t", "true")


def read_workloads(objects: Objects) -> list[Workload]:
    """Those that announce Services. Static pods that have the same settings count as one."""
    workloads: list[Workload] = []
    for kind in ("DaemonSet", "Pod"):
        for source in objects.of_kind(kind):
            for each in _read_workload(kind, source):
                if same := next((w for w in workloads if w.settings.values == each.settings.values), None):
                    same.node_selectors += each.node_selectors
                else:
                    workloads.append(each)
    return [each for each in workloads if _serves_services(each.settings)]


def _read_workload(kind: str, source: Source) -> Iterator[Workload]:
    pod = source.body.child("spec")
    if kind == "DaemonSet":
        pod = pod.child("template").child("spec")
    containers = [each for each in pod.children("containers") if runs_kube_vip(each.text("image"))]
    if not containers:
        source.body.warn("kind", f"this {kind} is not imported: none of its images is named kube-vip")
    for container in containers:
        settings = container.nest("env", dict(_flags(container)) | dict(_variables(container)))
        selectors = _node_selectors(pod)
        if is_on(settings, "svc_enable"):
            _note_nodes(kind, pod, selectors)
        yield Workload(source.namespace or "kube-system", settings, selectors)


def _variables(container: Fields) -> Iterator[tuple[str, object]]:
    container.lose("envFrom", "the settings in that ConfigMap or Secret are not read")
    for entry in container.children("env"):
        entry.require("name")
        # An empty variable counts as not set.
        if value := entry.child("valueFrom").values or entry.text("value"):
            yield entry.text("name"), value


def _flags(container: Fields) -> Iterator[tuple[str, object]]:
    for key in ("command", "args"):
        words = container.each(key, str)
        for word, following in zip(words, [*words[1:], ""], strict=False):
            if not word.startswith("--"):
                continue
            flag, _, value = word[2:].partition("=")
            if flag in _VARIABLE_OF_FLAG:
                yield _VARIABLE_OF_FLAG[flag], value or ("true" if flag in _SWITCH_OF_FLAG else following)
            else:
                container.warn(key, f"--{flag} is not read: give it as an environment variable if it matters")


def _serves_services(settings: Fields) -> bool:
    """Also names the settings that are lost in any mode."""
    settings.ignore(*filter(_BESIDE_THE_POINT.fullmatch, settings.values))
    if is_on(settings, "cp_enable"):
        settings.note("cp_enable", "kube-vip also holds the control plane's address: keep it for that")
    if not is_on(settings, "svc_enable"):
        settings.note("svc_enable", "is not true, so this kube-vip announces no Service, and is not imported")
        return False
    for key, value in settings.values.items():
        is_needed = key in (*_VARIABLE_OF_FLAG.values(), "svc_namespace") or key.startswith("bgp_")
        if isinstance(value, dict) and is_needed and key not in _MAY_BE_INDIRECT:
            settings.fail(key, "has a valueFrom, which is not followed: give -f a copy with the value in it")
    for key, consequence in _LOST_SWITCHES.items():
        if is_on(settings, key):
            settings.lose(key, consequence)
    for key, consequence in _LOST_VALUES.items():
        settings.lose(key, consequence)
    if not is_on(settings, "bgp_enable"):
        settings.ignore(*(key for key in settings.values if key.startswith(("bgp_", "mpbgp_"))))
    return True


def _node_selectors(pod: Fields) -> list[Spec]:
    if node := pod.text("nodeName"):
        return [narrowed({}, HOSTNAME, "In", [node])]
    labels = read_selector(pod.nest("nodeSelector", {"matchLabels": pod.child("nodeSelector").values}))
    affinity = pod.child("affinity").child("nodeAffinity")
    selectors = []
    for term in affinity.child("requiredDuringSchedulingIgnoredDuringExecution").children(
        "nodeSelectorTerms"
    ):
        term.lose("matchFields", "nodes are selected by their labels alone")
        selectors.append(labels | stated(matchExpressions=requirements(read_selector(term))))
    return selectors or [labels]


def _note_nodes(kind: str, pod: Fields, selectors: list[Spec]) -> None:
    if kind == "Pod" and not all(selectors):
        pod.warn("nodeName", "is missing, so every node announces: add a `nodeSelector` if only some should")
    wanted = (each for selector in selectors for each in requirements(selector))
    if kind == "Pod" or any(
        each["key"] in _CONTROL_PLANE_LABELS and each["operator"] in ("In", "Exists") for each in wanted
    ):
        pod.note(
            "",
            "control-plane nodes announce only if they run an agent, and kubeadm's only with the chart's"
            " `operator.ignoreExcludeLabel`: see to that, or remove the `nodeSelector`",
        )
