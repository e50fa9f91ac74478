import pytest

from maglev_kube.resources import BACKEND_SETS, ENDPOINT_SLICES, MAGLEV_SERVICES, PODS, SERVICES, Resource
from tests.apiserver.harness.client import Refusal
from tests.apiserver.harness.objects import endpoint_of
from tests.apiserver.harness.server import eventually

QUOTAS = Resource("", "v1", "resourcequotas", "ResourceQuota")


def test_a_service_is_published_and_deleted_with_its_backend_set(tenant):
    tenant.serve(addresses=[tenant.vip(5)])
    published = tenant.backend_set()
    assert published.addresses == (tenant.vip(5),)
    assert {(each.pod, each.node, each.ports) for each in published.backends} == {
        ("pod-1", "a", (8080,)),
        ("pod-2", "b", (8080,)),
        ("pod-3", "c", (8080,)),
    }
    (owner,) = tenant.get(BACKEND_SETS)["metadata"]["ownerReferences"]
    assert owner["uid"] == tenant.get(MAGLEV_SERVICES)["metadata"]["uid"]
    tenant.delete(MAGLEV_SERVICES)
    eventually(lambda: tenant.get(BACKEND_SETS) is None)


def test_nothing_is_left_on_others_objects_and_nothing_is_written_at_rest(
    tenant, server, operator, after_more_reports
):
    tenant.serve()
    eventually(lambda: tenant.pool_status().get("assigned") == 1 and tenant.event("AddressAssigned"))
    after_more_reports()
    writes = server.operator_writes()
    after_more_reports(4)
    operator.restart()
    after_more_reports(5)
    assert server.operator_writes() == writes
    for resource in (MAGLEV_SERVICES, SERVICES, ENDPOINT_SLICES):
        metadata = tenant.get(resource)["metadata"]
        noted = {"maglev.lb/held-addresses": tenant.vip(1)} if resource is MAGLEV_SERVICES else None
        assert (metadata.get("finalizers"), metadata.get("annotations")) == (None, noted)


def test_a_refused_edit_leaves_the_last_good_spec_following_its_pods_even_after_a_restart(tenant, operator):
    pods = tenant.serve(2, addresses=[tenant.vip(1)])
    tenant.edit(addresses=["192.0.2.99"], tableSize=1009)
    refusal = tenant.wait_for("Accepted", "False", "AddressNotInPool")
    assert "192.0.2.99" in refusal["message"]
    assert tenant.event("AddressNotInPool")["type"] == "Warning"
    operator.restart()
    tenant.set_pods("web", pods + tenant.add_pods(1))
    tenant.wait_for_states("Active", "Active", "Active")
    assert (tenant.backend_set().addresses, tenant.backend_set().table_size) == ((tenant.vip(1),), 65537)
    tenant.edit(addresses=[tenant.vip(2)])
    tenant.wait_for("Ready")
    assert (tenant.backend_set().addresses, tenant.backend_set().table_size) == ((tenant.vip(2),), 1009)


def test_one_bad_resource_does_not_affect_another(tenant):
    tenant.apply("no-service", backends=[{"service": "missing"}])
    tenant.apply("outside", backends=[{"address": "192.0.2.7"}], ports=[{"port": 80}])
    tenant.serve()
    tenant.wait_for("Accepted", "False", "ServiceNotFound", name="no-service")
    tenant.wait_for("Accepted", "False", "BackendNotAllowed", name="outside")
    tenant.add_service("missing", tenant.add_pods(1))
    tenant.wait_for("Ready", name="no-service")
    tenant.edit_pool(externalBackendRanges=["192.0.2.0/24"])
    tenant.wait_for("Ready", name="outside")


def test_direct_delivery_is_published_only_while_the_pool_allows_it(tenant):
    tenant.serve()
    tenant.edit(delivery="Direct")
    tenant.wait_for("Accepted", "False", "DeliveryNotAllowed")
    assert tenant.backend_set().delivery is None
    tenant.edit_pool(allowDirectDelivery=True)
    tenant.wait_for("Ready")
    assert tenant.backend_set().delivery == "Direct"
    tenant.edit_pool(allowDirectDelivery=False)
    tenant.wait_for("Accepted", "False", "DeliveryNotAllowed")
    assert tenant.backend_set().delivery is None


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"addresses": ["203.0.113.300"]}, "unicast IP address"),
        ({"tableSize": 65536}, "prime"),
        ({"ports": [{"port": 80}, {"port": 80, "protocol": "TCP"}]}, "Duplicate"),
    ],
)
def test_the_api_server_refuses_what_it_can_tell_is_wrong(tenant, spec, message):
    with pytest.raises(Refusal, match=message):
        tenant.apply(**spec)


def test_a_backend_set_that_is_edited_or_deleted_is_put_back(tenant, client):
    tenant.serve()
    good = tenant.backend_set()
    client.patch(BACKEND_SETS, tenant.name, "web", spec={"backends": [], "addresses": ["192.0.2.1"]})
    eventually(lambda: tenant.backend_set() == good)
    client.patch(BACKEND_SETS, tenant.name, "web", spec={"backends": "not even a list"})
    eventually(lambda: tenant.get(BACKEND_SETS)["spec"] == good.as_spec())
    tenant.delete(BACKEND_SETS)
    eventually(lambda: tenant.backend_set() == good)
    tenant.wait_for("Ready")


