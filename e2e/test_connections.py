"""A connection lives as long as its pod, whatever happens to other pods, routes, agents or the API."""

import pytest

from e2e.testbed.waiting import eventually

HELD = 2000


def restarts(release):
    pods = release.pods("agent") + release.pods("operator")
    return {pod["metadata"]["uid"]: pod["status"]["containerStatuses"][0]["restartCount"] for pod in pods}


def add_pods_then_move_every_flow(cluster, tenant, client, vip):
    with client.holding(vip, HELD) as held:
        tenant.scale(6)
        tenant.wait_until_serving(6)
        # Each next hop owns a fixed third of the hash space, so rotating them moves every flow.
        client.route(vip, cluster.nodes[1:] + cluster.nodes[:1])
    return held


def test_scaling_out_and_back_and_rolling_a_deployment(tenant, client, vip):
    with client.holding(vip, HELD) as from_the_start:
        tenant.scale(9)
        tenant.wait_until_serving(9)
        with client.holding(vip, HELD // 4) as from_the_peak:
            survivors = tenant.scale(3)
            tenant.wait_until_serving(3)
        tenant.roll()
        tenant.wait_for_pods("web", 3)

    assert len(from_the_peak.started) == 9
    assert from_the_peak.broken == []
    assert {each["pod"] for each in from_the_peak.result if each["ending"] == "alive"} == set(survivors)
    assert from_the_start.endings == {"ended by its pod": HELD}


def test_adding_pods_and_then_moving_every_flow_to_another_node(cluster, tenant, client, vip):
    held = add_pods_then_move_every_flow(cluster, tenant, client, vip)

    assert held.endings == {"alive": HELD}
    assert held.longest_stall <= 1


def test_the_same_without_hand_off_breaks_connections(cluster, release, tenant, client, vip):
    with release.changed({"agent": {"handOff": False}}):
        held = add_pods_then_move_every_flow(cluster, tenant, client, vip)

    # Doubling the pods gives half of the slots to another pod.
    assert len(held.broken) > HELD / 10


@pytest.mark.long
def test_killing_and_then_upgrading_every_agent(cluster, release, tenant, client, vip):
    with (
        client.holding(vip, HELD) as held,
        client.running("stream", address=vip, port=80, count=20) as stream,
    ):
        before = restarts(release)
        for node in cluster.nodes:
            node.signal("maglev-agent", "KILL")
        eventually(lambda: sum(restarts(release).values()) == sum(before.values()) + 3, "the agents restart")
        release.wait_for_agents()

        killed = {pod["metadata"]["uid"] for pod in release.pods("agent")}
        release.install(
            {"agent": {"maxUnavailable": 1, "podAnnotations": {"upgraded-for": tenant.namespace}}}
        )
        assert killed.isdisjoint(pod["metadata"]["uid"] for pod in release.pods("agent"))
        tenant.wait_until_serving(3)

    assert held.endings == {"alive": HELD}
    assert stream.result["sent"] > 1000
    assert stream.result["moved"] == 0
    # A datagram that found its pod's socket full was delivered all the same.
    overflowed = sum(tenant.ask(pod, "/stats")["overflowed"] for pod in tenant.pods())
    assert stream.result["lost"] == overflowed, stream.result["lost_by_second"]


@pytest.mark.parametrize("down", ["operator", "API server"])
@pytest.mark.long
def test_forwarding_and_failover_go_on_without(cluster, release, tenant, client, vip, down):
    *others, lost = cluster.nodes
    reachable = {name for name, pod in tenant.pods().items() if pod["spec"]["nodeName"] != lost.name}
    agents_before = [pod["status"]["containerStatuses"] for pod in release.pods("agent")]
    client.route(vip, others)

    def fails_over():
        return set(client.requests(vip, 100, timeout=1).pods) == reachable

    outage = release.operator_stopped() if down == "operator" else cluster.api_server_stopped()
    with outage, client.holding(vip, 300) as held:
        with cluster.link_cut(lost):
            eventually(fails_over, "new connections avoid the lost node", timeout=20)
        eventually(lambda: len(client.requests(vip, 100).pods) == 3, "the node is used again")

    assert held.endings == {"alive": 300}
    tenant.scale(4)
    tenant.wait_until_serving(4)
    agents = [pod["status"]["containerStatuses"] for pod in release.pods("agent")]
    assert [each[0]["containerID"] for each in agents] == [each[0]["containerID"] for each in agents_before]
