import pytest

from tests.unit.cli.importing.others import (
    cilium,
    cilium_advertisement,
    cilium_cluster,
    cilium_family,
    cilium_peer_config,
    cilium_pool,
    labelled,
    metallb,
    one_of,
    peer,
    pool,
    service,
)

ROUTER = {"address": "10.0.0.1", "asn": 64500, "localASN": 64501}
BGP = {"type": "BGP"}
BOTH_FAMILIES = [{"cidr": "198.51.100.0/28"}, {"cidr": "2001:db8::/120"}]
EVERY_SERVICE = one_of("somekey", "never-used", operator="NotIn")
CLUSTER, CONFIG = "CiliumBGPClusterConfig rack", "CiliumBGPPeerConfig usual"
ADVERTISEMENT, POLICY = "CiliumBGPAdvertisement services", "CiliumBGPPeeringPolicy old"
FIRST_PEER = "spec.bgpInstances[0].peers[0]"
UNANNOUNCED = ("CiliumLoadBalancerIPPool blue", "spec")


@pytest.fixture
def with_usual(imported):
    """Imports a working setup, in which the given objects replace their namesakes."""

    def run(*objects):
        usual = (cilium_pool(), cilium_cluster(), cilium_peer_config(), cilium_advertisement())
        return imported(
            *{(each["kind"], each["metadata"]["name"]): each for each in (*usual, *objects)}.values()
        )

    return run


def policy(neighbor=None, **router):
    neighbors = [{"peerAddress": "10.0.0.1/32", "peerASN": 64500} | (neighbor or {})]
    router = {"localASN": 64501, "serviceSelector": EVERY_SERVICE, "neighbors": neighbors} | router
    return cilium("BGPPeeringPolicy", "old", virtualRouters=[router], nodeSelector=labelled(edge="yes"))


def test_a_cluster_config_becomes_a_peer_and_an_announcement(with_usual):
    communities = {"standard": ["64500:20", "65537"], "wellKnown": ["no-export"], "large": ["1:2:3"]}
    result = with_usual(
        cilium_cluster(nodeSelector=labelled(edge="yes")),
        cilium_advertisement(
            selector=EVERY_SERVICE,
            service={"addresses": ["LoadBalancerIP"], "aggregationLengthIPv4": 28},
            attributes={"communities": communities, "localPreference": 0},
        ),
    )
    assert result.peers == {"spine": ROUTER | {"nodeSelector": labelled(edge="yes")}}
    listed = ["1:1", "1:2:3", "64500:20", "65535:65281"]
    assert result.pools["blue"]["announcements"] == [
        BGP | {"communities": listed, "localPref": 0, "aggregationLength": 28}
    ]
    assert not result.warned and "somekey is taken to select every Service" in result.err
    assert "aggregationLengthIPv4: also holds for Services with `externalTrafficPolicy: Local`" in result.err


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (
            {
                "timers": {"connectRetryTimeSeconds": 120, "holdTimeSeconds": 90, "keepAliveTimeSeconds": 30},
                "transport": {"peerPort": 179},
                "ebgpMultihop": 1,
                "gracefulRestart": {"enabled": False, "restartTimeSeconds": 15},
                "bfd": {"enabled": False},
            },
            {},
        ),
        (
            {"timers": {"holdTimeSeconds": 9, "keepAliveTimeSeconds": 3}},
            {"holdTimeSeconds": 9, "keepaliveSeconds": 3},
        ),
        ({"transport": {"peerPort": 1179}, "ebgpMultihop": 4}, {"port": 1179, "multihop": True}),
        ({"gracefulRestart": {"enabled": True, "restartTimeSeconds": 120}}, {"gracefulRestart": True}),
        ({"bfd": {"enabled": True}}, {"bfd": {"intervalMilliseconds": 100, "multiplier": 3}}),
        ({"authSecretRef": "md5"}, {"passwordSecretRef": {"name": "maglev-bgp", "key": "spine"}}),
    ],
)
def test_a_peer_keeps_the_settings_of_its_peer_config(with_usual, theirs, ours):
    result = with_usual(cilium_peer_config(**theirs))
    assert (result.peers, result.warned) == ({"spine": ROUTER | ours}, set())
    assert ("kubectl -n kube-system get secret md5 " in result.err) == ("authSecretRef" in theirs)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ({"peerAddress": "fe80::1%eth1"}, {"address": "fe80::1"}),
        ({"peerAddress": "fe80::1", "peerInterface": "eth1"}, {"address": "fe80::1"}),
        (
            {
                "peerAddress": None,
                "autoDiscovery": {"mode": "Unnumbered", "unnumbered": {"interface": "eth1"}},
            },
            {},
        ),
    ],
)
def test_a_router_may_be_named_by_an_interface(with_usual, theirs, ours):
    result = with_usual(cilium_cluster(theirs))
    assert result.peers == {"spine": ours | {"interface": "eth1", "asn": 64500, "localASN": 64501}}
    assert result.err == ""


