"""A rollout neither outruns the balancer nor needs its operator."""

from contextlib import contextmanager

from e2e.testbed.release import is_ready
from e2e.testbed.waiting import eventually

GATE = "maglev.lb/serving"


@contextmanager
def agent_crashing(release, node):
    node.run("touch", "/run/crash")
    with node.spawn("sh", "-c", "while test -e /run/crash; do pkill -KILL -x maglev-agent; sleep 0.1; done"):
        try:
            yield
        finally:
            node.run("rm", "/run/crash")
    # A new pod need not wait for the kubelet's back-off.
    its_agent = f"--field-selector=spec.nodeName={node.name}", "--selector=app.kubernetes.io/component=agent"
    release.kubectl("delete", "pods", *its_agent)
    release.wait_for_agents()


def test_with_the_gate_a_rollout_waits_for_a_crashing_agent_and_loses_no_request(
    cluster, release, tenant, client
):
    first, second, troubled = cluster.nodes
    tenant.service("web")
    tenant.maglev_service("web")
    on_first = {"nodeSelector": {"kubernetes.io/hostname": first.name}}
    (old,) = tenant.deploy("web", 1, drain_seconds=5, readinessGates=[{"conditionType": GATE}], **on_first)
    (vip,) = tenant.wait_until_serving(1)
    client.route(vip, [first, second])

    def why_the_new_pod_waits():
        new = [pod["status"] for name, pod in tenant.pods().items() if name != old]
        return [each["message"] for it in new for each in it.get("conditions", ()) if each["type"] == GATE]

    with client.trickling(vip) as traffic:
        with agent_crashing(release, troubled):
            moved = {"spec": {"nodeSelector": {"kubernetes.io/hostname": troubled.name}}}
            tenant.patch("deployment/web", template=moved)
            assert troubled.name in eventually(why_the_new_pod_waits, "the new pod is told why it waits")[0]
            assert [name for name, pod in tenant.pods().items() if is_ready(pod)] == [old]
        tenant.kubectl("rollout", "status", "deployment/web", "--timeout=120s")
        (new,) = tenant.wait_for_pods("web", 1)

    assert {each.get("pod") or each["error"] for each in traffic.result} == {old, new}


def test_a_whole_rollout_with_no_operator_fails_under_one_new_connection_in_a_hundred(
    release, tenant, client, vip
):
    old = set(tenant.pods())
    with release.operator_stopped(), client.trickling(vip, timeout=3) as traffic:
        tenant.roll()
        new = set(tenant.wait_for_pods("web", 3))
        assert set(client.requests(vip, 90).pods) == new != old

    failed = [each for each in traffic.result if "error" in each]
    print(f"{len(failed)} of {len(traffic.result)} new connections failed")
    assert len(failed) < len(traffic.result) / 100

    with client.holding(vip, 90) as held:
        tenant.scale(4)
        tenant.wait_until_serving(4)
    assert held.endings == {"alive": 90}
