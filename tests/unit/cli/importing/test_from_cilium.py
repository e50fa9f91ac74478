import json

import pytest

from tests.unit.cli.importing.others import cilium_policy, cilium_pool, in_namespaces, labelled, one_of

POOL, POLICY = "CiliumLoadBalancerIPPool blue", "CiliumL2AnnouncementPolicy lan"


@pytest.mark.parametrize(
    ("ends", "first"),
    [
        ("Yes", "10.0.0.0/29"),
        ("null", "10.0.0.0/29"),
        ("No", "10.0.0.1-10.0.0.6"),
        ('"No"', "10.0.0.1-10.0.0.6"),
    ],
)
def test_only_a_cidr_of_over_two_addresses_loses_its_ends(imported, ends, first):
    blocks = [{"cidr": "10.0.0.0/29"}, {"cidr": "10.0.1.0/31"}, {"start": "10.0.2.0", "stop": "10.0.2.9"}]
    text = json.dumps(cilium_pool(blocks=[*blocks, {"start": "10.0.3.3"}], allowFirstLastIPs="ENDS"))
    result = imported(text.replace('"ENDS"', ends), cilium_policy())
    assert result.pools["blue"]["addresses"] == [first, "10.0.1.0/31", "10.0.2.0-10.0.2.9", "10.0.3.3"]
    assert result.err == ""


def test_a_test_of_the_namespace_moves_to_the_namespace_selector(imported):
    selector = {"matchLabels": {"io.kubernetes.service.namespace": "shop", "colour": "blue"}}
    spec = imported(cilium_pool(serviceSelector=selector)).pools["blue"]
    assert (spec["namespaceSelector"], spec["serviceSelector"]) == (
        in_namespaces("shop"),
        one_of("colour", "blue"),
    )


@pytest.mark.parametrize(
    ("field", "value"), [("disabled", True), ("serviceSelector", one_of("io.kubernetes.service.name", "web"))]
)
def test_a_pool_that_was_closed_is_not_given_to_everyone(imported, field, value):
    result = imported(cilium_pool(**{field: value}), cilium_policy())
    assert result.pools["blue"]["autoAssign"] is False and "serviceSelector" not in result.pools["blue"]
    assert result.warned == {(POOL, f"spec.{field}")}


def test_a_policy_announces_the_pools_whose_services_it_selects(imported):
    result = imported(
        cilium_pool(serviceSelector=labelled(colour="blue")),
        cilium_pool("red", blocks=[{"cidr": "10.0.0.0/24"}], serviceSelector=labelled(colour="red")),
        cilium_policy(
            serviceSelector=labelled(colour="blue"),
            nodeSelector=labelled(edge="yes"),
            interfaces=["^eth0$", r"^bond0\.7$"],
        ),
    )
    assert result.pools["blue"]["announcements"] == [
        {"type": "L2", "interfaces": ["eth0", "bond0.7"], "nodeSelector": labelled(edge="yes")}
    ]
    assert "announcements" not in result.pools["red"]
    assert result.warned == {("CiliumLoadBalancerIPPool red", "spec")}


@pytest.mark.parametrize(
    ("field", "value", "announcements"),
    [
        ("interfaces", ["eth0", "^en.+"], [{"type": "L2", "interfaces": ["eth0"]}]),
        ("interfaces", ["^en.+"], None),
        ("interfaces", ["^eth"], [{"type": "L2", "interfaces": ["eth"]}]),
        ("externalIPs", True, [{"type": "L2"}]),
        ("serviceSelector", labelled(colour="blue"), None),
        ("loadBalancerIPs", None, None),
    ],
)
def test_what_a_policy_loses_is_named(imported, field, value, announcements):
    result = imported(cilium_pool(), cilium_policy(**{field: value}))
    assert result.pools["blue"].get("announcements") == announcements
    assert (POLICY, f"spec.{field}") in result.warned
