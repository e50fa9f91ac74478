"""What users of other load balancers bring along: port ranges, shared addresses, canaries for a Service."""

import json
from collections import Counter

import pytest

from e2e.test_load_balancer_services import FROM_STATIC_POOL, OURS, addresses_once_ready
from e2e.testbed.cluster import resource
from e2e.testbed.tenant import Tenant
from e2e.testbed.waiting import eventually

FIRST, MIDDLE, LAST = 10_000, 15_000, 19_999
SHARED = "203.0.113.200"


@pytest.mark.long
def test_a_range_of_ten_thousand_ports_keeps_its_sessions_through_a_rollout(
    cluster, tenant, client, expose, maglev
):
    pods = tenant.deploy(
        "web", 3, drain_seconds=300, more_udp_ports=(FIRST - 1, FIRST, MIDDLE, LAST, LAST + 1)
    )
    tenant.service("web")
    vip = expose(3, ports=[{"port": FIRST, "endPort": LAST, "protocol": "UDP"}])
    for port in (FIRST, MIDDLE, LAST):
        echoes = client.echo(vip, 60, port=port)
        assert (sorted(echoes.pods), {each["port"] for each in echoes.answers}) == (pods, {port})
    for port in (FIRST - 1, LAST + 1):
        assert not client.echo(vip, 5, port=port, timeout=1).answers

    service = ("web", "-n", tenant.namespace, "--port", str(MIDDLE))
    flow = maglev("flows", *service)[1]["flows"][0]
    [explained] = maglev("explain", *service, "--client", f"{flow['client']}:{flow['clientPort']}")[1][
        "flows"
    ]
    assert (explained["port"], explained["holder"]) == (MIDDLE, flow["holder"])

    with client.running("stream", address=vip, port=MIDDLE, count=20) as stream:
        tenant.roll()
        eventually(lambda: client.echo(vip, 30, port=LAST).pods.keys().isdisjoint(pods), "new pods take over")
        client.route(vip, cluster.nodes[1:] + cluster.nodes[:1])
        tenant.wait_until_serving(3)
    assert (stream.result["moved"], stream.result["lost"]) == (0, 0)
    tenant.kubectl("delete", "deployment/web")
    tenant.kubectl("delete", "pods", "--all", "--grace-period=1", "--wait=false")


def test_two_namespaces_serve_on_one_address(cluster, tenant, client, expose, apply):
    shared = {"addresses": [SHARED], "sharingKey": "front"}
    apply(resource("MaglevPool", "shared", addresses=[SHARED], sharing="AcrossNamespaces", autoAssign=False))
    with Tenant.temporary(cluster) as other:
        pods = [each.deploy("web", 1) for each in (tenant, other)]
        for each in (tenant, other):
            each.service("web")
        expose(1, ports=[{"port": 80}], **shared)
        other.maglev_service(ports=[{"port": 81, "servicePort": 80}], **shared)
        other.wait_until_serving(1)
        with client.holding(SHARED, 20) as held:
            other.patch("mgs/web", ports=[{"port": 80}])
            other.wait_for_reason("Accepted", "PortInUse")
            assert [list(client.requests(SHARED, 10, port=port).pods) for port in (80, 81)] == pods
            other.kubectl("delete", "mgs/web")
            eventually(lambda: not client.requests(SHARED, 3, port=81, timeout=1).answers, "81 is closed")
    assert held.endings == {"alive": 20}


@pytest.mark.long
def test_a_service_gains_a_canary_and_then_hands_its_address_over(cluster, tenant, client):
    tenant.deploy("web", 3)
    (canary,) = tenant.deploy("next", 1)
    tenant.service("web", metadata=FROM_STATIC_POOL, **OURS)
    tenant.service("next")
    (vip,) = addresses_once_ready(tenant)
    client.route(vip, cluster.nodes)
    weighted = [{"service": "web", "weight": 9}, {"service": "next", "weight": 1}]

    with Tenant.temporary(cluster) as third, client.holding(vip, 100) as held:
        third.service("web")
        third.maglev_service(addresses=[vip])
        third.wait_for_reason("Accepted", "AddressInUse")
        tenant.kubectl("annotate", "service/web", f"maglev.lb/backends={json.dumps(weighted)}")
        tenant.wait_until_serving(4)
        assert 20 <= client.requests(vip, 500).pods[canary] <= 90

        tenant.maglev_service("heir", addresses=[vip], backends=weighted)
        tenant.wait_for_reason("Accepted", "AddressInUse", "heir")
        with client.trickling(vip) as newcomers:
            tenant.patch("service/web", type="ClusterIP")
            eventually(lambda: len(tenant.get("mgs")["items"]) == 1, "only the heir is left")
            assert tenant.wait_until_serving(4, "heir") == [vip]
            eventually(lambda: len(tenant.get("mgbs")["items"]) == 1, "the old backend set is gone")
        assert not third.get("mgbs")["items"]

    assert held.endings == {"alive": 100}
    assert not Counter(each["error"] for each in newcomers.result if "error" in each)
