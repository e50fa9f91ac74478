import os
import subprocess
import sys
from collections import Counter

import pytest
import yaml

from maglev_cli.offline.manifests import Manifests
from maglev_cli.offline.planning import plan_manifests
from tests.unit.cli.manifests import EXAMPLES, as_yaml, pool, resource, web

ALL_EXAMPLES = ("-f", EXAMPLES, "-f", EXAMPLES / "offline")


@pytest.fixture
def plan(maglev):
    return lambda documents, *options: maglev(
        "plan", "-f", "-", "-o", "json", *options, stdin=as_yaml(documents)
    )


def frontend_of(result):
    return result.json["services"][0]["frontends"][0]


def addresses_of(result):
    return {each["name"]: each["frontends"][0]["address"] for each in result.json["services"]}


def test_the_json_has_the_documented_form(plan):
    result = plan(web(5, 10, 6))
    assert (result.status, result.err) == (0, "")
    assert result.json["services"][0].items() >= {"namespace": "default", "name": "web"}.items()
    frontend = frontend_of(result)
    assert frontend.items() >= {"address": "203.0.113.10", "port": 80, "protocol": "TCP"}.items()
    assert "table" not in frontend
    assert sorted(backend.pop("slots") for backend in frontend["backends"]) == [21845, 21846, 21846]
    assert frontend["backends"] == [
        {"address": f"10.244.1.{n}", "port": 8080, "node": "a", "pod": None, "state": "Active"}
        for n in (5, 6, 10)
    ]


def test_the_table_indexes_the_backends(plan):
    documents = web(1, 2, 3, 4)
    documents[2]["endpoints"][1]["conditions"] = {"ready": False}
    frontend = frontend_of(plan(documents, "--table"))
    counts = Counter(frontend["table"])
    assert len(frontend["table"]) == 65537
    assert [counts[index] for index in range(4)] == [backend["slots"] for backend in frontend["backends"]]
    assert counts[1] == 0


def test_with_nothing_active_no_backend_has_a_slot_and_the_cause_is_given(plan):
    result = plan(web(1, backends=[{"service": "web", "weight": 0}]), "--table")
    assert (frontend_of(result)["table"], frontend_of(result)["backends"][0]["slots"]) == ([], 0)
    assert (
        "warning: standard input: MaglevService default/web: spec.backends: every backend has weight 0"
        in result.err
    )
    assert result.status == 0
    assert plan(web(), "--strict").status == 1


def test_the_examples_plan_without_a_warning(maglev):
    result = maglev("plan", *ALL_EXAMPLES, "--strict")
    assert (result.status, result.err) == (0, "")
    assert "default/dns  [2001:db8:10::53]:53/UDP  Maglev" in result.out
    assert "10.244.1.10:8080   shop-canary-0   node-a   Active" in result.out


def test_yaml_output_says_the_same_as_json(maglev):
    assert (
        yaml.safe_load(maglev("plan", *ALL_EXAMPLES, "-o", "yaml").out)
        == maglev("plan", *ALL_EXAMPLES, "-o", "json").json
    )


def test_the_plan_does_not_depend_on_the_hash_seed():
    command = [
        sys.executable,
        "-c",
        "from maglev_cli.main import main; main()",
        "plan",
        *ALL_EXAMPLES,
        "-ojson",
    ]
    first, second = (
        subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": seed}) for seed in "12"
    )
    assert first == second


def test_a_bad_service_is_named_and_the_others_are_planned(plan):
    result = plan([*web(1, name="bad", addresses=["203.0.113.11"], algoritm="Maglev"), *web(2)])
    assert result.status == 1
    assert (
        result.err == "error: standard input: MaglevService default/bad:"
        " spec.algoritm: unknown field; did you mean algorithm?\n"
    )
    assert list(addresses_of(result)) == ["web"]


def test_pools_admit_and_assign_addresses(plan):
    assert "203.0.113.10 lies in no MaglevPool" in plan([*web(1), pool("192.0.2.0/24")]).err
    documents = [*web(1, name="auto", addresses=[]), *web(2), pool("203.0.113.10-203.0.113.11")]
    assert addresses_of(plan(documents)) == {"auto": "203.0.113.11", "web": "203.0.113.10"}


def test_a_pools_namespace_selector_sees_the_namespaces_labels(plan):
    documents = [
        *web(1, namespace="shop"),
        pool("203.0.113.0/24", namespaceSelector={"matchLabels": {"open": "1"}}),
    ]
    assert "not open to the namespace shop" in plan(documents).err
    labelled = {
        "apiVersion": "v1",
        "kind": "Namespace",
        "metadata": {"name": "shop", "labels": {"open": "1"}},
    }
    assert plan([*documents, labelled]).status == 0


def test_with_no_pool_an_address_to_be_assigned_is_null(plan):
    result = plan(web(1, addresses=[], pool="public"))
    assert (result.status, frontend_of(result)["address"]) == (0, None)
    assert "add the MaglevPools" in result.err


