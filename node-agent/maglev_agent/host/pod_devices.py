"""Finds the veth of a pod on this node, from what the kernel would do with a packet for its address."""

from collections.abc import Collection
from dataclasses import dataclass

from pyroute2 import NetlinkError

from maglev_agent.host.netlink import Link, Netlink


class NoDeviceError(Exception):
    """The message says why, and follows the word "since"."""


class NoAnswerError(NoDeviceError):
    """The kernel has been told to ask the pod, which may yet answer."""


@dataclass(frozen=True, slots=True)
class PodDevice:
    # The node's end of the veth, and the link that the node routes by: the same, or its bridge.
    veth: Link
    routed: Link
    pod_mac: bytes


async def find_device(netlink: Netlink, address: str, uplinks: Collection[int]) -> PodDevice:
    try:
        route = await netlink.route(address)
        if route is None:
            raise NoDeviceError("it uses its node's own network, or the node has no route to it")
        routed = await netlink.link(route.via.link)
        if route.via.address != address or not (routed.leaves_namespace or routed.kind == "bridge"):
            raise NoDeviceError(f"its node reaches it by {routed.name}, which is not its veth or its bridge")
        if routed.filters_vlans:
            raise NoDeviceError(f"its bridge {routed.name} filters VLANs")

        mac = (await netlink.neighbour(route.via)).mac
        port = (
            await netlink.bridge_port(routed.index, mac) if mac and routed.kind == "bridge" else routed.index
        )
        if mac is None or port is None:
            await netlink.solicit(route.via)
            raise NoAnswerError(f"it does not answer ARP or NDP on {routed.name}")
        veth = routed if port == routed.index else await netlink.link(port)
    except NetlinkError as error:
        raise NoAnswerError(f"its device cannot be read ({error})") from error
    if not veth.leaves_namespace or veth.index in uplinks:
        raise NoDeviceError(f"its node reaches it by {veth.name}, which is not its veth")
    return PodDevice(veth, routed, mac)
