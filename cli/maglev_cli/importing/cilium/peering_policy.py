"""CiliumBGPPeeringPolicy, the older of Cilium's two ways to set BGP up."""

from collections.abc import Iterator

from maglev.base.addresses import Family, unicast
from maglev_cli.importing.cilium import sessions
from maglev_cli.importing.cilium.routes import (
    STAYS_WITH_CILIUM,
    Attributes,
    RouteReader,
    Routes,
    Session,
    has_load_balancer_addresses,
    read_attributes,
)
from maglev_cli.importing.drafts import Draft, Spec, stated
from maglev_cli.importing.fields import Fields, one_of
from maglev_cli.importing.objects import Objects
from maglev_cli.importing.passwords import Passwords
from maglev_cli.importing.peers import PeerNames, note_internal, router_as
from maglev_cli.importing.selectors import read_selector

_SELECTOR_TYPE = one_of("CiliumLoadBalancerIPPool", "PodCIDR", "CiliumPodIPPool")


def read_peering_policies(
    objects: Objects, reader: RouteReader, names: PeerNames, passwords: Passwords
) -> Iterator[Session]:
    for source in objects.of_kind("CiliumBGPPeeringPolicy"):
        spec = source.body.child("spec")
        spec.require("virtualRouters")
        if objects.of_kind("CiliumBGPClusterConfig"):
            spec.warn(
                "", "is imported beside a CiliumBGPClusterConfig, but Cilium follows only one on a node"
            )
        nodes = read_selector(spec.child("nodeSelector"))
        for router in spec.children("virtualRouters"):
            router.require("localASN", "neighbors")
            common = stated(localASN=router.number("localASN"), nodeSelector=nodes)
            pools = _announced_pools(router, reader)
            for neighbor in router.children("neighbors"):
                if pools is None:
                    sessions.warn_of_idle_peer(neighbor)
                    neighbor.ignore_the_rest()
                    continue
                peer = _read_neighbor(neighbor) | common
                name = names.take(f"{source.name}-{peer.get('address', '')}")
                peer |= sessions.read_password(name, neighbor, passwords)
                note_internal(neighbor, "", peer)
                yield Session(Draft(name, neighbor, peer), _read_routes(neighbor, pools, reader))


def _announced_pools(router: Fields, reader: RouteReader) -> list[str] | None:
    """None if the router announces no LoadBalancer address."""
    if router.flag("exportPodCIDR"):
        router.warn("exportPodCIDR", f"is not imported: {STAYS_WITH_CILIUM}")
    if router.raw("podIPPoolSelector") is not None:
        router.warn("podIPPoolSelector", f"is not imported: {STAYS_WITH_CILIUM}")
    is_wanted = has_load_balancer_addresses(router, "serviceAdvertisements")
    if router.raw("serviceSelector") is None or not is_wanted:
        return None
    return reader.pools_of_services(router, "serviceSelector")


def _read_neighbor(neighbor: Fields) -> Spec:
    neighbor.require("peerAddress")
    # The address is written as a CIDR.
    address = neighbor.parsed("peerAddress", lambda text: unicast(text.partition("/")[0]))
    return (
        stated(address=address)
        | router_as(neighbor, "peerASN", neighbor.number("peerASN"))
        | sessions.read_port(neighbor)
        | sessions.read_timers(neighbor)
        | sessions.read_multihop(neighbor, "eBGPMultihopTTL")
        | sessions.read_graceful_restart(neighbor)
    )


def _read_routes(neighbor: Fields, pools: list[str], reader: RouteReader) -> list[Routes]:
    families = [sessions.read_family(each) for each in neighbor.children("families")] or list(Family)
    sent = [(pools, Attributes())]
    for entry in neighbor.children("advertisedPathAttributes"):
        entry.require("selectorType")
        if entry.parsed("selectorType", _SELECTOR_TYPE) == "CiliumLoadBalancerIPPool":
            chosen = reader.pools_labelled(read_selector(entry.child("selector")), among=pools)
            sent.append((chosen, read_attributes(entry)))
        else:
            entry.warn("selectorType", "is not imported: only the routes of LoadBalancer addresses are")
            entry.ignore_the_rest()
    return [Routes(names, family, attributes) for family in families if family for names, attributes in sent]
