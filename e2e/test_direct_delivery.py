"""`delivery: Direct` to pods that a real CNI plugin has wired up."""

from contextlib import ExitStack, contextmanager
from functools import partial

import pytest

from e2e.testbed.cluster import resource
from e2e.testbed.waiting import eventually

ADDRESSES = ["203.0.113.201", "2001:db8:113::201"]


@contextmanager
def dropping(cluster, client):
    """Every node drops what its kernel would forward from the client, as a NetworkPolicy does."""
    rules = f"ip saddr {client.address(4)} drop; ip6 saddr {client.address(6)} drop"
    with ExitStack() as firewalls:
        for node in cluster.nodes:
            firewalls.enter_context(node.firewall("forward", rules))
        yield


@pytest.mark.long
def test_it_passes_the_firewall_by_only_while_the_pool_allows_it(cluster, tenant, client, expose, apply):
    def answered(vip):
        return client.requests(vip, 40, timeout=1).answers

    def all_answered(vip):
        return len(answered(vip)) == 40

    apply(resource("MaglevPool", "edge", addresses=ADDRESSES, autoAssign=False))
    pods = tenant.deploy("web", 3)
    tenant.service("web", ipFamilyPolicy="RequireDualStack")
    tenant.maglev_service(pool="edge", delivery="Direct")
    tenant.wait_for_reason("Accepted", "DeliveryNotAllowed")
    tenant.patch("maglevpool/edge", allowDirectDelivery=True)
    expose(3, pool="edge", delivery="Direct")

    with ExitStack() as connections:
        with dropping(cluster, client):
            for vip, version in zip(ADDRESSES, (4, 6), strict=True):
                eventually(partial(all_answered, vip), "new connections are direct")
                for answers in (client.requests(vip, 90), client.echo(vip, 60)):
                    assert (sorted(answers.pods), answers.clients) == (pods, {client.address(version)})
                for node in cluster.nodes:
                    client.route(vip, [node])
                    transfer = client.traffic("transfer", address=vip, port=80, size=5_000_000)
                    assert transfer["upload_intact"] and transfer["download_intact"], node
            held = [connections.enter_context(client.holding(vip, 30)) for vip in ADDRESSES]

            tenant.patch("maglevpool/edge", allowDirectDelivery=False)
            eventually(lambda: not any(map(answered, ADDRESSES)), "the firewall has its say")
        assert all(sorted(client.requests(vip, 90).pods) == pods for vip in ADDRESSES)
    assert [each.endings for each in held] == 2 * [{"alive": 30}]
