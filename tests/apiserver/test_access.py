"""Who is admitted, also while an edit is refused."""

import time
from ipaddress import ip_address, ip_network

import pytest

from maglev.api import limits
from maglev_kube.resources import BACKEND_SETS, MAGLEV_SERVICES, SERVICES, Resource
from maglev_operator.services.loadbalancers import HIDE_AGAIN_SECONDS
from tests.apiserver.harness.client import Refusal
from tests.apiserver.harness.server import eventually
from tests.apiserver.test_load_balancer_services import OURS, annotate, give_address, ingress, ready

A, B, C = "192.0.2.0/24", "198.51.100.0/24", "203.0.113.0/24"
ADMISSION = ("admissionregistration.k8s.io", "v1")
POLICIES = Resource(*ADMISSION, "validatingadmissionpolicies", "ValidatingAdmissionPolicy")
BINDINGS = Resource(*ADMISSION, "validatingadmissionpolicybindings", "ValidatingAdmissionPolicyBinding")
NO_RING = "object == null || object.spec.algorithm != 'RingHash'"


def admitted(tenant, ranges=None):
    """Which of A, B and C."""
    ranges = list(map(ip_network, ranges or tenant.backend_set().source_ranges or ["0.0.0.0/0"]))
    return [text for text in (A, B, C) if any(ip_network(text)[1] in each for each in ranges)]


def admitted_inside(tenant):
    """For each Service whose address kube-proxy serves."""
    return [
        admitted(tenant, each["spec"].get("loadBalancerSourceRanges") or ["0.0.0.0/0"])
        for each in tenant.client.list(SERVICES, tenant.name)
        if "VIP" in [entry["ipMode"] for entry in each["status"]["loadBalancer"].get("ingress", ())]
    ]


def test_nodes_and_kube_proxy_get_what_is_left(tenant):
    tenant.serve(1, deniedSourceRanges=[B])
    assert admitted(tenant) == [A, C]

    def in_cluster():
        return (tenant.get(SERVICES, "maglev-web") or {}).get("spec", {}).get("loadBalancerSourceRanges")

    assert admitted(tenant, eventually(in_cluster)) == [A, C]
    tenant.edit(deniedSourceRanges=["0.0.0.0/0"])
    eventually(lambda: in_cluster() == ["::/0", "0.0.0.0/32"])
    assert admitted(tenant) == []


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ({"ports": [{"port": n, "endPort": n + 1} for n in range(1, 102)]}, "InvalidSpec"),
        ({"addresses": ["192.0.2.77"]}, "AddressNotInPool"),
        ({"deniedSourceRanges": [A, *(f"2001:{n:x}00::1/128" for n in range(1, 256))]}, "LimitExceeded"),
    ],
)
def test_a_refused_edit_narrows_and_does_not_widen(tenant, fault, reason):
    pods = tenant.serve(1, sourceRanges=[A, B, "::/0"])

    tenant.edit(**{"sourceRanges": [A, B, C, "::/0"], "deniedSourceRanges": [A]} | fault)

    tenant.wait_for("Accepted", "False", reason)
    assert admitted(tenant) == [B]
    tenant.set_pods("web", pods + tenant.add_pods(1))
    tenant.wait_for_states("Active", "Active")
    assert admitted(tenant) == [B]
    if reason == "LimitExceeded":
        ranges = tenant.backend_set().source_ranges
        assert len(ranges) == limits.MAX_SOURCE_RANGES_PER_NAMESPACE
        assert not any(ip_address("2001:100::1") in ip_network(each) for each in ranges)
        tenant.wait_for("Degraded", reason="TooManySourceRanges")


