"""New connections prefer near pods, by the nodes' own labels and the pool's way of announcing."""

from maglev_operator.nodes.roster import ZONE_LABEL
from tests.lab.harness.bgp import Bgp, peer
from tests.lab.harness.herd import Herd
from tests.lab.harness.pod import names
from tests.lab.harness.sessions import Sessions


def reached_by(lab, node, vip):
    lab.route_via(node)
    return lab.client.spread(vip, 60).keys() | {lab.client.udp(vip).ask().pod for _ in range(20)}


def test_connections_stay_in_their_zone_and_none_breaks_when_a_zone_loses_its_last_active_pod(new_lab):
    lab = new_lab()
    for node, zone in zip(lab.nodes, ("east", "east", "west"), strict=True):
        node.labels[ZONE_LABEL] = zone
    *east, west = pods = lab.start().add_pods(3)
    service = lab.add_service(pods, locality="Zone")

    for vip in service.vips:
        assert [reached_by(lab, node, vip) for node in lab.nodes] == [names(east), names(east), {west.name}]

    with Herd(lab, service.vips, 200) as herd, Sessions(lab, service.vips, 40) as sessions:
        assert herd.of(west) == herd.held
        west.terminating = True
        lab.sync()
        assert reached_by(lab, lab.nodes[2], service.vip) == names(east)
        assert herd.broken() == sessions.moved() == []
        lab.route_via(*lab.nodes[:2])
        assert herd.broken() == sessions.moved() == []

    lab.nodes[1].labels[ZONE_LABEL] = "west"
    lab.wait_until(
        lambda: reached_by(lab, lab.nodes[2], service.vip) == {east[1].name}, "it follows the label"
    )


def test_the_policy_local_under_bgp_sends_no_new_connection_to_another_node(new_lab):
    lab = new_lab()
    lab.kubernetes.bgp_peers = dict([peer()])
    lab.announce({"type": "BGP"})
    bgp, pods = Bgp(lab), lab.start().add_pods(2)
    service = lab.add_service(pods, externalTrafficPolicy="Local")
    bgp.wait_for_route(service.vip, *lab.nodes[:2])

    assert lab.client.spread(service.vip, 60).keys() == names(pods)
    assert lab.packets("forward", "balanced") == 0
