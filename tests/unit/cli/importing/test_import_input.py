"""What `maglev import` prints, and what it says of bad input, passwords and Services."""

import json

import pytest
import yaml

from tests.unit.cli.importing.others import (
    cilium_advertisement,
    cilium_pool,
    config_map,
    labelled,
    metallb,
    peer,
    pool,
    service,
)

PASSWORD = "hunter2"


def test_yaml_and_json_hold_the_same_resources(maglev, tmp_path):
    items = [pool(), pool("more", ["10.1.0.0/24"]), peer(), metallb("L2Advertisement", "all")]
    (tmp_path / "all.yaml").write_text(yaml.dump({"apiVersion": "v1", "kind": "List", "items": items}))
    text = maglev("import", "-f", tmp_path, "--strict").out
    listing = maglev("import", "-f", tmp_path, "-o", "json").json
    assert listing == {"apiVersion": "v1", "kind": "List", "items": list(yaml.safe_load_all(text))}
    assert len(listing["items"]) == 3 and "&" not in text


def test_strict_prints_nothing_that_could_be_applied(maglev):
    result = maglev("import", "-f", "-", "--strict", stdin=json.dumps(peer(routerID="10.0.0.7")).encode())
    assert (result.status, result.out) == (1, "") and "BGPPeer tor: spec.routerID" in result.err


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (
            pool("x") | {"apiVersion": "metallb.io/v7"},
            "IPAddressPool x: apiVersion: must be metallb.io/v1beta1",
        ),
        (pool("x") | {"kind": None}, "object x: kind: is required"),
        (pool("x") | {"metadata": []}, "IPAddressPool (no name): metadata: must be a mapping"),
        (pool("x", []), "IPAddressPool x: spec.addresses: is required"),
        (pool("x", ["10.0.0.9-10.0.0.1"]), "IPAddressPool x: spec.addresses[0]: '10.0.0.9-10.0.0.1' ends"),
        (pool("x", autoAssign="false"), "IPAddressPool x: spec.autoAssign: must be true or false"),
        (pool("x", [f"10.0.{n}.1" for n in range(256)] + ["10.1.0.1"]), "257 entries; the limit is 256"),
        (pool("X"), "IPAddressPool X: spec: cannot become the MaglevPool X"),
        (cilium_pool("main"), "MaglevPool main: standard input: IPAddressPool main gives one of that name"),
        (cilium_pool(blocks=[{"stop": "10.0.0.1"}]), "blue: spec.blocks[0]: must have either"),
        (cilium_advertisement(advertisementType="service"), "advertisementType: must be one of Service,"),
        (cilium_advertisement(service={"addresses": ["LoadbalancerIP"]}), "addresses[0]: must be one of"),
        (peer(bfdProfile="gone"), "BGPPeer tor: spec.bfdProfile: there is no BFD profile gone"),
        (peer(holdTime="90"), "BGPPeer tor: spec.holdTime: must be a duration"),
        (peer(dynamicASN="any"), "BGPPeer tor: spec.dynamicASN: must be internal or external"),
        (peer(peerAddress=None), "BGPPeer tor: spec.peerAddress: is required"),
        (peer(myASN=None), "BGPPeer tor: spec.myASN: is required"),
        (
            peer(nodeSelectors=[labelled(edge=True)]),
            "spec.nodeSelectors[0].matchLabels.edge: must be a string",
        ),
        (
            metallb("BGPAdvertisement", "x", communities=["gone"]),
            "x: spec.communities[0]: gone is no community",
        ),
        (
            metallb("BGPAdvertisement", "x", aggregationLength=33),
            "BGPAdvertisement x: spec.aggregationLength",
        ),
        (config_map("x", {"config": "address-pools: ["}), "ConfigMap x: data.config: line"),
        (config_map("x", {"cidr-global": "10.0.0/24"}), "ConfigMap x: data.cidr-global: '10.0.0/24' is not"),
    ],
)
def test_bad_input_is_refused_by_name(imported, document, message):
    result = imported(pool(), document)
    assert result.status == 1 and message in result.said("error")[0]


def test_each_object_of_another_kind_is_named(imported):
    result = imported(
        {"apiVersion": "apps/v1", "kind": "Deployment", "metadata": {"namespace": "shop", "name": "web"}},
        peer("calicos") | {"apiVersion": "projectcalico.org/v3"},
        config_map("other", {"colour": "blue"}),
    )
    assert result.warned == {
        ("Deployment shop/web", "kind"),
        ("BGPPeer calicos", "kind"),
        ("ConfigMap other", "data"),
    }
    assert "found no pool or peer" in result.said("error")[0]


