"""The doctor's rules for pod networks that serve VIPs in place of kube-proxy."""

from collections.abc import Iterator, Mapping, Sequence

from maglev.base.listing import first_few
from maglev_cli.live.doctor.findings import Finding, fault, warning
from maglev_kube.resources import Object, key_of

CILIUM_SETTINGS = "cilium-config"


def check_cilium(settings: Mapping[str, str], services: Sequence[Object] = ()) -> Iterator[Finding]:
    """`settings` are empty where there is no Cilium. `services` are MaglevServices."""
    if settings.get("kube-proxy-replacement") not in ("true", "strict"):
        return
    if settings.get("bpf-lb-acceleration", "disabled") != "disabled":
        message = "Cilium's XDP program balances the VIPs before we see their packets"
        yield fault("cni", message, "set its loadBalancer.acceleration to disabled")
    if guarded := [key_of(each) for each in services if _limits_sources(each.get("spec", {}))]:
        yield warning(
            "cni",
            f"Cilium lets every pod and node reach {first_few(guarded)}, whatever the source ranges say",
            "keep them from the backends with a NetworkPolicy",
        )


def _limits_sources(spec: Object) -> bool:
    return bool(spec.get("sourceRanges") or spec.get("deniedSourceRanges"))
