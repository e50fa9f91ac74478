"""One key replaces another, a node at a time."""

import itertools

import numpy as np
import pytest

from maglev.protocol.keys import ClusterKeys
from maglev_agent.bpf import layout
from maglev_agent.dataplane.keys import client_hashes, flow_hashes
from tests.dataplane.cluster import KEYS, NAMES, flow_key, pod
from tests.dataplane.packets import frame, tcp, udp
from tests.dataplane.paths import GENERAL, only
from tests.dataplane.test_search import EVERYWHERE, open_flows, pods_of

OLD, NEW = KEYS.secret, b"n" * 32
ACCEPTING, USING, DONE = ClusterKeys(OLD, NEW), ClusterKeys(NEW, OLD), ClusterKeys(NEW)


@pytest.fixture
def cluster(cluster):
    for name in NAMES:
        cluster[name]
    cluster.publish(*EVERYWHERE)
    cluster.settle()
    return cluster


def test_no_flow_moves_at_any_step_though_no_claim_is_made(cluster):
    held = open_flows(cluster, "a")

    for keys, name in itertools.product((ACCEPTING, USING, DONE), NAMES):
        cluster[name].settling.use_keys(keys)
        assert pods_of(cluster, held, "b") == held
        assert {cluster.probe(one, other) for one, other in itertools.permutations(NAMES, 2)} == {
            "reply_probe"
        }

    cluster.settle()
    assert [pods_of(cluster, held, ingress) for ingress in NAMES] == [held] * 3


def test_the_old_key_is_refused_at_the_last_step_and_not_before(cluster):
    cluster.publish(pod(2, "b"))
    tunnelled = cluster["a"].run(frame(udp())).frame

    cluster["b"].settling.use_keys(USING)
    assert cluster["b"].run(tunnelled).outcome != "drop_forged_tunnel"
    cluster["b"].settling.use_keys(DONE)

    assert cluster["b"].run(tunnelled).outcome == cluster.probe("a", "b") == "drop_forged_tunnel"


@only(GENERAL)
def test_a_key_that_came_while_no_agent_ran_moves_no_flow(cluster, restart):
    cluster.publish(*EVERYWHERE)
    held = open_flows(cluster, "a")
    for name in "bc":
        cluster[name].settling.use_keys(DONE)

    restart(keys=DONE)

    assert pods_of(cluster, held, "a") == held


@only(GENERAL)
@pytest.mark.parametrize(("hash_on", "hashes"), [("Flow", flow_hashes), ("ClientIP", client_hashes)])
def test_the_agent_hashes_as_the_programs_do(cluster, hash_on, hashes):
    cluster.publish(pod(2, "b"), hash_on=hash_on)
    flows = [(family, port) for port in (1, 40000, 65535) for family in (0, 1)]

    keys = np.frombuffer(
        b"".join(flow_key(family, port=port).tobytes() for family, port in flows), layout.FLOW_KEY
    )

    computed = hashes(cluster["a"].plane.settings["hash_key"], keys)

    assert computed.tolist() == [
        cluster["a"].run(frame(tcp(f, port=p))).packet["slot_hash"] for f, p in flows
    ]
