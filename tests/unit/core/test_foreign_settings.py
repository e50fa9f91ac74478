"""No setting of MetalLB, Cilium or kube-vip changes its meaning in silence."""

import pytest

from maglev.base.problems import Refused
from maglev.planner.loadbalancer import (
    is_ours,
    kube_proxy_admits_more,
    remarks_on,
    source_lists_of,
    spec_of,
    why_left_alone,
)
from tests.unit.core.test_loadbalancer import DUAL, load_balancer

POLICY = "service.cilium.io/src-ranges-policy"
LEGACY = "service.beta.kubernetes.io/load-balancer-source-ranges"
ONE, OTHER = "192.0.2.0/24", "10.0.0.0/8"


@pytest.mark.parametrize(
    ("annotations", "own", "allowed", "denied"),
    [
        ({POLICY: "deny"}, [ONE], (), (ONE,)),
        ({POLICY: "Deny", LEGACY: ONE}, [], (), (ONE,)),
        ({POLICY: "deny"}, [], (), None),
        ({POLICY: "allow"}, [ONE], (ONE,), None),
        ({POLICY: "deny", "maglev.lb/sourceRanges": OTHER}, [ONE], (OTHER,), (ONE,)),
        ({POLICY: "deny", "maglev.lb/deniedSourceRanges": OTHER}, [ONE], (), (ONE, OTHER)),
        ({"maglev.lb/deniedSourceRanges": OTHER}, [ONE], (ONE,), (OTHER,)),
    ],
)
def test_a_list_that_denies_never_becomes_one_that_admits(annotations, own, allowed, denied):
    spec = spec_of(load_balancer(annotations, loadBalancerSourceRanges=own))
    assert (spec.source_ranges, spec.denied_source_ranges) == (allowed, denied)


def test_under_a_policy_that_cannot_be_read_the_ranges_go_into_neither_list():
    lists = source_lists_of(load_balancer({POLICY: "block"}, loadBalancerSourceRanges=[ONE]))
    assert (lists.allowed, lists.denied, lists.is_complete) == ((), (), False)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        (POLICY, "block"),
        ("service.cilium.io/node", "edge"),
        ("service.cilium.io/node-selector", "role=edge"),
        ("service.cilium.io/type", "ClusterIP"),
        ("service.cilium.io/proxy-delegation", "delegate-if-local"),
        ("service.cilium.io/not-yet-invented", "true"),
        ("kube-vip.io/ignore", "true"),
        ("kube-vip.io/serviceInterface", "eth1"),
        ("kube-vip.io/egress", "true"),
        ("kube-vip.io/loadbalancerIPs", "0.0.0.0"),
        ("metallb.io/address-pools", "inside"),
    ],
)
def test_what_decides_who_is_served_and_is_not_honoured_is_refused_by_name(key, value):
    with pytest.raises(Refused) as refusal:
        spec_of(load_balancer({key: value}))
    assert [each.field for each in refusal.value.problems] == [f"metadata.annotations[{key}]"]


@pytest.mark.parametrize(
    "annotations",
    [
        {"service.cilium.io/type": "LoadBalancer", "service.cilium.io/global": "false"},
        {"kube-vip.io/vipHost": "a", "kube-vip.io/egress": "false"},
        {"lbipam.cilium.io/sharing-permit-different-pods": "true"},
        {"kube-vip.io/ignore": "true", "maglev.lb/enabled": "true"},
        {"metallb.io/ip-allocated-from-pool": "public", "example.com/owner": "me"},
    ],
)
def test_records_and_what_happens_anyway_change_nothing(annotations):
    service = load_balancer(annotations, ports=[{"port": 80}])
    assert spec_of(service) == spec_of(load_balancer())
    assert not list(remarks_on(service))


def test_any_other_setting_is_pointed_out():
    service = load_balancer(
        {"service.cilium.io/global": "true"}, ports=[{"port": 80}], externalIPs=["192.0.2.1"]
    )
    fields = [each.field for each in remarks_on(service)]
    assert fields == ["metadata.annotations[service.cilium.io/global]", "spec.externalIPs"]


@pytest.mark.parametrize("label", ["io.cilium.gateway/owning-gateway", "cilium.io/ingress"])
def test_a_service_of_ciliums_proxy_is_left_alone_even_if_it_is_enabled(label):
    service = load_balancer({"maglev.lb/enabled": "true"})
    service["metadata"]["labels"] = {label: "true"}
    assert not is_ours(service, default_class=True)
    assert label in str(why_left_alone(service, default_class=False))


@pytest.mark.parametrize(
    ("service", "is_open"),
    [
        (load_balancer(), False),
        (load_balancer(loadBalancerSourceRanges=[ONE]), False),
        (load_balancer({"maglev.lb/deniedSourceRanges": OTHER}, loadBalancerSourceRanges=[ONE]), False),
        (load_balancer(loadBalancerSourceRanges=[ONE], **DUAL), True),
        (load_balancer({"maglev.lb/deniedSourceRanges": ONE}), True),
        (load_balancer({"maglev.lb/sourceRanges": ONE}), True),
        (load_balancer({POLICY: "deny"}, loadBalancerSourceRanges=[ONE]), True),
    ],
)
def test_it_is_known_when_kube_proxy_admits_clients_that_the_nodes_drop(service, is_open):
    assert kube_proxy_admits_more(service) == is_open


def test_a_port_that_only_kube_proxy_could_serve_is_said_to_be_closed_by_a_list_that_it_cannot_read():
    ports = [{"port": 80}, {"port": 3868, "protocol": "SCTP"}]
    [remark] = remarks_on(load_balancer({"maglev.lb/deniedSourceRanges": ONE}, ports=ports))
    assert "3868/SCTP is not served" in remark.message
