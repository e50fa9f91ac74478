import json

import pytest

from tests.unit.cli.importing.others import config_map, in_namespaces, service


def test_a_namespace_with_a_pool_of_its_own_takes_nothing_from_the_global_one(imported):
    data = {"range-global": "10.0.0.5-10.0.0.9, 2001:db8::1-2001:db8::4", "cidr-my-shop": "10.0.1.220/29"}
    result = imported(config_map("kubevip", data | {"interface-global": "eth0", "interface-my-shop": "eth1"}))
    assert result.pools == {
        "cidr-my-shop": {
            "addresses": ["10.0.1.216/29"],
            "avoidEdgeAddresses": True,
            "namespaceSelector": in_namespaces("my-shop"),
            "announcements": [{"type": "L2", "interfaces": ["eth1"]}],
        },
        "range-global": {
            "addresses": ["10.0.0.5-10.0.0.9", "2001:db8::1-2001:db8::4"],
            "avoidEdgeAddresses": True,
            "namespaceSelector": in_namespaces("my-shop", operator="NotIn"),
            "announcements": [{"type": "L2", "interfaces": ["eth0"]}],
        },
    }
    assert not result.warned and "Layer 2 is assumed" in result.said("note")[0]


@pytest.mark.parametrize(
    ("of_pool", "more", "is_kept"),
    [
        ("eth1", {}, True),
        ("eth0", {}, False),
        ("", {}, False),
        ("eth1", {"maglev.lb/addresses": "10.0.0.5,2001:db8::1"}, False),
        ("eth1", {"maglev.lb/addresses": "nonsense"}, False),
        ("eth1", {"kube-vip.io/loadbalancerIPs": ""}, False),
    ],
)
def test_the_interface_that_the_cloud_provider_writes_on_a_service_is_honoured_by_its_pool(
    imported, maglev, of_pool, more, is_kept
):
    written = {"kube-vip.io/loadbalancerIPs": "10.0.0.5", "kube-vip.io/serviceInterface": "eth1"}
    web = service("web", "10.0.0.5", annotations=written | more)
    result = imported(config_map("kubevip", {"cidr-global": "10.0.0.0/24", "interface-global": of_pool}), web)
    field = "metadata.annotations[kube-vip.io/serviceInterface]"
    assert result.warned == (set() if is_kept else {("Service shop/web", field)})

    pool = {"apiVersion": "maglev.lb/v1alpha1", "kind": "MaglevPool", "metadata": {"name": "lan"}}
    documents = json.dumps(pool | {"spec": result.pools["cidr-global"]}) + json.dumps(web)
    planned = maglev("plan", "-f", "-", stdin=documents.encode())
    assert (planned.status, field in planned.err) == ((0, False) if is_kept else (1, True))


def test_the_global_cidr_comes_before_a_namespaces_range(imported):
    result = imported(
        config_map("kubevip", {"cidr-global": "10.0.0.0/24", "range-shop": "10.0.1.1-10.0.1.5"})
    )
    assert result.pools["range-shop"]["autoAssign"] is False
    assert "namespaceSelector" not in result.pools["cidr-global"]
    assert result.warned == {("ConfigMap kubevip", "data.range-shop")}


def test_ends_are_skipped_of_joined_ipv4_cidrs(imported):
    data = {
        "cidr-global": "10.0.0.0/29,10.0.0.8/29,10.0.1.1/32,2001:db8::/120",
        "skip-end-ips-in-cidr": "true",
    }
    addresses = imported(config_map("kubevip", data)).pools["cidr-global"]["addresses"]
    assert addresses == ["10.0.0.1-10.0.0.14", "10.0.1.1/32", "2001:db8::/120"]


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("search-order", "desc"),
        ("allow-share-global", "true"),
        ("interface-shop", "eth1"),
        ("cidr-home", "0.0.0.0/32"),
        ("something-else", "1"),
    ],
)
def test_what_is_lost_is_named(imported, key, value):
    result = imported(config_map("kubevip", {"cidr-global": "10.0.0.0/24", key: value}))
    assert (list(result.pools), result.warned) == (["cidr-global"], {("ConfigMap kubevip", f"data.{key}")})
