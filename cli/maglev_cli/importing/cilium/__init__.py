"""Cilium: its pools, its layer 2 policies, and both generations of its BGP resources."""

from maglev_cli.importing.cilium.cluster_config import read_cluster_configs
from maglev_cli.importing.cilium.layer2 import apply_layer2_policy
from maglev_cli.importing.cilium.peering_policy import read_peering_policies
from maglev_cli.importing.cilium.pools import read_pool
from maglev_cli.importing.cilium.routes import RouteReader, announce_routes
from maglev_cli.importing.drafts import Drafts
from maglev_cli.importing.objects import Objects
from maglev_cli.importing.passwords import Passwords
from maglev_cli.importing.peers import PeerNames


def read_cilium(objects: Objects, passwords: Passwords) -> Drafts:
    pools = [read_pool(source) for source in objects.of_kind("CiliumLoadBalancerIPPool")]
    for source in objects.of_kind("CiliumL2AnnouncementPolicy"):
        apply_layer2_policy(source.body.child("spec"), pools)

    routes, names = RouteReader(objects, pools), PeerNames()
    sessions = [
        *read_cluster_configs(objects, routes, names, passwords),
        *read_peering_policies(objects, routes, names, passwords),
    ]
    announce_routes(sessions, pools)
    for pool in pools:
        if "announcements" not in pool.spec:
            pool.origin.warn("", "nothing that is imported announces this pool")
    return Drafts(pools, [session.peer for session in sessions])
