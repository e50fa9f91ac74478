"""`maglev import` reads a cluster, and what it prints takes that cluster's Services over."""

import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from maglev_kube.resources import MAGLEV_SERVICES, POOLS, SERVICES, Resource
from tests.apiserver.harness.client import resource_of
from tests.apiserver.harness.server import eventually
from tests.unit.cli.importing.others import (
    cilium_advertisement,
    cilium_cluster,
    cilium_peer_config,
    cilium_policy,
    cilium_pool,
    config_map,
    kube_vip,
    metallb,
    peer,
    pool,
)

CRDS = Resource("apiextensions.k8s.io", "v1", "customresourcedefinitions", "CustomResourceDefinition")
THEIR_KINDS = {
    "metallb.io/v1beta1": (
        "IPAddressPool",
        "L2Advertisement",
        "BGPAdvertisement",
        "BFDProfile",
        "AddressPool",
    ),
    "metallb.io/v1beta2": ("BGPPeer",),
    "metallb.io/v7": ("Community",),
    "cilium.io/v2": (
        "CiliumLoadBalancerIPPool",
        "CiliumBGPClusterConfig",
        "CiliumBGPPeerConfig",
        "CiliumBGPAdvertisement",
    ),
    "cilium.io/v2alpha1": ("CiliumL2AnnouncementPolicy",),
}


@pytest.fixture(scope="module", autouse=True)
def _their_crds(server):
    """All at once, since the API server holds up the first writes to each new kind."""
    schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
    resources = [
        resource_of(api_version, kind) for api_version in THEIR_KINDS for kind in THEIR_KINDS[api_version]
    ]
    for each in resources:
        spec = {
            "group": each.group,
            "scope": "Cluster" if each.group == "cilium.io" else "Namespaced",
            "names": {"plural": each.plural, "kind": each.kind},
            "versions": [{"name": each.version, "served": True, "storage": True, "schema": schema}],
        }
        server.client.create(CRDS, {"metadata": {"name": f"{each.plural}.{each.group}"}, "spec": spec})
    eventually(lambda: all(server.client.get(each, None, "") for each in resources))


@pytest.fixture
def create(client):
    """Creates an object for this test alone."""
    made = []

    def create_one(obj, namespace=None):
        client.create_any(obj | {"metadata": obj["metadata"] | {"namespace": namespace}})
        made.append((resource_of(obj["apiVersion"], obj["kind"]), namespace, obj["metadata"]["name"]))

    yield create_one
    for each in made:
        client.delete(*each)


@pytest.fixture
def run_import(server):
    command = [Path(sys.executable).with_name("maglev"), "import", "--kubeconfig", server.kubeconfig("admin")]
    return lambda: subprocess.run(command, capture_output=True, text=True, timeout=120)


