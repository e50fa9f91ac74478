"""One session with a real router carries the routes of both IP families."""

import pytest

from tests.lab.harness.bgp import NODE_ASN, ROUTER_ADDRESSES, ROUTER_ASN, Bgp, peer
from tests.lab.harness.frr import Frr

BGP = {"type": "BGP"}


@pytest.mark.parametrize("multihop", [False, True], ids=["direct", "multihop"])
def test_traffic_of_both_families_follows_the_routes_of_one_session(new_lab, family, multihop):
    lab = new_lab(nodes=2)
    spec = {"address": ROUTER_ADDRESSES[family], "dualStack": True, "multihop": multihop, "bfd": {}}
    lab.kubernetes.bgp_peers = dict([peer(**spec)])
    lab.announce(BGP)
    bgp = Bgp(lab, "multihop;" * multihop, dual_stack=True)
    service = lab.start().add_service(lab.add_pods(2))

    for vip in service.vips:
        bgp.wait_for_route(vip, *lab.nodes)
        assert len(lab.client.spread(vip, 30)) == 2
    lab.wait_until(lambda: lab.metric("maglev_agent_bgp_routes") == 4, "the routes are counted")

    lab.announce(BGP | {"ipFamily": "IPv6"})
    bgp.wait_for_route(service.vip)
    assert bgp.next_hops(service.vip6) == set(lab.nodes)


def test_frr_takes_either_family_over_a_session_of_the_other(new_lab):
    """Over IPv6, FRR agrees to IPv6 next hops for IPv4 routes, which the tests with BIRD do not."""
    lab = new_lab(nodes=2)
    neighbours = []
    for family, node in enumerate(lab.nodes):
        node.labels = {"name": node.name}
        spec = {"address": ROUTER_ADDRESSES[family], "nodeSelector": {"matchLabels": node.labels}}
        lab.kubernetes.bgp_peers |= dict([peer(node.name, dualStack=True, **spec)])
        neighbours.append(f"{node.addresses[family]} peer-group nodes")
    lab.announce(BGP)
    frr = Frr(lab, [*neighbours, f"{lab.nodes[1].addresses[1]} capability extended-nexthop"])
    service = lab.start().add_service(lab.add_pods(2))

    for vip in service.vips:
        lab.wait_until(lambda vip=vip: len(frr.paths(vip)) == 2, "the route leads to both nodes")
        assert len(lab.client.spread(vip, 30)) == 2
    assert "via inet6" in lab.router.run("ip", "route", "show", service.vip)


def test_a_family_that_cannot_be_sent_is_reported_and_the_other_goes_on(new_lab):
    lab = new_lab(nodes=1)
    [node] = lab.nodes
    # A second link between the two, which has no IPv6.
    node.ip(f"link add side type veth peer name side netns {lab.router.pid}")
    for host, address in ((node, "172.20.0.2/24"), (lab.router, "172.20.0.1/24")):
        host.sysctl({"net.ipv6.conf.side.disable_ipv6": 1})
        host.ip(f"address add {address} dev side", "link set side up")
    lab.kubernetes.bgp_peers = dict(
        [peer(dualStack=True), peer("side", address="172.20.0.1", dualStack=True)]
    )
    lab.announce(BGP)
    side = f"""protocol bgp {{
        local as {ROUTER_ASN}; neighbor 172.20.0.2 as {NODE_ASN}; passive;
        ipv4 {{ import none; export none; }}; ipv6 {{ import all; export none; }};
    }}"""
    bgp = Bgp(lab, more=side)
    service = lab.start().add_service(lab.add_pods(1))

    bgp.wait_for_route(service.vip, node)
    for name, cause in (("router", "router does not accept IPv6"), ("side", "node has no IPv6 address")):
        lab.wait_until(lambda name=name, cause=cause: cause in (bgp.session(node, name).error or ""), cause)
        session = bgp.session(node, name)
        assert (session.state, session.families, session.routes) == ("Established", ("IPv4",), 1)
    assert bgp.next_hops(service.vip6) == set()
