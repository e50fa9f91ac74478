"""CiliumL2AnnouncementPolicy."""

import re

from maglev_cli.importing.coverage import covered_pools
from maglev_cli.importing.drafts import Draft, stated
from maglev_cli.importing.fields import Fields
from maglev_cli.importing.selectors import read_selector

_PLAIN_NAME = re.compile(r"\^?((?:[-\w]|\\\.|\.(?=[0-9]))+)\$?")


def apply_layer2_policy(spec: Fields, pools: list[Draft]) -> None:
    spec.lose("externalIPs", "a Service's externalIPs are not announced")
    interfaces = _read_interfaces(spec)
    announcement = stated(
        type="L2", interfaces=interfaces, nodeSelector=read_selector(spec.child("nodeSelector"))
    )
    services = read_selector(spec.child("serviceSelector"))
    if not spec.flag("loadBalancerIPs"):
        spec.warn("loadBalancerIPs", "is not true, so the policy announces no pool")
        return
    if spec.raw("interfaces") and not interfaces:
        # An announcement that names no interface would answer on all of them.
        spec.warn("interfaces", "names no interface in full, so the policy announces no pool")
        return
    if not pools:
        spec.warn("loadBalancerIPs", "there is no CiliumLoadBalancerIPPool to announce")
    for pool in covered_pools(pools, [services], spec, "serviceSelector"):
        pool.announce([announcement])


def _read_interfaces(spec: Fields) -> list[str]:
    names = []
    for pattern in spec.each("interfaces", str):
        if not (plain := _PLAIN_NAME.fullmatch(pattern)):
            spec.warn("interfaces", f"the pattern {pattern} is left out: give each interface's whole name")
            continue
        names.append(plain[1].replace("\\", ""))
        if not pattern.endswith("$") and not pattern[-1].isdigit():
            spec.warn(
                "interfaces", f"{pattern} is taken as a whole name, where Cilium also matches longer ones"
            )
    return names
