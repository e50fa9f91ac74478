import pytest

from maglev_cli.live.doctor import preflight_rules
from maglev_cli.live.doctor.links import Link
from maglev_cli.live.doctor.pod_network import check_cilium
from maglev_cli.live.doctor.resources import diagnose_pools


def node(kernel="6.1.0-9", **spec):
    info = {"kernelVersion": kernel, "operatingSystem": "linux", "architecture": "arm64"}
    return {"spec": spec, "status": {"nodeInfo": info}}


def daemon(name, image="example"):
    return {"metadata": {"name": name}, "spec": {"template": {"spec": {"containers": [{"image": image}]}}}}


def faults(findings):
    return [(each.level, each.check) for each in findings if each.level != "ok"]


@pytest.mark.parametrize(
    ("kernel", "link", "found"),
    [
        ("6.10.2", Link("eth0", 1500, ("virtio_net",)), []),
        ("5.15.0-91-generic", Link("eth0", 1500, ()), [("problem", "kernel")]),
        ("5.14.0-427.el9.x86_64", Link("eth0", 1500, ("e1000e",)), [("warning", "kernel")]),
        ("6.1.0", Link("bond0", 1500, ("igb",)), [("warning", "driver")]),
        ("6.1.0", Link("eth0", 1450, ()), [("warning", "mtu")]),
        ("6.1.0", Link("eth0", 1280, ()), [("problem", "mtu")]),
    ],
)
def test_a_node_is_judged_by_its_kernel_driver_and_mtu(kernel, link, found):
    nodes, links = {"a": node(kernel), "b": node()}, {"a": [link], "b": [Link("eth0", 1500, ())]}
    assert faults(preflight_rules.check_nodes(nodes, links)) == found


@pytest.mark.parametrize(
    ("name", "settings", "kernel", "found"),
    [
        ("calico-node", {}, "6.1", []),
        ("antrea-agent", {}, "6.1", [("warning", "cni")]),
        ("something", {}, "6.1", [("warning", "cni")]),
        ("cilium", {"debug": "false"}, "6.1", [("problem", "cni")]),
        ("cilium", {"bpf-filter-priority": "2"}, "6.1", []),
        ("cilium", {"debug": "false"}, "6.12", []),
    ],
)
def test_the_pod_network_is_recognised(name, settings, kernel, found):
    assert faults(preflight_rules.check_pod_network([daemon(name)], settings, [node(kernel)])) == found


@pytest.mark.parametrize(
    ("text", "level"),
    [('mode: ""', "ok"), ('mode: "ipvs"', "problem"), ("ipvs:\n  strictARP: true\nmode: ipvs", "ok")],
)
def test_ipvs_needs_strict_arp(text, level):
    assert preflight_rules.check_kube_proxy({"config.conf": text}).level == level


def test_another_balancer_and_a_cloud_are_named():
    [metallb] = preflight_rules.check_other_balancers(
        [daemon("speaker", "example/metallb/speaker:v0.14")], {}, []
    )
    [azure] = preflight_rules.check_platform([node(providerID="azure:///machine")], None)
    assert "MetalLB" in metallb.message and "GREInUDP" in azure.message


@pytest.mark.parametrize(("addresses", "level"), [("192.0.2.240/28", "ok"), ("192.0.3.240/28", "warning")])
def test_a_layer_2_pool_belongs_in_the_nodes_subnet(addresses, level):
    pool = {
        "metadata": {"name": "link"},
        "spec": {"addresses": [addresses], "announcements": [{"type": "L2"}]},
    }
    assert [each.level for each in diagnose_pools([pool], {"192.0.2.0/24", "2001:db8::/64"})] == [level]


@pytest.mark.parametrize(
    ("addresses", "lengths", "said"),
    [
        (["192.0.2.9/28"], {}, "192.0.2.9/28 is read as 192.0.2.0/28"),
        (["192.0.2.0/28"], {"aggregationLength": 24}, "the aggregate 192.0.2.0/24"),
        (["192.0.2.0-192.0.3.5"], {"aggregationLength": 24}, "the aggregate 192.0.3.0/24"),
        (["2001:db8::/120"], {"aggregationLengthV6": 64}, "the aggregate 2001:db8::/64"),
        (["192.0.2.0/25", "192.0.2.128/25"], {"aggregationLength": 24, "aggregationLengthV6": 8}, None),
        (["192.0.2.0/24"], {"aggregationLength": 26}, None),
    ],
)
def test_a_pool_that_gives_out_or_announces_more_than_it_lists_is_warned_of(addresses, lengths, said):
    spec = {"addresses": addresses, "announcements": [{"type": "BGP"} | lengths]}
    findings = diagnose_pools([{"metadata": {"name": "edge"}, "spec": spec}], set())
    warned = [each for each in findings if each.level == "warning"]
    assert len(warned) == bool(said)
    assert all(each.message.startswith(f"in the pool edge, {said}") and each.advice for each in warned)


@pytest.mark.parametrize(
    ("replaces", "acceleration", "spec", "found"),
    [
        ("true", "disabled", {}, []),
        ("true", "best-effort", {}, [("problem", "cni")]),
        ("true", "disabled", {"deniedSourceRanges": ["10.0.0.0/8"]}, [("warning", "cni")]),
        ("false", "native", {"sourceRanges": ["10.0.0.0/8"]}, []),
    ],
)
def test_cilium_in_place_of_kube_proxy(replaces, acceleration, spec, found):
    settings = {"kube-proxy-replacement": replaces, "bpf-lb-acceleration": acceleration}
    service = {"metadata": {"namespace": "shop", "name": "web"}, "spec": spec}
    assert faults(check_cilium(settings, [service])) == found
