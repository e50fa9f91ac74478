import json
import os
import subprocess
import sys

import pytest

from devtools import released
from maglev_kube.resources import BACKEND_SETS, ENDPOINT_SLICES, MAGLEV_SERVICES, POOLS, SERVICES
from tests.apiserver.harness.objects import HTTP_PORT
from tests.apiserver.harness.server import eventually

OURS = {"type": "LoadBalancer", "loadBalancerClass": "maglev.lb/maglev"}


def ingress(tenant, name="web"):
    service = tenant.get(SERVICES, name) or {"status": {"loadBalancer": {}}}
    return [entry["ip"] for entry in service["status"]["loadBalancer"].get("ingress", ())]


def ready(tenant, name="web"):
    return (tenant.get(SERVICES, name)["status"].get("conditions") or [{}])[0]


def annotate(tenant, annotations):
    tenant.client.patch(SERVICES, tenant.name, "web", metadata={"annotations": annotations})


def give_address(tenant, name, address):
    """As another load balancer does."""
    tenant.client.patch(SERVICES, tenant.name, name, status={"loadBalancer": {"ingress": [{"ip": address}]}})


def test_a_service_of_our_class_gets_an_owned_maglev_service_and_an_address(
    tenant, server, after_more_reports
):
    tenant.add_service(
        "web",
        tenant.add_pods(2),
        annotations={"maglev.lb/algorithm": "RingHash"},
        loadBalancerIP=tenant.vip(4),
        loadBalancerSourceRanges=["192.0.2.0/24"],
        sessionAffinity="ClientIP",
        externalTrafficPolicy="Local",
        **OURS,
    )
    eventually(lambda: ingress(tenant) == [tenant.vip(4)] and ready(tenant)["status"] == "True")
    published = tenant.backend_set()
    assert (published.algorithm, published.hash_on) == ("RingHash", "ClientIP")
    assert published.affinity_seconds == 10_800
    assert (published.source_ranges, published.external_traffic_policy) == (("192.0.2.0/24",), "Local")
    after_more_reports()
    writes = server.operator_writes()
    after_more_reports()
    assert server.operator_writes() == writes
    assert tenant.get(SERVICES, "maglev-web") is None
    assert "finalizers" not in tenant.get(SERVICES)["metadata"]
    tenant.delete(SERVICES)
    eventually(lambda: tenant.get(MAGLEV_SERVICES) is None and tenant.backend_set() is None)


def test_a_service_is_adopted_with_its_address_and_let_go_again(tenant, server):
    tenant.add_service(
        "other-class", annotations={"maglev.lb/enabled": "true"}, **OURS | {"loadBalancerClass": "x.io/y"}
    )
    give_address(tenant, "other-class", tenant.vip(1))
    tenant.add_service(
        "web", tenant.add_pods(1), {"metallb.io/address-pool": tenant.name}, type="LoadBalancer"
    )
    give_address(tenant, "web", tenant.vip(2))
    tenant.add_service("new", **OURS)
    assert eventually(lambda: ingress(tenant, "new")) == [tenant.vip(3)]
    assert tenant.get(MAGLEV_SERVICES) is None

    annotate(tenant, {"maglev.lb/enabled": "true"})
    assert tenant.addresses() == [tenant.vip(2)]
    eventually(lambda: ready(tenant).get("status") == "True")
    annotate(tenant, {"maglev.lb/enabled": None})
    eventually(lambda: tenant.get(MAGLEV_SERVICES) is None)
    assert (ingress(tenant), ready(tenant)) == ([], {})
    assert not [write for write in server.operator_writes() if "other-class" in write]


@pytest.mark.parametrize("others", [[], ["192.0.2.77"]])
def test_only_our_address_leaves_a_service_that_was_taken_from_us_while_no_operator_ran(
    tenant, operator, others
):
    tenant.add_service("web", tenant.add_pods(1), {"maglev.lb/enabled": "true"}, type="LoadBalancer")
    eventually(lambda: ingress(tenant))
    operator.stop()
    annotate(tenant, {"maglev.lb/enabled": "false"})
    tenant.delete(MAGLEV_SERVICES)
    for address in others:
        give_address(tenant, "web", address)

    operator.start()

    eventually(lambda: ready(tenant) == {})
    assert ingress(tenant) == others