def test_a_narrowing_takes_effect_when_the_accepted_spec_is_refused_too(tenant):
    tenant.serve(1, algorithm="Rendezvous", tableSize=limits.MAX_TABLE_SIZE)
    too_many = [{"addresses": [str(ip_address("10.9.0.1") + n)], "nodeName": "a"} for n in range(600)]
    tenant.set_endpoints("web", too_many)
    tenant.wait_for("Accepted", "False", "LimitExceeded")
    tenant.edit(sourceRanges=[B])
    assert "shut out are dropped" in tenant.wait_for("Accepted", "False", "LimitExceeded")["message"]
    assert admitted(tenant) == [B]


def test_a_service_with_a_bad_annotation_is_narrowed_and_stays_so_through_a_restart(tenant, operator):
    pods = tenant.add_pods(2)
    tenant.add_service("web", pods[:1], {"maglev.lb/sourceRanges": f"{A},{B}"}, **OURS)
    eventually(lambda: ingress(tenant))

    annotate(tenant, {"maglev.lb/sourceRanges": f"{B},{C}", "maglev.lb/tableSize": "1000"})
    eventually(lambda: admitted(tenant) == [B])
    annotate(tenant, {"maglev.lb/sourceRanges": "everyone", "maglev.lb/tableSize": None})
    eventually(lambda: "maglev.lb/sourceRanges" in ready(tenant)["message"])
    operator.restart()
    tenant.set_pods("web", pods)
    tenant.wait_for_states("Active", "Active")
    assert admitted(tenant) == [B]

    annotate(tenant, {"maglev.lb/sourceRanges": C})
    eventually(lambda: admitted(tenant) == [C])


def test_the_annotations_of_a_service_apply_to_clients_inside_the_cluster(tenant, after_more_reports):
    tenant.add_service("web", tenant.add_pods(1), **OURS)
    eventually(lambda: admitted_inside(tenant) == [[A, B, C]])

    annotate(tenant, {"maglev.lb/sourceRanges": f"{A},{B}", "maglev.lb/deniedSourceRanges": A})
    eventually(lambda: admitted_inside(tenant) == [[B]])
    assert ingress(tenant) == ingress(tenant, "maglev-web")

    annotate(tenant, {"maglev.lb/sourceRanges": "everyone", "maglev.lb/deniedSourceRanges": None})
    eventually(lambda: ready(tenant)["reason"] == "InvalidSpec")
    after_more_reports(1)
    assert admitted_inside(tenant) == [[B]]

    annotate(tenant, {"maglev.lb/sourceRanges": None})
    eventually(lambda: admitted_inside(tenant) == [[A, B, C]] and not tenant.get(SERVICES, "maglev-web"))


@pytest.mark.parametrize("resource", [MAGLEV_SERVICES, BACKEND_SETS], ids=lambda each: each.kind)
def test_a_service_is_narrowed_while_the_api_server_refuses_the_rest_of_the_edit(tenant, client, resource):
    rule = {"apiGroups": ["maglev.lb"], "apiVersions": ["*"], "operations": ["*"]}
    policy = {
        "matchConstraints": {"resourceRules": [rule | {"resources": [resource.plural]}]},
        "validations": [{"expression": f"request.namespace != '{tenant.name}' || {NO_RING}"}],
    }
    binding = {"policyName": tenant.name, "validationActions": ["Deny"]}
    client.create(POLICIES, {"metadata": {"name": tenant.name}, "spec": policy})
    client.create(BINDINGS, {"metadata": {"name": tenant.name}, "spec": binding})
    tenant.add_service("web", tenant.add_pods(1), **OURS)
    eventually(lambda: ingress(tenant))

    def is_policy_in_force():
        probe = tenant.get(resource)
        probe["spec"]["algorithm"] = "RingHash"
        try:
            client.text(f"{resource.path(tenant.name)}/web?dryRun=All", "PUT", probe)
        except Refusal as refusal:
            return refusal.status == 422
        return False

    eventually(is_policy_in_force)
    annotate(tenant, {"maglev.lb/deniedSourceRanges": B, "maglev.lb/algorithm": "RingHash"})
    eventually(lambda: ready(tenant)["reason"] == "NotPublished" and admitted(tenant) == [A, C])
    client.delete(BINDINGS, None, tenant.name)


