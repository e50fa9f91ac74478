"""Addresses that pass from one service to another, and those that namespaces share."""

import json

from maglev_kube.resources import BACKEND_SETS, MAGLEV_SERVICES, SERVICES
from tests.apiserver.harness.server import eventually
from tests.apiserver.test_load_balancer_services import OURS, annotate, ingress, ready


def open_pool(owner, **spec):
    owner.edit_pool(namespaceSelector=None, autoAssign=False, **spec)


def test_a_maglev_service_takes_over_from_a_service_with_a_canary_before_one_that_waited_longer(
    tenant, new_tenant, server
):
    open_pool(tenant)
    address = tenant.vip(1)
    tenant.add_service("web", tenant.add_pods(2), loadBalancerIP=address, **OURS)
    tenant.add_service("next", tenant.add_pods(1))
    eventually(lambda: ingress(tenant))
    weighted = [{"service": "web", "weight": 9}, {"service": "next", "weight": 1}]
    annotate(tenant, {"maglev.lb/backends": json.dumps(weighted)})
    eventually(lambda: [group.weight for group in tenant.backend_set().groups] == [9, 1])

    third = new_tenant()
    third.add_service("web")
    third.apply(addresses=[address])
    third.wait_for("Accepted", "False", "AddressInUse")
    tenant.apply("waiting", addresses=[address])
    tenant.wait_for("Accepted", "False", "AddressInUse", name="waiting")
    eventually(
        lambda: (
            [o["name"] for o in tenant.get(BACKEND_SETS)["metadata"]["ownerReferences"]] == ["web", "waiting"]
        )
    )
    ids = {backend.pod: backend.id for backend in tenant.backend_set().backends}

    tenant.client.patch(SERVICES, tenant.name, "web", spec={"type": "ClusterIP"})
    assert tenant.addresses("waiting") == [address]
    eventually(lambda: tenant.backend_set() is None)
    assert third.backend_set() is None
    assert {b.pod: b.id for b in tenant.backend_set("waiting").backends}.items() <= ids.items()
    writes, sets = server.operator_writes(), f"maglevbackendsets {tenant.name}"
    assert writes.index(f"create {sets}/waiting") < writes.index(f"delete {sets}/web")


def test_two_services_swap_their_addresses(tenant, new_tenant):
    open_pool(tenant)
    tenants = (tenant, new_tenant())
    for index, each in enumerate(tenants, 1):
        each.add_service("web", each.add_pods(1), loadBalancerIP=tenant.vip(index), **OURS)
        eventually(lambda each=each: ingress(each))
    sets = [each.get(BACKEND_SETS)["metadata"]["uid"] for each in tenants]

    annotate(tenants[0], {"maglev.lb/addresses": tenant.vip(2)})
    eventually(lambda: ready(tenants[0])["reason"] == "AddressInUse")
    assert tenants[0].backend_set().addresses == (tenant.vip(1),)
    annotate(tenants[1], {"maglev.lb/addresses": tenant.vip(1)})
    eventually(lambda: [ingress(each) for each in tenants] == [[tenant.vip(2)], [tenant.vip(1)]])
    assert [each.get(BACKEND_SETS)["metadata"]["uid"] for each in tenants] == sets


def test_two_namespaces_share_an_address_and_neither_disturbs_the_other(tenant, new_tenant):
    open_pool(tenant, sharing="AcrossNamespaces")
    other, shared = new_tenant(), {"addresses": [tenant.vip(1)], "sharingKey": "front"}
    tenant.serve(1, **shared)
    other.serve(1, ports=[{"port": 81, "servicePort": 80}], **shared)

    other.edit(ports=[{"port": 80}])
    other.wait_for("Accepted", "False", "PortInUse")
    assert [port.port for port in other.backend_set().ports] == [81]
    before = tenant.get(BACKEND_SETS)["metadata"]
    other.delete(MAGLEV_SERVICES)
    eventually(lambda: other.backend_set() is None)
    tenant.wait_for("Ready")
    assert tenant.get(BACKEND_SETS)["metadata"]["uid"] == before["uid"]


def test_a_pools_service_selector_follows_the_labels_of_both_kinds_of_service(tenant):
    tenant.edit_pool(serviceSelector={"matchLabels": {"tier": "gold"}})
    tenant.add_service("web", **OURS)
    tenant.apply("own")
    for kind, name in ((SERVICES, "web"), (MAGLEV_SERVICES, "own")):
        tenant.wait_for("Accepted", "False", "NoPool", name=name)
        tenant.client.patch(kind, tenant.name, name, metadata={"labels": {"tier": "gold"}})
        assert tenant.addresses(name)