def test_the_last_release_accepts_a_service_with_all_that_we_write_on_it(tenant):
    tenant.add_service(
        "web", tenant.add_pods(1), sessionAffinity="ClientIP", trafficDistribution="PreferClose", **OURS
    )
    eventually(lambda: ingress(tenant))
    service = tenant.get(SERVICES)
    assert service["metadata"]["annotations"]

    code = (
        "import json, sys, maglev.planner.loadbalancer as it; print(it.spec_of(json.load(sys.stdin)).hash_on)"
    )
    environment = os.environ | {"PYTHONPATH": released.python_path()}
    printed = subprocess.check_output(
        [sys.executable, "-Pc", code], input=json.dumps(service), text=True, env=environment
    )
    assert printed == "ClientIP\n"


def test_what_an_older_agent_lacks_is_left_out_and_the_service_is_served(tenant, agents, after_more_reports):
    agents["b"].features = ()
    after_more_reports(2)
    tenant.add_service(
        "web", tenant.add_pods(1), sessionAffinity="ClientIP", trafficDistribution="PreferClose", **OURS
    )

    assert "affinitySeconds is held back" in tenant.wait_for("Degraded", "True", "AgentsTooOld")["message"]
    tenant.wait_for("Ready")
    spec = tenant.get(BACKEND_SETS)["spec"]
    assert spec["hashOn"] == "ClientIP" and not {"affinitySeconds", "locality"} & spec.keys()

    agents["b"].reset()
    eventually(lambda: tenant.backend_set().locality == "Zone" and tenant.backend_set().affinity_seconds)


def test_an_adopted_address_outside_every_pool_is_never_swapped_for_another(tenant):
    tenant.add_service("web", type="LoadBalancer")
    give_address(tenant, "web", "192.0.2.77")
    annotate(tenant, {"maglev.lb/enabled": "true"})
    eventually(lambda: ready(tenant).get("reason") == "AddressNotInPool")
    assert ingress(tenant) == ["192.0.2.77"]


def test_a_bad_annotation_shows_on_the_service_while_the_last_good_spec_serves(tenant):
    tenant.add_service("web", tenant.add_pods(1), **OURS)
    addresses = eventually(lambda: ingress(tenant))
    annotate(tenant, {"maglev.lb/tableSize": "1000"})
    eventually(lambda: "maglev.lb/tableSize" in ready(tenant)["message"])
    assert tenant.event("InvalidSpec")["involvedObject"]["kind"] == "Service"
    assert (ingress(tenant), tenant.backend_set().table_size) == (addresses, 65537)
    annotate(tenant, {"maglev.lb/tableSize": "1009"})
    eventually(lambda: tenant.backend_set().table_size == 1009 and ready(tenant)["status"] == "True")


def test_a_users_maglev_service_of_the_same_name_is_left_alone(tenant):
    tenant.apply(ports=[{"port": 81}])
    tenant.wait_for("Accepted")
    tenant.add_service("web", **OURS)
    eventually(lambda: ready(tenant).get("reason") == "NameTaken")
    assert tenant.get(MAGLEV_SERVICES)["metadata"]["generation"] == 1


def test_the_default_load_balancer_takes_services_without_a_class(tenant, operator):
    operator.restart(default_load_balancer=True)
    tenant.add_service(
        "web", annotations={"metallb.universe.tf/loadBalancerIPs": tenant.vip(6)}, type="LoadBalancer"
    )
    assert eventually(lambda: ingress(tenant)) == [tenant.vip(6)]
    assert operator.stop() == 0


def test_kube_proxy_is_given_a_service_for_clients_inside_the_cluster(tenant, client):
    def served():
        return {
            (endpoint["addresses"][0], each["ports"][0]["port"])
            for each in client.list(ENDPOINT_SLICES, tenant.name)
            if each["metadata"]["labels"]["kubernetes.io/service-name"] == "maglev-web"
            for endpoint in each["endpoints"]
        }

    pods = tenant.serve(2)
    eventually(lambda: ingress(tenant, "maglev-web") == tenant.addresses())
    assert served() == {(pod["status"]["podIP"], 8080) for pod in pods}
    tenant.set_pods("web", pods[:1])
    tenant.edit(ports=[{"port": 8000, "servicePort": "http"}], addresses=[tenant.vip(8)], hashOn="ClientIP")
    eventually(lambda: ingress(tenant, "maglev-web") == [tenant.vip(8)] and len(served()) == 1)
    spec = tenant.get(SERVICES, "maglev-web")["spec"]
    assert spec["ports"] == [{"name": "tcp-8000", "port": 8000, "targetPort": 8000, "protocol": "TCP"}]
    assert spec["sessionAffinity"] == "ClientIP"
    tenant.edit(hashOn="Flow", affinity={"timeoutSeconds": 60})
    eventually(lambda: "'timeoutSeconds': 60" in str(tenant.get(SERVICES, "maglev-web")["spec"]))
    tenant.edit(affinity=None)
    eventually(lambda: tenant.get(SERVICES, "maglev-web")["spec"]["sessionAffinity"] == "None")
    assert tenant.get(MAGLEV_SERVICES, "maglev-web") is None
    tenant.delete(MAGLEV_SERVICES)
    eventually(lambda: tenant.get(SERVICES, "maglev-web") is None and not served())