def test_ciliums_deny_list_denies_outside_and_inside_the_cluster(tenant):
    policy = {"service.cilium.io/src-ranges-policy": "deny"}
    tenant.add_service("web", tenant.add_pods(1), policy, loadBalancerSourceRanges=[B], **OURS)
    eventually(lambda: ready(tenant).get("status") == "True")
    assert admitted(tenant) == [A, C]
    eventually(lambda: admitted_inside(tenant) == [[A, C]])

    annotate(tenant, {"service.cilium.io/node": "edge"})
    assert "service.cilium.io/node" in tenant.event("UnsupportedSetting")["message"]


def modes(tenant):
    return [entry["ipMode"] for entry in tenant.get(SERVICES)["status"]["loadBalancer"]["ingress"]]


@pytest.mark.parametrize(
    ("more", "reason"), [({}, "AddressNotInPool"), ({"service.cilium.io/node": "edge"}, "UnsupportedSetting")]
)
def test_an_adoption_that_is_refused_leaves_the_other_balancer_serving(tenant, more, reason):
    """Cilium, like kube-proxy, does not serve an address whose mode is Proxy."""
    policy = {"service.cilium.io/src-ranges-policy": "deny"}
    tenant.add_service("web", [], policy | more, type="LoadBalancer", loadBalancerSourceRanges=[B])
    give_address(tenant, "web", "192.0.2.77")
    annotate(tenant, {"maglev.lb/enabled": "true"})
    eventually(lambda: ready(tenant).get("reason") == reason)
    assert modes(tenant) == ["VIP"]


def test_a_balancer_that_undoes_the_mode_at_once_starts_no_race_of_writes(tenant):
    """MetalLB's controller writes the status anew whenever it differs from its own."""
    started = time.monotonic()
    annotations = {"maglev.lb/enabled": "true", "maglev.lb/deniedSourceRanges": B}
    tenant.add_service("web", tenant.add_pods(1), annotations, type="LoadBalancer")
    [address] = eventually(lambda: ingress(tenant))
    eventually(lambda: modes(tenant) == ["Proxy"])
    give_address(tenant, "web", address)
    eventually(lambda: modes(tenant) == ["Proxy"])
    assert time.monotonic() - started >= HIDE_AGAIN_SECONDS


def test_the_service_of_ciliums_gateway_is_left_alone_and_an_event_says_why(tenant, client):
    metadata = {
        "namespace": tenant.name,
        "name": "web",
        "labels": {"io.cilium.gateway/owning-gateway": "outer"},
        "annotations": {"maglev.lb/enabled": "true"},
    }
    spec = {"type": "LoadBalancer", "ports": [{"port": 443}]}
    made = client.create(SERVICES, {"metadata": metadata, "spec": spec})
    assert "Cilium's own proxy" in tenant.event("LeftAlone")["message"]
    assert (tenant.get(SERVICES), tenant.get(MAGLEV_SERVICES)) == (made, None)


def test_a_feature_that_an_agent_lacks_is_held_back_but_no_narrowing(tenant, agents, after_more_reports):
    pods = tenant.serve(1)
    agents["b"].features = ()
    after_more_reports(2)

    tenant.edit(slowStartSeconds=30, deniedSourceRanges=[B])

    message = tenant.wait_for("Accepted", "False", "AgentsTooOld")["message"]
    assert "slowStartSeconds is held back until these nodes' agents are upgraded: b" in message
    tenant.set_pods("web", pods + tenant.add_pods(1))
    tenant.wait_for_states("Active", "Active")
    assert (admitted(tenant), tenant.backend_set().slow_start_seconds) == ([A, C], None)
    agents["b"].reset()
    eventually(lambda: tenant.backend_set().slow_start_seconds == 30)
