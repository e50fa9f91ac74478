"""What the Ready condition promises."""

import pytest

from e2e.testbed.waiting import eventually


def test_every_node_forwards_as_soon_as_kubectl_wait_returns(cluster, tenant, client):
    tenant.deploy("web", 3)
    tenant.service("web")
    # Routed in advance, each through one node. UDP sends nothing twice, so a late node would lose it.
    addresses = [f"203.0.113.{100 + index}" for index in range(len(cluster.nodes))]
    for address, node in zip(addresses, cluster.nodes, strict=True):
        client.route(address, [node])

    for address in addresses:
        tenant.maglev_service("web", addresses=[address])
        tenant.kubectl("wait", "--for=condition=Ready", "mgs/web", "--timeout=60s")
        assert client.echo(address, 20).pods.total() == 20


@pytest.mark.long
def test_a_node_that_does_not_forward_holds_ready_back_until_it_counts_as_unreachable(cluster, tenant):
    tenant.deploy("web", 1)
    tenant.service("web")

    def is_ready():
        status = tenant.status()
        ready = status["conditions"]["Ready"]["status"] == "True"
        return ready and status

    with cluster.nodes[1].frozen("maglev-agent"):
        tenant.maglev_service("web")
        status = eventually(is_ready, "web is Ready")
        assert status["conditions"]["Degraded"]["status"] == "True"
        assert cluster.nodes[1].name in status["conditions"]["Degraded"]["message"]
        assert (status["nodes"]["programmed"], status["nodes"]["wanted"]) == (2, 3)

    tenant.wait_until_serving(1)
    eventually(lambda: tenant.status()["conditions"]["Degraded"]["status"] == "False", "Degraded is cleared")