def test_a_users_service_with_the_name_that_we_want_is_left_alone(tenant):
    tenant.add_service("maglev-web")
    before = tenant.get(SERVICES, "maglev-web")
    tenant.serve(1)
    assert "exists already" in tenant.event("NoInClusterService")["message"]
    assert tenant.get(SERVICES, "maglev-web") == before


def test_an_undone_edit_names_the_annotation_to_use(tenant):
    tenant.add_service("web", tenant.add_pods(1), **OURS)
    eventually(lambda: ingress(tenant))
    tenant.edit(backends=[{"service": "web", "weight": 9}, {"service": "next", "weight": 1}])
    assert "set the annotation maglev.lb/backends on" in tenant.event("EditUndone")["message"]
    assert len(tenant.get(MAGLEV_SERVICES)["spec"]["backends"]) == 1


def test_the_status_says_that_an_sctp_port_is_left_to_kube_proxy(tenant):
    ports = [HTTP_PORT, {"name": "diameter", "port": 3868, "protocol": "SCTP"}]
    tenant.add_service("web", tenant.add_pods(1), ports=ports, **OURS)
    eventually(lambda: ready(tenant).get("status") == "True")
    assert "3868/SCTP is left to kube-proxy" in ready(tenant)["message"]
    assert tenant.event("LeftToKubeProxy")["involvedObject"]["kind"] == "Service"


def test_kube_vips_interface_is_honoured_as_soon_as_the_pool_keeps_to_it(tenant, client):
    def announce_on(*interfaces):
        announcements = [{"type": "L2", "interfaces": interfaces}]
        client.patch(POOLS, None, tenant.name, spec={"announcements": announcements})

    announce_on("eth0", "eth1")
    written = {"kube-vip.io/loadbalancerIPs": tenant.vip(2), "kube-vip.io/serviceInterface": "eth1"}
    tenant.add_service("web", tenant.add_pods(1), written, **OURS)
    eventually(lambda: ready(tenant).get("reason") == "UnsupportedSetting")
    announce_on("eth1")
    assert tenant.addresses() == [tenant.vip(2)]


def test_kube_vips_finalizer_holds_up_no_service_that_we_adopted(tenant, server, client):
    cleanup, other = "service.kubernetes.io/load-balancer-cleanup", "example.com/audit"
    adopted = {"maglev.lb/enabled": "true"}
    for name, annotations, finalizers in (
        ("theirs", None, [cleanup]),
        ("audited", adopted, [cleanup, other]),
        ("web", adopted, [cleanup]),
    ):
        tenant.add_service(name, annotations=annotations, type="LoadBalancer")
        client.patch(SERVICES, tenant.name, name, metadata={"finalizers": finalizers})
    eventually(lambda: ingress(tenant) and ingress(tenant, "audited"))
    assert tenant.get(SERVICES)["metadata"]["finalizers"] == [cleanup]

    for name in ("theirs", "audited", "web"):
        tenant.delete(SERVICES, name)

    eventually(lambda: tenant.get(SERVICES) is None and tenant.backend_set() is None)
    eventually(lambda: tenant.get(SERVICES, "audited")["metadata"]["finalizers"] == [other])
    assert tenant.get(SERVICES, "theirs")["metadata"]["finalizers"] == [cleanup]
    assert f"patch services {tenant.name}/web" not in server.operator_writes()
    for name in ("theirs", "audited"):
        client.patch(SERVICES, tenant.name, name, metadata={"finalizers": None})