@pytest.mark.long
def test_fifty_services_of_three_balancers_keep_their_addresses(client, new_tenant, create, run_import):
    shop, blog = new_tenant(), new_tenant()
    for each in (
        pool("routed", ["198.19.1.0/24"], avoidBuggyIPs=True, serviceAllocation={"namespaces": [shop.name]}),
        pool("reserved", ["198.19.2.10-198.19.2.99"], autoAssign=False),
        metallb("BFDProfile", "quick", detectMultiplier=2),
        peer(bfdProfile="quick", password="hunter2", holdTime="30s"),
        peer("leaf", peerAddress=None, peerASN=None, interface="swp1", dynamicASN="external"),
        metallb("BGPAdvertisement", "out", ipAddressPools=["routed"], localPref=50, communities=["64500:1"]),
        metallb("L2Advertisement", "lan", ipAddressPools=["reserved"]),
    ):
        create(each, "default")
    create(cilium_pool(blocks=[{"cidr": "198.19.3.0/25"}], allowFirstLastIPs="No"))
    create(cilium_policy())
    create(config_map("kubevip", {f"range-{blog.name}": "198.19.4.1-198.19.4.99"}), "kube-system")
    # A tenant's ConfigMap must not become a pool.
    create(config_map("kubevip", {"cidr-global": "198.19.9.0/24"}), shop.name)

    # Out of order, so that none would get its address by being given the first that is free.
    held = {}
    for number in range(50):
        third = 1 + number % 4
        tenant, name, address = blog if third > 2 else shop, f"web-{number}", f"198.19.{third}.{90 - number}"
        annotations, port = {}, 80
        if number in (1, 5):
            address, port, annotations = "198.19.2.10", 80 + number, {"metallb.io/allow-shared-ip": "both"}
        elif number == 9:
            annotations = {"metallb.universe.tf/address-pool": "reserved"}
        metadata = {"namespace": tenant.name, "name": name, "annotations": annotations}
        spec = {"type": "LoadBalancer", "allocateLoadBalancerNodePorts": False, "ports": [{"port": port}]}
        client.create(SERVICES, {"metadata": metadata, "spec": spec})
        client.patch(SERVICES, tenant.name, name, status={"loadBalancer": {"ingress": [{"ip": address}]}})
        held[tenant.name, name] = [address]

    before = {each["metadata"]["name"] for each in client.list(POOLS)}
    result = run_import()
    assert result.returncode == 0 and "hunter2" not in result.stdout + result.stderr, result.stderr
    assert not [line for line in result.stderr.splitlines() if "warning" in line and "web-" in line]
    assert {each["metadata"]["name"] for each in client.list(POOLS)} <= before
    resources = list(yaml.safe_load_all(result.stdout))
    names = [each["metadata"]["name"] for each in resources]
    assert names == ["leaf", "tor", "reserved", "routed", "blue", f"range-{blog.name}"]
    for each in resources:
        create(each)
    for namespace, name in held:
        client.patch(SERVICES, namespace, name, metadata={"annotations": {"maglev.lb/enabled": "true"}})

    def addresses(resource, read):
        listed = (each for tenant in (shop, blog) for each in client.list(resource, tenant.name))
        return {
            (o["metadata"]["namespace"], o["metadata"]["name"]): read(o.get("status", {})) for o in listed
        }

    def once_adopted(status):
        return "conditions" in status and [entry["ip"] for entry in status["loadBalancer"].get("ingress", ())]

    def check():
        assert addresses(MAGLEV_SERVICES, lambda status: status.get("addresses")) == held
        assert addresses(SERVICES, once_adopted) == held
        return True

    eventually(check)


def test_a_clusters_bgp_settings_become_resources_that_it_accepts(new_tenant, create, run_import):
    for each in (cilium_pool(), cilium_cluster(), cilium_peer_config(), cilium_advertisement()):
        create(each)
    create(config_map("kubevip", {"range-global": "198.19.4.1-198.19.4.99"}), "kube-system")
    create(kube_vip({"bgp_enable": "true", "bgp_peers": "10.0.0.2:64500"}), "kube-system")
    create(kube_vip({}, name="other", image="example.com/other"), "kube-system")
    # A tenant's DaemonSet must not become a peer.
    create(kube_vip({"bgp_enable": "true", "bgp_peers": "10.6.6.6:666"}), new_tenant().name)

    result = run_import()
    assert result.returncode == 0 and "DaemonSet" not in result.stderr, result.stderr
    resources = {each["metadata"]["name"]: each for each in yaml.safe_load_all(result.stdout)}
    assert list(resources) == ["spine", "kube-vip-10-0-0-2", "blue", "range-global"]
    assert resources["range-global"]["spec"]["announcements"] == [
        {"type": "BGP", "peers": ["kube-vip-10-0-0-2"]}
    ]
    for each in resources.values():
        create(each)


def test_a_clusters_unknown_version_and_unread_kind_are_named(create, run_import):
    create(metallb("Community", "names") | {"apiVersion": "metallb.io/v7"}, "default")
    create(metallb("AddressPool", "old"), "default")
    result = run_import()
    assert (result.returncode, result.stdout) == (1, "")
    assert "error: Community default/names: apiVersion" in result.stderr
    assert "warning: AddressPool default/old: kind" in result.stderr