def test_an_address_in_two_slices_counts_once_and_stays_while_one_lists_it(tenant):
    pods = tenant.serve(2)
    tenant.add_slice("second", "web", [endpoint_of(pods[0]) | {"conditions": None}])
    tenant.set_pods("web", tenant.add_pods(1))
    tenant.wait_for_states("Active", None, "Active")
    tenant.delete(ENDPOINT_SLICES, "second")
    tenant.wait_for_states(None, None, "Active")


def test_a_pod_that_leaves_one_of_two_services_stays_in_the_other(tenant):
    pods = tenant.serve(2)
    tenant.add_service("api", pods)
    tenant.apply("api", backends=[{"service": "api"}])
    tenant.wait_for_states("Active", "Active", name="api")
    tenant.set_pods("api", pods[1:])
    tenant.wait_for_states(None, "Active", name="api")
    tenant.wait_for_states("Active", "Active")


def test_pod_weights_set_the_shares_and_status_says_when_all_are_zero(tenant, client):
    def weigh(*weights):
        for number, weight in enumerate(weights, 1):
            labels = {"maglev.lb/weight": weight}
            client.patch(PODS, tenant.name, f"pod-{number}", metadata={"labels": labels})

    def shares():
        return [round(each["slotShare"], 3) for each in tenant.status()["balance"]["backends"]]

    tenant.serve()
    weigh(None, "2", "0")
    eventually(lambda: shares() == [0.333, 0.667, 0])
    weigh("0", "0", "0")
    tenant.wait_for("Ready", "False", "AllWeightsZero")
    tenant.wait_for_states("Draining", "Draining", "Draining")
    weigh(None, None, None)
    eventually(lambda: shares() == [0.333] * 3)


def test_hand_written_endpoints_reach_only_pods_of_their_own_namespace(tenant, new_tenant, agents):
    (foreign,) = new_tenant().add_pods(1)
    addresses = [f"10.244.{tenant.number}.1", foreign["status"]["podIP"]]
    tenant.add_service("web")
    tenant.set_endpoints("web", [{"addresses": [address]} for address in addresses])
    tenant.apply()
    tenant.wait_for("BackendsAvailable", "False", "EndpointRefused")
    tenant.add_pods(1)
    tenant.wait_for("Ready")
    assert [(each.addresses[0], each.node) for each in tenant.backend_set().backends] == [(addresses[0], "a")]
    assert f"{addresses[1]} is not a running pod" in tenant.wait_for("Degraded")["message"]


def test_an_endpoint_that_its_node_refuses_is_down_and_status_says_why(tenant, agents):
    pods = tenant.serve(2)
    agents["a"].backends[pods[0]["status"]["podIP"]] = {"refused": "it is no pod of this namespace"}
    tenant.wait_for_states("Down", "Active")
    assert "no pod of this namespace" in tenant.wait_for("Degraded", reason="EndpointRefused")["message"]


def test_a_pod_on_a_node_without_an_agent_gets_no_traffic(tenant):
    pods = tenant.serve(1) + tenant.add_pods(1)
    tenant.set_endpoints("web", [endpoint_of(pods[0]), endpoint_of(pods[1]) | {"nodeName": "bare"}])
    tenant.wait_for_states("Active", "Down")
    assert "bare runs no agent" in tenant.wait_for("Degraded")["message"]


def test_a_backend_set_that_the_api_server_forbids_shows_in_status_and_is_retried_slowly(
    tenant, client, server, after_more_reports
):
    limit = {"count/maglevbackendsets.maglev.lb": "0"}
    client.create(QUOTAS, {"metadata": {"namespace": tenant.name, "name": "none"}, "spec": {"hard": limit}})
    client.patch(QUOTAS, tenant.name, "none", status={"hard": limit, "used": limit})
    tenant.add_service("web", tenant.add_pods(1))
    tenant.apply()
    assert "quota" in tenant.wait_for("Accepted", "False", "NotPublished")["message"]
    after_more_reports(2)
    assert server.operator_writes().count(f"create maglevbackendsets {tenant.name}/web") < 10
    client.delete(QUOTAS, tenant.name, "none")
    tenant.wait_for("Ready")


def test_under_nat_an_endpoint_that_is_no_pod_of_the_namespace_is_never_published(tenant, new_tenant):
    (own,), (foreign,) = tenant.add_pods(1), new_tenant().add_pods(1)
    forged = [
        {"addresses": [foreign["status"]["podIP"]], "nodeName": "a"},
        endpoint_of(own) | {"addresses": ["192.0.2.10"]},
    ]
    tenant.add_service("web")
    tenant.set_endpoints("web", [*forged, endpoint_of(own)])
    tenant.apply(forwarding="NAT")
    tenant.wait_for("Degraded", reason="EndpointRefused")
    assert [each.addresses for each in tenant.backend_set().backends] == [(own["status"]["podIP"],)]
    assert tenant.get(BACKEND_SETS)["metadata"]["generation"] == 1


def test_a_change_to_nat_drops_a_forged_endpoint_without_draining_it(tenant, agents):
    (own,) = tenant.serve(1)
    agents["a"].settled = False
    tenant.set_endpoints("web", [endpoint_of(own), {"addresses": ["192.0.2.10"], "nodeName": "a"}])
    eventually(lambda: len(tenant.states()) == 2)
    tenant.edit(forwarding="NAT")
    eventually(lambda: tenant.backend_set().forwarding == "NAT")
    assert tenant.states() == {"pod-1": "Active"}
