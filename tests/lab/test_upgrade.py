"""From the last release to this code and back, node by node."""

import itertools
from functools import partial

import numpy as np
import pytest

from bench.cluster.flows import hold_flows
from maglev_agent.bpf.layout import FLOW_KEY
from maglev_agent.bpf.objects import Map
from maglev_agent.dataplane.pins import Pins
from tests.lab.harness.checkup import assert_serves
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
        stream.catch_up()
        assert set(stream.answers.values()) == {stream.pod}
    assert lab.packets("forward", "to_claimant") > 0


def test_the_flow_struct_changes_and_changes_back_under_two_thousand_connections(new_lab):
    lab = new_lab()
    for node in lab.nodes:
        start_released_agent(node)
    service = lab.add_service(lab.add_pods(3))
    order = list(lab.nodes)
    steps = [
        (partial(Node.start_agent, state_version=3), 48),
        (partial(Node.start_agent, state_version=1), 64),
        (start_released_agent, 64),
    ]

    with (
        Herd(lab, service.vips, 2000, per_tick=10) as herd,
        Sessions(lab, service.vips, 100) as sessions,
        Newcomers(lab, herd, service.vips, per_second=10) as newcomers,
    ):
        for (start, flow_bytes), node in itertools.product(steps, lab.nodes):
            node.stop_agent()
            start(node)
            lab.sync()
            service.pods.append(lab.add_pod(node))
            next(pod for pod in service.pods if not pod.terminating).terminating = True
            lab.route_via(*(order := order[1:] + order[:1]))
            lab.sync()
            assert node.data_plane().maps["tcp_flows"].info.value_size == flow_bytes
        assert (herd.broken(), sessions.moved()) == ([], [])
    assert newcomers.failed == 0 < newcomers.opened


def test_an_agent_that_is_killed_in_the_middle_of_a_migration_loses_nothing(new_lab):
    lab = new_lab(nodes=1, settings={"tcp_flows": 2 * IDLE_FLOWS, "state_version": 1}).start()
    (node,) = lab.nodes
    service = lab.add_service(lab.add_pods(2))
    hold_flows(node, lab.operator.sets[service.key].spec, IDLE_FLOWS)
    maps = Pins(node.path("/sys/fs/bpf/maglev")).state / "maps"

    def entries(name):
        pinned = Map.open_pinned(maps / name)
        return sum(len(keys) for keys, _ in pinned.batches(FLOW_KEY, np.dtype(f"V{pinned.info.value_size}")))

    def moved():
        return sum(len(batch.keys) for batch in node.data_plane().flows.batches() if batch.table == "tcp")

    with Herd(lab, service.vips, 200) as herd:
        node.stop_agent()
        node.start_agent(state_version=3)
        lab.wait_until(lambda: (maps / "udp_flows_v3").exists() and moved() > 1000, "flows move")
        node.stop_agent()
        assert 0 < entries("tcp_flows") < IDLE_FLOWS
        herd.grow(50)
        assert herd.broken() == []

        node.start_agent(state_version=3)
        lab.sync()

        assert (moved(), (maps / "tcp_flows").exists()) == (IDLE_FLOWS + 250, False)
        assert herd.broken() == []
