"""The kinds of object that an import knows."""

from typing import NamedTuple


class Kind(NamedTuple):
    group: str
    # The one to ask a cluster for comes first.
    versions: tuple[str, ...]


METALLB = "metallb.io"
CILIUM = "cilium.io"

READ = {
    "IPAddressPool": Kind(METALLB, ("v1beta1",)),
    "L2Advertisement": Kind(METALLB, ("v1beta1",)),
    "BGPAdvertisement": Kind(METALLB, ("v1beta1",)),
    "BGPPeer": Kind(METALLB, ("v1beta2", "v1beta1")),
    "BFDProfile": Kind(METALLB, ("v1beta1",)),
    "Community": Kind(METALLB, ("v1beta1",)),
    "CiliumLoadBalancerIPPool": Kind(CILIUM, ("v2", "v2alpha1")),
    "CiliumL2AnnouncementPolicy": Kind(CILIUM, ("v2alpha1",)),
    "CiliumBGPPeeringPolicy": Kind(CILIUM, ("v2alpha1",)),
    "CiliumBGPClusterConfig": Kind(CILIUM, ("v2", "v2alpha1")),
    "CiliumBGPPeerConfig": Kind(CILIUM, ("v2", "v2alpha1")),
    "CiliumBGPAdvertisement": Kind(CILIUM, ("v2", "v2alpha1")),
    "CiliumBGPNodeConfigOverride": Kind(CILIUM, ("v2", "v2alpha1")),
    "DaemonSet": Kind("apps", ("v1",)),
    "Pod": Kind("", ("v1",)),
    "ConfigMap": Kind("", ("v1",)),
    "Service": Kind("", ("v1",)),
    "Namespace": Kind("", ("v1",)),
}

# These hold settings too, so a cluster is searched for them in order to warn. Each has its cure.
NOT_READ = {"AddressPool": "rewrite it as an IPAddressPool and an advertisement"}
