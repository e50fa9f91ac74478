"""Kernel settings that stop our packets. They are the administrator's: we name them and change none."""

from collections.abc import Collection, Iterator
from pathlib import Path

from maglev_agent.desired.wanted import Uplink

STRICT = 1


def find_problems(
    uplinks: Collection[Uplink],
    vpn_links: Collection[str],
    *,
    ipv4: bool,
    ipv6: bool,
    default_route_links: Collection[str],
) -> Iterator[str]:
    if ipv6 and _read("ipv6", "all", "forwarding") == 0:
        yield "IPv6 forwarding is off, so no pod can be reached: set net.ipv6.conf.all.forwarding=1"
    for uplink in uplinks:
        if uplink.kind == "bridge" and (cure := _bridge_netfilter_cure()):
            yield (
                f"the bridge {uplink.name} has several ways out or filters VLANs, and netfilter takes its "
                f"packets before our programs can: set {cure}, or give it one outward port, such as a bond"
            )
    if not ipv4:
        return
    for_layer2 = {uplink.routed_name for uplink in uplinks if uplink.for_layer2}
    for name in (*(uplink.routed_name for uplink in uplinks), *vpn_links):
        if _read("ipv4", name, "forwarding") == 0:
            yield (
                f"IPv4 forwarding is off on {name}, so no pod can be reached: "
                f"set net.ipv4.ip_forward=1 and {_prefix(name)}.forwarding=1"
            )
        # A tunnelled packet keeps its client's address, and arrives on the link that faces other nodes.
        clients_are_elsewhere = bool(default_route_links) and name not in default_route_links
        if rp_filter_of(name) == STRICT and clients_are_elsewhere and name not in for_layer2:
            yield (
                f"strict rp_filter on {name} drops the packets of clients that the default "
                f"route reaches through another interface: set {_prefix(name)}.rp_filter=2"
            )


def find_warnings(uplinks: Collection[Uplink], client_cards: Collection[str]) -> Iterator[str]:
    """For a node with peers. Only the clients on those cards are lost, so the node goes on announcing."""
    for name in sorted({it.routed_name for it in uplinks if not (it.for_layer2 or it.incidental)}):
        if client_cards and rp_filter_of(name) == STRICT:
            yield (
                f"strict rp_filter on {name} drops what other nodes pass on from IPv4 clients on "
                f"{' or '.join(sorted(client_cards))}: set {_prefix(name)}.rp_filter=2"
            )


def _prefix(interface: str) -> str:
    """sysctl writes a slash for the dot in a VLAN device's name."""
    return f"net.ipv4.conf.{interface.replace('.', '/')}"


def rp_filter_of(interface: str) -> int:
    return max(_read("ipv4", scope, "rp_filter") or 0 for scope in ("all", interface))


def answers_arp_for_other_links(interface: str) -> bool:
    return max(_read("ipv4", scope, "arp_ignore") or 0 for scope in ("all", interface)) not in (1, 2, 8)


def _bridge_netfilter_cure() -> str:
    settings = sorted(Path("/proc/sys/net/bridge").glob("bridge-nf-call-ip*tables"))
    return " and ".join(f"net.bridge.{path.name}=0" for path in settings if int(path.read_text()))


def _read(family: str, scope: str, name: str) -> int | None:
    try:
        return int(Path("/proc/sys/net", family, "conf", scope, name).read_text())
    except FileNotFoundError:
        return None
