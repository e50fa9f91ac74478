"""From the last release to this code and back, node by node."""

import itertools
from ipaddress import ip_address

import numpy as np
import pytest

from maglev_agent.bpf.objects import Map
from maglev_agent.dataplane.flows.lines import Lines
from maglev_agent.dataplane.pinned.pins import Pins
from tests.lab.harness.checkup import assert_serves
from tests.lab.harness.flows import hold_flows
from tests.lab.harness.herd import Herd, Stream
from tests.lab.harness.node import Node
from tests.lab.harness.released import start_released_agent
from tests.lab.harness.sessions import Newcomers, Sessions

# Enough that a migration outlasts the test's notice of it.
IDLE_FLOWS = 400_000


@pytest.mark.parametrize(("asked", "mode"), [("auto", "tc"), ("native", "native")])
def test_agents_a_release_apart_serve_together_and_break_nothing(new_lab, asked, mode):
    lab = new_lab(settings={"xdp_mode": asked})
    for node in lab.nodes:
        if asked == "native":
            lab.router.run("ethtool", "--features", node.port.name, "tx", "off", "gro", "on")
        start_released_agent(node)
    service = lab.add_service(lab.add_pods(3))
    order = list(lab.nodes)
    client, neighbour = lab.client.addresses[0], ip_address(lab.client.addresses[0]) + 1
    closed = lab.add_service(list(service.pods), deniedSourceRanges=[f"{client}/32"])
    still_open = lab.add_service(list(service.pods), deniedSourceRanges=[f"{neighbour}/32"])
    assert lab.client.can_connect(still_open.vip)
    assert not lab.client.can_connect(closed.vip, count=1)

    with Herd(lab, service.vips, 300) as herd, Stream(lab, service.vip) as stream:
        for start in (Node.start_agent, start_released_agent):
            for node in lab.nodes:
                node.stop_agent()
                start(node)
                service.pods.append(lab.add_pod(node))
                lab.sync()
                order = order[1:] + order[:1]
                lab.route_via(*order)
                assert [attachment.mode for attachment in lab.report(node).attachments] == [mode]
                assert herd.broken() == []
                herd.grow(30)
                if node is lab.nodes[0]:
                    assert_serves(lab, service)
                    assert not lab.client.can_connect(closed.vip, count=1)
        stream.catch_up()
        assert set(stream.answers.values()) == {stream.pod}
    assert lab.packets("forward", "to_claimant") > 0


def test_each_state_version_moves_forward_and_is_rolled_back_under_two_thousand_connections(new_lab):
    lab = new_lab()
    for version, node in enumerate(lab.nodes, 1):
        start_released_agent(node, state_version=version)
    service = lab.add_service(lab.add_pods(3))
    order = list(lab.nodes)
    assert [lab.report(node).state_version for node in lab.nodes] == [1, 2, 3]

    with (
        Herd(lab, service.vips, 2000, per_tick=10) as herd,
        Sessions(lab, service.vips, 100) as sessions,
        Newcomers(lab, herd, service.vips, per_second=10) as newcomers,
    ):
        for start, node in itertools.product((Node.start_agent, start_released_agent), lab.nodes):
            node.stop_agent()
            start(node)
            lab.sync()
            service.pods.append(lab.add_pod(node))
            next(pod for pod in service.pods if not pod.terminating).terminating = True
            lab.route_via(*(order := order[1:] + order[:1]))
            lab.sync()
            assert lab.report(node).state_version == 3
        assert (herd.broken(), sessions.moved()) == ([], [])
    assert newcomers.failed == 0 < newcomers.opened


def test_an_agent_that_is_killed_in_the_middle_of_a_migration_loses_nothing(new_lab):
    lab = new_lab(nodes=1, settings={"tcp_flows": 2 * IDLE_FLOWS}).start()
    (node,) = lab.nodes
    service = lab.add_service(lab.add_pods(2))
    hold_flows(node, lab.operator.sets[service.key].spec, IDLE_FLOWS)
    former = Pins(node.path("/sys/fs/bpf/maglev")).state / "maps/outgoing_flow_lines_v3"

    def copied():
        return np.count_nonzero(Lines(Map.open_pinned(former.with_name("flow_lines_v3"))).tags)

    with Herd(lab, service.vips, 200) as herd:
        node.stop_agent()
        node.start_agent(tcp_flows=3 * IDLE_FLOWS)
        lab.wait_until(lambda: former.exists() and 1000 < copied() < IDLE_FLOWS / 2, "flows are being copied")
        node.stop_agent()
        herd.grow(50)
        assert herd.broken() == []

        node.start_agent(tcp_flows=3 * IDLE_FLOWS)
        lab.sync()

        held = sum(len(batch.keys) for batch in node.data_plane().flows.batches() if batch.table == "tcp")
        assert (held, former.exists()) == (IDLE_FLOWS + 250, False)
        assert herd.broken() == []
