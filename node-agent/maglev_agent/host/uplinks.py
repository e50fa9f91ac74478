"""Sorts the node's links: those that get the balancer, those that only replies leave by, and pods' own."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from ipaddress import ip_address

from maglev_agent.desired.wanted import ReplyLink, Uplink
from maglev_agent.host.netlink import IFF_LOWER_UP, IFF_UP, Address, Link

POD_DEVICE_KINDS = ("veth", "netkit")
# What leaves by a port of one of these has left by it first.
_MASTERS_OF_PORTS = ("bridge", "bond", "team")
_CARD_KINDS = ("", "bond", "team", "vlan")
TAP = "tun"
_WORKING = IFF_UP | IFF_LOWER_UP


def uplinks_for(
    link: Link, links: Collection[Link], used: Collection[int], *, incidental: bool, for_layer2: bool
) -> list[Uplink]:
    """The devices that carry our programs for a link that the kernel routes by. Its way out comes first."""
    if link.mac is None:
        return []
    way_out = _way_out_of_bridge(link, links)
    device = way_out or link
    vlans = [other.index for other in links if other.vlan_parent in (link.index, device.index)]
    ports = (other for other in links if other.master == device.index and device.kind == "bond")
    uplink = Uplink(
        name=device.name,
        index=device.index,
        mac=link.mac,
        mtu=link.mtu,
        kind=device.kind,
        carries_vlans=bool(vlans or way_out),
        bridge=link.name if way_out else None,
        bridge_index=link.index if way_out else None,
        carries_uplink=any(vlan in used for vlan in vlans),
        ports=tuple((port.name, port.index) for port in ports),
        incidental=incidental,
        for_layer2=for_layer2,
    )
    taps = (tap for tap in links if way_out and tap.master == link.index and tap.kind == TAP)
    return [uplink] + [
        replace(uplink, name=tap.name, index=tap.index, kind=TAP, ports=(), is_guest=True)
        for tap in taps
        if tap != way_out
    ]


def works(link: Link, links: Collection[Link]) -> bool:
    """A bridge keeps its carrier as long as a guest or a pod is on it, so its ways out are asked too."""
    outward = _outward_ports(link, links) if link.kind == "bridge" else [link]
    return link.state == _WORKING and any(port.state == _WORKING for port in outward)


def pod_devices(links: Iterable[Link], addresses: Iterable[Address]) -> set[int]:
    """A pod's device leads to one address, so it is on no subnet."""
    on_subnets = {held.link for held in addresses if held.subnet}
    return {link.index for link in links if link.kind in POD_DEVICE_KINDS and link.index not in on_subnets}


def links_beside(
    own_addresses: Iterable[str], links: Iterable[Link], addresses: Iterable[Address]
) -> set[int]:
    """Linux answers ARP for any of its addresses on any link, so other nodes' packets may come by these."""
    own = list(map(ip_address, own_addresses))
    found = {held.link for held in addresses if held.subnet and any(each in held.subnet for each in own)}
    return found | {link.macvlan_parent for link in links if link.macvlan_parent and link.index in found}


def cards(links: Collection[Link], addresses: Iterable[Address]) -> set[int]:
    """A router may send a VIP's packets by any of these. Overlays and bridges of pods or guests are none."""
    on_subnets = {held.link for held in addresses if held.subnet}

    def is_card(link: Link) -> bool:
        if link.kind == "bridge":
            return any(port.kind in _CARD_KINDS for port in links if port.master == link.index)
        return link.kind in _CARD_KINDS or (link.kind == "veth" and link.leaves_namespace)

    return {
        it.index for it in links if it.index in on_subnets and it.mac and it.state & IFF_UP and is_card(it)
    }


def reply_links(
    links: Collection[Link], addresses: Iterable[Address], uplinks: Iterable[Uplink], used: Collection[int]
) -> tuple[ReplyLink, ...]:
    """Any link may lead to a client, unless it is a pod's."""
    passed_over = pod_devices(links, addresses)
    hooked = {name for uplink in uplinks for name in (uplink.name, uplink.routed_name)}
    masters = {link.index for link in links if link.kind in _MASTERS_OF_PORTS}
    return tuple(
        ReplyLink(
            link.name, link.index, ethernet=bool(link.mac), carries_tunnel=not link.mac and link.index in used
        )
        for link in links
        if (link.mac or link.carries_bare_ip)
        and link.state & IFF_UP
        and link.index not in passed_over
        and link.name not in hooked
        and link.master not in masters
    )


def _way_out_of_bridge(bridge: Link, links: Collection[Link]) -> Link | None:
    """With br_netfilter, conntrack and kube-proxy have had a packet before the bridge's own hooks see it.

    A port's hooks come first, and may be native too. They serve if only one port can lead to other hosts.
    """
    if bridge.kind != "bridge" or bridge.filters_vlans:
        return None
    outward = _outward_ports(bridge, links)
    return outward[0] if len(outward) == 1 else None


def _outward_ports(bridge: Link, links: Collection[Link]) -> list[Link]:
    """A tap leads to a guest, and a veth to a pod, unless the bridge has no likelier way out."""
    ports = [link for link in links if link.master == bridge.index]
    no_taps = [port for port in ports if port.kind != TAP]
    return [port for port in no_taps if port.kind != "veth"] or no_taps or ports
