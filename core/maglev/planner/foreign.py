"""What becomes of each setting that MetalLB, Cilium or kube-vip reads on a Service.

One that decides who is served, or how an address is announced, is honoured or refused. Any other that has no
equal here is pointed out, and the Service is served without it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import Enum

from maglev.base.problems import Problem
from maglev.planner.inputs import KubeObject

ENABLED_ANNOTATION = "maglev.lb/enabled"
SOURCE_RANGES_POLICY = "service.cilium.io/src-ranges-policy"
# kube-vip's cloud provider writes it by itself, if its ConfigMap names an interface.
SERVICE_INTERFACE = "kube-vip.io/serviceInterface"
# kube-vip's cloud provider and k3s's ServiceLB leave it on a Service. MetalLB and Cilium leave none.
CLEANUP_FINALIZER = "service.kubernetes.io/load-balancer-cleanup"


class Verdict(Enum):
    """Each value is the reason of its Problem."""

    # It is read, or asks for what happens anyway, or is only the other balancer's own record.
    HONOURED = "Honoured"
    # The Service is served without it.
    IGNORED = "SettingIgnored"
    REFUSED = "UnsupportedSetting"
    # Only the other balancer can serve the Service, so it is not taken on.
    LEFT_ALONE = "LeftAlone"


@dataclass(frozen=True, slots=True)
class Setting:
    verdict: Verdict
    # What it does in the other balancer, and what to do here.
    advice: str = ""
    # The values, in lower case, with which it is honoured whatever the verdict.
    honoured_values: tuple[str, ...] = ()
    # The field of the MaglevService that it sets.
    option: str | None = None


def _sets(option: str) -> Setting:
    return Setting(Verdict.HONOURED, option=option)


def _ignored(advice: str, *honoured_values: str) -> Setting:
    return Setting(Verdict.IGNORED, f"is not followed: {advice}", honoured_values)


def _refused(what_it_does: str, cure: str, *honoured_values: str) -> Setting:
    return Setting(Verdict.REFUSED, f"{what_it_does}, which is not supported: {cure}", honoured_values)


def _under(prefixes: tuple[str, ...], settings: Mapping[str, Setting]) -> dict[str, Setting]:
    return {prefix + name: setting for prefix in prefixes for name, setting in settings.items()}


_METALLB = ("metallb.universe.tf/", "metallb.io/")
_CILIUM_IPAM = ("io.cilium/lb-ipam-", "lbipam.cilium.io/")
_CILIUM = ("service.cilium.io/",)
_KUBE_VIP = ("kube-vip.io/",)

_HONOURED = Setting(Verdict.HONOURED)
_UNKNOWN = Setting(Verdict.REFUSED, "is not known, and may decide who is served: remove it")
_BY_POOL = "remove it, and use a MaglevPool whose announcements say where"
_SOME_NODES = _refused("serves the Service on some nodes only", _BY_POOL)
_OTHER_CLUSTERS = _ignored("clients from outside reach only this cluster's pods", "false", "none", "local")
_CILIUMS_PROXY = Setting(
    Verdict.LEFT_ALONE, "says that Cilium's own proxy serves it, and that its endpoint is only a placeholder"
)
_KUBE_VIP_IGNORE = "kube-vip.io/ignore"
# Records, and details that count only beside a setting that is refused: egress, UPnP or an address by DHCP.
_KUBE_VIP_DETAILS = (
    "vipHost",
    "hwaddr",
    "requestedIP",
    "dhcp-broadcast",
    "macvlanName",
    "upnp-lease-duration",
    "active-endpoint",
    "active-endpoint-ipv6",
    "flush-conntrack",
    "egress-internal",
    "egress-ipv6",
    "egress-destination-ports",
    "egress-source-ports",
    "egress-allowed-networks",
    "egress-denied-networks",
    "egress-no-internal-traffic",
    "egress-detect-api-server",
    "egress-nftables-table",
)

# Of two that set one field, the later wins.
ANNOTATIONS = {
    **_under(
        _KUBE_VIP,
        {
            "loadbalancerIPs": _sets("addresses"),
            "ignore": Setting(
                Verdict.REFUSED,
                f'keeps the address from being announced: to serve it, set {ENABLED_ANNOTATION} to "true"',
                ("false",),
            ),
            "serviceInterface": Setting(
                Verdict.REFUSED,
                "announces the address on one link: remove it, or name an address whose MaglevPool has"
                " only that link in its L2 announcements",
                ("auto",),
            ),
            "serviceVLAN": _refused("announces the address on one link", _BY_POOL),
            "leaseName": _refused("announces several Services from one node", "remove it"),
            "forwardUPNP": _refused("opens the router by UPnP", "forward the port there", "false"),
            "ddns": _refused("names the address through DHCP", "use a MaglevZone or your DNS", "false"),
            "egress": _refused("makes the address the pods' source", "use an egress gateway", "false"),
            "ignore-service-security": _refused("opens every port", "use maglev.lb/portRanges", "false"),
            "loadbalancerHostname": _ignored("the status has addresses and no host name"),
            "rp_filter": _ignored("no link's rp_filter is changed for a Service"),
            "forcePerServiceElection": _HONOURED,
            "allow-reconcile-without-endpoints": _refused("announces with no backend", "remove it", "false"),
            **dict.fromkeys(_KUBE_VIP_DETAILS, _HONOURED),
        },
    ),
    **_under(
        _CILIUM_IPAM,
        {
            "ips": _sets("addresses"),
            "sharing-key": _sets("sharingKey"),
            "sharing-cross-namespace": _ignored("the pool's `sharing` says whether namespaces may share"),
            "sharing-permit-different-pods": _HONOURED,
        },
    ),
    **_under(
        _CILIUM,
        {
            "src-ranges-policy": Setting(Verdict.REFUSED, "must be allow or deny", ("allow", "deny")),
            "node": _SOME_NODES,
            "node-selector": _SOME_NODES,
            "type": _refused("leaves the address unserved", "remove it", "loadbalancer"),
            "proxy-delegation": _refused("hands clients to a proxy on the node", "remove it", "none"),
            "lb-l7": _refused("sends clients through Cilium's proxy", "remove it", "disabled"),
            "lb-l7-algorithm": _HONOURED,
            "lb-algorithm": _ignored("set maglev.lb/algorithm", "maglev"),
            "forwarding-mode": _ignored("pods see the client, unless maglev.lb/forwarding is NAT", "dsr"),
            "global": _OTHER_CLUSTERS,
            "affinity": _OTHER_CLUSTERS,
            "shared": _HONOURED,
            "global-sync-endpoint-slices": _HONOURED,
        },
    ),
    "io.cilium/global-service": _OTHER_CLUSTERS,
    "io.cilium/service-affinity": _OTHER_CLUSTERS,
    "network.cilium.io/unsupported-protocol-action": _ignored("only TCP and UDP are balanced", "drop"),
    **_under(
        _METALLB,
        {
            "loadBalancerIPs": _sets("addresses"),
            "address-pool": _sets("pool"),
            "allow-shared-ip": _sets("sharingKey"),
            "ip-allocated-from-pool": _HONOURED,
        },
    ),
}
LABELS = {"io.cilium.gateway/owning-gateway": _CILIUMS_PROXY, "cilium.io/ingress": _CILIUMS_PROXY}
# Every other field that they read is Kubernetes' own, and `loadbalancer.py` reads it too.
FIELDS = {"externalIPs": _ignored("these are neither announced nor balanced, but left to kube-proxy")}


def problems(service: KubeObject, verdict: Verdict) -> list[Problem]:
    """One for each of the Service's settings that has this verdict, and names it."""
    return [
        Problem(verdict.value, setting.advice, field)
        for field, value, setting in _settings_of(service)
        if setting.verdict is verdict and str(value).strip().lower() not in ("", *setting.honoured_values)
    ]


def _settings_of(service: KubeObject) -> Iterator[tuple[str, object, Setting]]:
    annotations = dict(service["metadata"].get("annotations") or {})
    # With both, the Service has been handed from kube-vip to us.
    if str(annotations.get(ENABLED_ANNOTATION)).strip().lower() == "true":
        annotations.pop(_KUBE_VIP_IGNORE, None)
    for key in sorted(annotations):
        if key in ANNOTATIONS or key.startswith((*_METALLB, *_CILIUM_IPAM, *_CILIUM, *_KUBE_VIP)):
            yield f"metadata.annotations[{key}]", annotations[key], ANNOTATIONS.get(key, _UNKNOWN)
    for key, value in (service["metadata"].get("labels") or {}).items():
        if key in LABELS:
            yield f"metadata.labels[{key}]", value, LABELS[key]
    for key, setting in FIELDS.items():
        yield f"spec.{key}", (service.get("spec") or {}).get(key) or "", setting
