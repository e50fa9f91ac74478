"""Connections that kube-proxy serves when we take their address go on with it."""

from tests.lab.harness.herd import Herd


def test_they_go_on_through_an_agents_restart_and_are_forgotten_when_they_end(new_lab):
    lab = new_lab(nodes=2).start()
    ingress, other = lab.nodes
    lab.route_via(ingress)
    theirs, ours = lab.add_pod(ingress), lab.add_pod(other)
    lab.operator.running = False
    service = lab.add_service([ours], sync=False)
    for ip, vip, pod in zip(("ip", "ip6"), service.vips, ("{0}", "[{1}]"), strict=True):
        rule = f"{ip} daddr {vip} tcp dport 80 dnat to {pod.format(*theirs.addresses)}:{theirs.port}"
        ingress.nft(
            f"table {ip} proxy {{ chain services {{ type nat hook prerouting priority dstnat; {rule}; }}; }}"
        )

    with Herd(lab, service.vips, 40) as herd:
        assert len(herd.of(theirs)) == 40
        lab.operator.running = True
        lab.sync()
        assert {held.pod for held in herd.grow(40)} == {ours.name}
        assert herd.broken() == []
        ingress.stop_agent()
        ingress.start_agent()
        lab.sync()
        assert herd.broken() == []

    plane = ingress.data_plane()
    lab.wait_until(lambda: not plane.settings["inherited_ports"], "they are forgotten")
    assert not plane.maps["inherited"].all_keys()