def test_the_holder_of_an_address_keeps_it(plan):
    holder = web(1, name="z")
    holder[0]["status"] = {"addresses": ["203.0.113.10"]}
    result = plan([*web(2, name="a"), *holder])
    assert list(addresses_of(result)) == ["z"]
    assert "default/a: spec.addresses: 203.0.113.10 is held by z" in result.err


def test_pods_in_the_input_vet_the_endpoints_and_weight_them(plan):
    pods = [
        resource("Pod", f"p{n}", namespace, status={"podIP": f"10.244.1.{n}"})
        for n, namespace in ((1, None), (2, None), (3, "bank"))
    ]
    pods[1]["metadata"]["labels"] = {"maglev.lb/weight": 2}
    result = plan([*web(1, 2, 3), *pods])
    assert [backend["slots"] for backend in frontend_of(result)["backends"]] == [21846, 43691]
    assert "10.244.1.3 is not a running pod of namespace default" in result.err


def test_hand_written_endpoints_are_mirrored(plan):
    subset = {"addresses": [{"ip": "10.244.1.1", "nodeName": "a"}], "ports": [{"port": 8080}]}
    assert plan([*web()[:2], resource("Endpoints", "web", subsets=[subset])]).out == plan(web(1)).out


@pytest.mark.parametrize(
    ("load_balancer_class", "planned"), [(None, True), ("maglev.lb/maglev", True), ("x/y", False)]
)
def test_services_of_type_load_balancer_are_planned_unless_anothers(plan, load_balancer_class, planned):
    _, service, listing = web(1)
    service["spec"] |= {"type": "LoadBalancer", "loadBalancerClass": load_balancer_class}
    service["status"] = {"loadBalancer": {"ingress": [{"ip": "203.0.113.10"}]}}
    assert plan([service, listing]).json == (plan(web(1)).json if planned else {"services": []})
    assert plan([*web(1), service]).json == plan(web(1)).json


def test_the_service_for_clients_inside_the_cluster_is_not_planned(plan):
    spec = {"type": "LoadBalancer", "loadBalancerClass": "maglev.lb/maglev", "ports": [{"port": 80}]}
    status = {"loadBalancer": {"ingress": [{"ip": "203.0.113.10"}]}}
    inside = resource("Service", "maglev-web", spec=spec, status=status)
    owner = {"apiVersion": "maglev.lb/v1alpha1", "kind": "MaglevService", "name": "web", "controller": True}
    inside["metadata"]["ownerReferences"] = [owner]
    assert plan([*web(1), inside]) == plan(web(1))

    owner |= {"apiVersion": "example.com/v1", "kind": "Gateway"}
    assert [each["name"] for each in plan([inside]).json["services"]] == ["maglev-web"]

    inside["metadata"]["ownerReferences"] = ["web"]
    assert "metadata.ownerReferences[0]" in plan([inside]).err


def test_a_published_backend_set_supplies_the_history(plan):
    def planned(documents, before=None):
        (service,) = plan_manifests(Manifests(("", each) for each in documents), before).services
        return service.backend_set

    now = web(1, 3, 4, algorithm="AnchorHash")
    published = planned(now, {("default", "web"): planned(web(1, 2, 3, 4, algorithm="AnchorHash"))})
    result = plan([*now, resource("MaglevBackendSet", "web", spec=published.as_spec())])
    assert [each["state"] for each in frontend_of(result)["backends"]] == [
        "Active",
        "Draining",
        "Active",
        "Active",
    ]


def test_pools_that_overlap_are_named(plan):
    twin = resource("MaglevPool", "twin", spec={"addresses": ["203.0.113.8-203.0.113.20"]})
    result = plan([pool("203.0.113.0/28"), twin, *web(1)])
    assert result.status == 0 and "the pools public and twin both have 203.0.113.8-203.0.113.15" in result.err


def test_an_address_whose_pool_is_gone_is_named(plan):
    documents = web(1, addresses=[])
    documents[0]["status"] = {"addresses": ["198.51.100.1"]}
    assert "198.51.100.1 lies in none of the pools public" in plan([pool("203.0.113.0/28"), *documents]).err


def test_ciliums_deny_list_is_shown_as_one_and_its_gateway_is_left_alone(maglev):
    spec = {"type": "LoadBalancer", "ports": [{"port": 80}]}
    shop = resource("Service", "shop", spec=spec | {"loadBalancerSourceRanges": ["192.0.2.0/24"]})
    shop["metadata"]["annotations"] = {"service.cilium.io/src-ranges-policy": "deny"}
    gateway = resource("Service", "gateway", spec=spec)
    gateway["metadata"]["labels"] = {"io.cilium.gateway/owning-gateway": "outer"}

    result = maglev("plan", "-f", "-", stdin=as_yaml([shop, gateway]))
    [planned] = maglev("plan", "-f", "-", "-o", "json", stdin=as_yaml([shop, gateway])).json["services"]

    assert "Denies 192.0.2.0/24" in result.out and "Admits only" not in result.out
    assert "Cilium's own proxy serves it" in result.err
    assert (planned["name"], planned["deniedSourceRanges"]) == ("shop", ["192.0.2.0/24"])