def test_each_peer_is_sent_only_its_own_families_and_attributes(with_usual):
    result = with_usual(
        cilium_pool(blocks=BOTH_FAMILIES),
        cilium_cluster({}, *({"name": n, "peerConfigRef": {"name": n}} for n in ("both", "mixed"))),
        cilium_peer_config("both", families=[cilium_family("ipv4"), cilium_family("ipv6")]),
        cilium_peer_config("mixed", families=[cilium_family("ipv4"), cilium_family("ipv6", "tagged")]),
        cilium_advertisement("tagged", attributes={"communities": {"standard": ["1:6"]}}),
    )
    dual = ROUTER | {"dualStack": True}
    assert result.peers == {"spine": ROUTER, "both": dual, "mixed": dual}
    assert result.pools["blue"]["announcements"] == [
        BGP | {"peers": ["spine", "mixed"], "ipFamily": "IPv4"},
        BGP | {"peers": ["both"]},
        BGP | {"peers": ["mixed"], "ipFamily": "IPv6", "communities": ["1:6"]},
    ]
    assert result.err == ""


def test_an_override_gives_its_node_a_peer_of_its_own(with_usual):
    instance = {"name": "main", "localASN": 65007, "peers": [{"name": "spine", "localAddress": "10.0.0.7"}]}
    result = with_usual(
        cilium_cluster(nodeSelector=labelled(edge="yes")),
        cilium("BGPNodeConfigOverride", "seven", bgpInstances=[instance]),
    )
    others, own = (
        {"nodeSelector": labelled(edge="yes") | one_of("kubernetes.io/hostname", "seven", operator=operator)}
        for operator in ("NotIn", "In")
    )
    assert result.peers == {
        "spine": ROUTER | others,
        "spine-seven": ROUTER | own | {"localASN": 65007, "sourceAddress": "10.0.0.7"},
    }
    assert (result.pools["blue"]["announcements"], result.warned) == ([BGP], set())


def test_more_peers_than_one_announcement_can_name_take_two(with_usual):
    peers = [{"name": f"Leaf_{number}"} for number in range(70)]
    result = with_usual(
        cilium_cluster(*peers, {"peerConfigRef": {"name": "six"}}),
        cilium_peer_config("six", families=[cilium_family("ipv6")]),
    )
    named = [name for each in result.pools["blue"]["announcements"] for name in each["peers"]]
    assert named == [f"leaf-{number}" for number in range(70)]


@pytest.mark.parametrize(
    ("selector", "others"),
    [
        (labelled(exposure="public"), []),
        (
            one_of("exposure", "private", operator="NotIn"),
            [service("db", "198.51.100.1", labels={"exposure": "x"})],
        ),
        (one_of("io.kubernetes.service.namespace", "vault", operator="NotIn"), []),
    ],
)
def test_a_pool_is_not_announced_for_the_sake_of_some_of_its_services(with_usual, selector, others):
    result = with_usual(cilium_advertisement(selector=selector), *others)
    assert "announcements" not in result.pools["blue"] and "spine" in result.peers
    assert result.warned == {(ADVERTISEMENT, "spec.advertisements[0].selector"), UNANNOUNCED}


def test_an_advertisement_announces_the_pools_whose_services_it_selects(with_usual):
    result = with_usual(
        cilium_pool(serviceSelector=labelled(colour="blue")),
        cilium_pool("red", blocks=[{"cidr": "10.9.0.0/24"}], serviceSelector=labelled(colour="red")),
        cilium_advertisement(selector=one_of("colour", "blue", operator="NotIn")),
    )
    assert [each.get("announcements") for each in result.pools.values()] == [None, [BGP]]
    assert result.warned == {UNANNOUNCED}


@pytest.mark.parametrize(
    ("changed", "named"),
    [
        (cilium_advertisement(selector=None), (ADVERTISEMENT, "spec.advertisements[0].selector")),
        (
            cilium_advertisement(advertisementType="PodCIDR"),
            (ADVERTISEMENT, "spec.advertisements[0].advertisementType"),
        ),
        (
            cilium_advertisement(service={"addresses": ["ClusterIP"]}),
            (ADVERTISEMENT, "spec.advertisements[0].service.addresses"),
        ),
        (cilium_peer_config(families=[{"afi": "ipv4", "safi": "unicast"}]), (CLUSTER, FIRST_PEER)),
        (cilium_peer_config(families=[cilium_family("l2vpn")]), (CONFIG, "spec.families[0]")),
        (
            cilium_peer_config(families=[cilium_family("ipv4", "x")]),
            (CONFIG, "spec.families[0].advertisements"),
        ),
        (cilium_cluster({"peerConfigRef": None}), (CLUSTER, FIRST_PEER)),
        (cilium_cluster({"peerConfigRef": {"name": "gone"}}), (CLUSTER, f"{FIRST_PEER}.peerConfigRef")),
        (
            cilium_cluster({"peerAddress": None, "autoDiscovery": {"mode": "DefaultGateway"}}),
            (CLUSTER, f"{FIRST_PEER}.autoDiscovery"),
        ),
    ],
)
def test_no_peer_and_no_announcement_is_made_up(with_usual, changed, named):
    result = with_usual(changed)
    assert (result.peers, result.pools["blue"].get("announcements")) == ({}, None)
    assert {named, UNANNOUNCED} <= result.warned and "unknown field" not in result.err


