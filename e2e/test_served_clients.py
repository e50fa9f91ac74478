"""What a client that opens 50 connections a second meets on a bad day, and what status says of it."""

import time
from collections import Counter
from ipaddress import ip_address

import pytest

from e2e.testbed.waiting import eventually


def errors(attempts):
    return Counter(each["error"] for each in attempts if "error" in each)


@pytest.mark.long
def test_an_agent_crash_loops_and_the_application_is_rolled(cluster, release, tenant, client, expose):
    node = cluster.nodes[1].name
    tenant.deploy("web", 3, drain_seconds=3)
    tenant.service("web")
    vip = expose(3)
    [agent] = [pod["metadata"]["name"] for pod in release.pods("agent") if pod["spec"]["nodeName"] == node]

    try:
        with client.trickling(vip) as traffic:
            # That image has no agent to start.
            release.kubectl("set", "image", f"pod/{agent}", f"agent={cluster.toolbox_image}")
            assert node in tenant.wait_for_reason("Degraded", "NodeUnreachable")
            tenant.roll()
            tenant.scale(6)
            stranded = {name for name, pod in tenant.pods().items() if pod["spec"]["nodeName"] == node}
            eventually(lambda: tenant.status()["backends"]["warming"] == len(stranded) > 0, "its pods wait")
        assert errors(traffic.result) == {}
        assert len({each["pod"] for each in traffic.result}) > 3
    finally:
        release.kubectl("delete", "pod", agent)
        release.wait_for_agents()
    tenant.wait_until_serving(6)


@pytest.mark.long
def test_a_pod_that_drops_every_packet_is_out_and_back_and_keeps_its_connections(
    cluster, tenant, client, expose
):
    tenant.deploy("web", 4, probed=False)
    tenant.service("web")
    vip = expose(4)
    name, pod = next(iter(tenant.pods().items()))
    node, rule = cluster.node(pod["spec"]["nodeName"]), f"ip daddr {pod['status']['podIP']} drop"

    with client.holding(vip, 40) as held, client.trickling(vip, timeout=1) as traffic:
        with node.firewall("postrouting", rule):
            failed_at = time.time()
            assert name in tenant.wait_for_reason("Degraded", "BackendEjected")
        mended_at = time.time()
        tenant.wait_until_serving(4)
        assert name in client.requests(vip, 60).pods
        served_again_at = time.time()

    lost = [each["at"] for each in traffic.result if "error" in each and each["at"] < mended_at]
    out, back = max(lost) - failed_at, served_again_at - mended_at
    print(f"out after {out:.1f} s and {len(lost)} connections; back after {back:.1f} s")
    assert out < 5 and back < 30
    assert held.started[name] > 0 and held.endings == {"alive": 40}


@pytest.mark.long
def test_a_flood_of_spoofed_syns_takes_no_pod_out(cluster, tenant, client, vip):
    # Nobody has these addresses of the nodes' link, so no answer goes further than that.
    first = ip_address(cluster.spare_addresses().partition("-")[0])
    generation = tenant.get("mgbs/web")["metadata"]["generation"]
    with client.trickling(vip) as traffic:
        sources = [str(first + number) for number in range(8)]
        client.traffic("flood", address=vip, port=80, sources=sources, per_second=1000, seconds=10)
    assert errors(traffic.result) == {}
    assert tenant.get("mgbs/web")["metadata"]["generation"] == generation
    assert tenant.status()["conditions"]["Degraded"]["status"] == "False"


@pytest.mark.long
def test_a_forward_chain_that_drops_and_a_wrong_target_port_each_have_their_cause(
    cluster, tenant, client, expose
):
    node = cluster.nodes[1]
    tenant.deploy("web", 2, nodeName=node.name)
    tenant.service("web")
    vip = expose(2)

    def seconds_until(reason, words):
        began = time.monotonic()
        assert words in tenant.wait_for_reason("Degraded", reason)
        print(f"{reason} after {(took := time.monotonic() - began):.1f} s")
        return took

    with client.trickling(vip, timeout=1):
        with node.firewall("forward", f"ip saddr {client.address()} drop"):
            assert seconds_until("HandshakesLost", "forward chain") < 10
        tenant.wait_for_reason("Degraded", "AsExpected")
        tenant.service("web", ports=[{"name": "tcp", "port": 80, "targetPort": 8081}])
        assert seconds_until("HandshakesRefused", "refused by the pod at its port 8081") < 10

    tenant.service("web", ports=[{"name": "tcp", "port": 80, "targetPort": "htp"}])
    assert "port named 'htp'" in tenant.wait_for_reason("BackendsAvailable", "PortNotFound")