def test_a_misplaced_field_a_second_copy_and_an_overlap_are_named(imported):
    result = imported(
        pool(autoAssign=False),
        pool() | {"avoidBuggyIPs": True},
        cilium_pool(blocks=[{"start": "192.0.2.3"}]),
    )
    assert {field for name, field in result.warned if name == "IPAddressPool main"} == {
        *("metadata.name", "avoidBuggyIPs", "spec")
    }


def test_an_object_outside_metallbs_namespace_is_named(imported):
    objects = [pool(), peer(), peer("stray")]
    for each, namespace in zip(objects, ("metallb", "metallb", "default"), strict=True):
        each["metadata"]["namespace"] = namespace
    assert imported(*objects).warned == {("BGPPeer default/stray", "metadata.namespace")}


def test_passwords_become_keys_of_one_secret(imported):
    result = imported(
        peer("a", password=PASSWORD), peer("b", passwordSecret={"name": "md5", "namespace": "lb"})
    )
    assert [each["passwordSecretRef"] for each in result.peers.values()] == [
        {"name": "maglev-bgp", "key": name} for name in "ab"
    ]
    assert not result.warned and PASSWORD not in repr(result)
    assert "kubectl -n lb get secret md5 " in result.said("note")[1]
    assert result.said("note")[2].endswith(
        "kubectl -n maglev-system create secret generic maglev-bgp"
        " --from-file=a=a.password --from-file=b=b.password"
    )


@pytest.mark.parametrize(
    "written",
    [
        "password: !%s",
        "password: *%s",
        "password: !%s!x y",
        'password: "%s',
        "password: a\\%s",
        "password: a,%s",
        "password: [%s]",
        "pasword: %s",
        "passwordSecret: %s",
        "password: !!int %s",
    ],
)
@pytest.mark.parametrize("embedded", [False, True])
def test_no_message_quotes_a_password(imported, written, embedded):
    text = f"peers:\n- {{my-asn: 1, peer-asn: 2, peer-address: 10.0.0.1, {written % PASSWORD} }}"
    result = imported(config_map("config", {"config": text}) if embedded else text)
    assert result.err and PASSWORD not in repr(result)


def test_a_password_file_given_by_mistake_is_not_quoted(imported):
    assert imported(PASSWORD).said("error") == ["holds something that is not a Kubernetes object"]


def test_services_that_could_not_move_as_they_are_are_named(imported):
    result = imported(
        pool(avoidBuggyIPs=True, serviceAllocation={"namespaces": ["shop"]}),
        service("fine", "192.0.2.1", annotations={"metallb.io/ip-allocated-from-pool": "main"}),
        service("outside", "10.9.9.9"),
        service("edge", "192.0.2.0"),
        service("closed", "192.0.2.2", namespace="blog"),
        service("classed", "192.0.2.3", loadBalancerClass="io.cilium/l2-announcer"),
        service("egress", "192.0.2.4", annotations={"kube-vip.io/egress": "true"}),
        *(service(name, "192.0.2.5") for name in ("tcp", "udp")),
    )
    assert result.warned == {
        *(
            (f"Service {name}", "status.loadBalancer")
            for name in ("shop/outside", "shop/edge", "blog/closed")
        ),
        ("Service shop/classed", "spec.loadBalancerClass"),
        ("Service shop/egress", "metadata.annotations[kube-vip.io/egress]"),
        *((f"Service shop/{name}", "metadata.annotations") for name in ("tcp", "udp")),
    }


def test_a_services_settings_are_judged_as_the_operator_will(imported):
    def annotated(name, value):
        return service(name, f"192.0.2.{len(name)}", annotations={f"service.cilium.io/{name}": value})

    result = imported(
        pool(addresses=["192.0.2.0/24"]),
        annotated("src-ranges-policy", "deny"),
        annotated("node", "edge"),
        annotated("lb-algorithm", "random"),
        annotated("of-next-decade", "1"),
        service("gateway", "10.9.9.9", labels={"io.cilium.gateway/owning-gateway": "edge"}),
    )
    said = {line.split(": ")[0].removeprefix("Service shop/"): line for line in result.said("warning")}
    assert len(result.said("warning")) == 4
    assert "will be refused" in said["node"] and "will be refused" in said["of-next-decade"]
    assert "is not followed" in said["lb-algorithm"] and "is left alone" in said["gateway"]
    assert "source ranges are denied" in result.said("note")[-1]


def test_only_a_pool_whose_address_namespaces_share_is_opened_to_that(imported):
    key = {"metallb.io/allow-shared-ip": "dns"}
    result = imported(
        pool(),
        pool("within", ["10.1.0.0/24"]),
        *(service("dns", "192.0.2.1", namespace, key) for namespace in ("a", "b")),
        *(service(name, "10.1.0.1", "c", key) for name in ("tcp", "udp")),
    )
    assert [each.get("sharing") for each in result.pools.values()] == ["AcrossNamespaces", None]
    assert not result.warned