@pytest.mark.parametrize(
    ("changed", "field"),
    [
        (cilium_peer_config(timers={"connectRetryTimeSeconds": 5}), "spec.timers.connectRetryTimeSeconds"),
        (cilium_peer_config(timers={"keepAliveTimeSeconds": 60}), "spec.timers.keepAliveTimeSeconds"),
        (cilium_peer_config(transport={"sourceInterface": "lo"}), "spec.transport.sourceInterface"),
        (
            cilium_peer_config(gracefulRestart={"enabled": True, "restartTimeSeconds": 15}),
            "spec.gracefulRestart.restartTimeSeconds",
        ),
        (cilium_peer_config(ofNextYear=1), "spec.ofNextYear"),
        (cilium_peer_config("spare"), "spec"),
        (cilium_advertisement("spare"), "metadata.labels"),
        (cilium_cluster({"peerASN": 0}), f"{FIRST_PEER}.peerASN"),
        (
            cilium("BGPNodeConfigOverride", "n", bgpInstances=[{"name": "main", "routerID": "1.1.1.1"}]),
            "spec.bgpInstances[0].routerID",
        ),
        (
            cilium("BGPNodeConfigOverride", "n", bgpInstances=[{"name": "gone", "localASN": 1}]),
            "spec.bgpInstances[0].name",
        ),
    ],
)
def test_what_is_lost_is_named(with_usual, changed, field):
    result = with_usual(changed)
    assert result.pools["blue"]["announcements"] == [BGP]
    assert result.warned == {(f"{changed['kind']} {changed['metadata']['name']}", field)}


def test_a_peering_policy_sends_both_families_and_attributes_by_the_pools_labels(imported):
    tagged = {
        "selectorType": "CiliumLoadBalancerIPPool",
        "selector": labelled(zone="dmz"),
        "communities": {"standard": ["64500:7"]},
    }
    neighbor = {"holdTimeSeconds": 9, "keepAliveTimeSeconds": 3, "eBGPMultihopTTL": 2, "authSecretRef": "md5"}
    result = imported(
        cilium("LoadBalancerIPPool", "dmz", {"zone": "dmz"}, blocks=[{"cidr": "10.9.0.0/24"}]),
        cilium_pool(blocks=BOTH_FAMILIES),
        policy(neighbor | {"advertisedPathAttributes": [tagged]}, exportPodCIDR=False),
    )
    assert result.peers == {
        "old-10-0-0-1": ROUTER
        | {"holdTimeSeconds": 9, "keepaliveSeconds": 3, "multihop": True, "dualStack": True}
        | {
            "nodeSelector": labelled(edge="yes"),
            "passwordSecretRef": {"name": "maglev-bgp", "key": "old-10-0-0-1"},
        }
    }
    assert [each["announcements"] for each in result.pools.values()] == [
        [BGP],
        [BGP | {"communities": ["64500:7"]}],
    ]
    assert not result.warned


def test_a_peering_policy_keeps_to_the_families_that_it_lists(imported):
    result = imported(
        cilium_pool(blocks=BOTH_FAMILIES), policy({"families": [{"afi": "ipv6", "safi": "unicast"}]})
    )
    assert result.pools["blue"]["announcements"] == [BGP | {"ipFamily": "IPv6"}]
    assert result.peers["old-10-0-0-1"]["dualStack"] is True


@pytest.mark.parametrize(
    ("router", "field", "announcements"),
    [
        ({"exportPodCIDR": True}, "exportPodCIDR", [BGP]),
        ({"podIPPoolSelector": {}}, "podIPPoolSelector", [BGP]),
        ({"serviceAdvertisements": ["LoadBalancerIP", "ExternalIP"]}, "serviceAdvertisements", [BGP]),
        ({"serviceAdvertisements": ["ClusterIP"]}, "serviceAdvertisements", None),
        ({"serviceSelector": None}, "neighbors[0]", None),
        ({"serviceSelector": labelled(exposure="public")}, "serviceSelector", None),
    ],
)
def test_what_a_peering_policy_loses_is_named(imported, router, field, announcements):
    result = imported(cilium_pool(), policy(**router))
    assert result.pools["blue"].get("announcements") == announcements
    assert (POLICY, f"spec.virtualRouters[0].{field}") in result.warned


def test_no_pool_is_announced_to_another_balancers_router(with_usual):
    result = with_usual(pool(), peer(), metallb("BGPAdvertisement", "all"))
    assert [each["announcements"] for each in result.pools.values()] == [
        [BGP | {"peers": [name]}] for name in ("tor", "spine")
    ]
