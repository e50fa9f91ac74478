import pytest

from tests.unit.cli.importing.others import config_map, in_namespaces, labelled, metallb, one_of, peer, pool

ROUTER = {"address": "10.0.0.1", "asn": 64500, "localASN": 64501}
OLD_CONFIG = """
bfd-profiles:
- {name: quick, receive-interval: 100, transmit-interval: 100, detect-multiplier: 4}
peers:
- my-asn: 64501
  peer-asn: 64500
  peer-address: 10.0.0.1
  hold-time: 2m
  bfd-profile: quick
  node-selectors:
  - match-expressions: [{key: rack, operator: in, values: [a]}]
bgp-communities:
  local: 64500:10
address-pools:
- {name: lan, protocol: layer2, addresses: [192.0.2.10 - 192.0.2.20], auto-assign: false}
- {name: plain, protocol: bgp, addresses: [198.51.100.0/24], avoid-buggy-ips: true}
- name: routed
  protocol: bgp
  addresses: [203.0.113.0/24]
  bgp-advertisements:
  - {aggregation-length: 24, localpref: 50, communities: [local]}
"""


def test_a_pool_keeps_its_name_and_settings(imported):
    allocation = {"priority": 7, "namespaces": ["a", "b"], "serviceSelectors": [labelled(tier="edge")]}
    addresses = ["192.0.2.5/28", "2001:DB8::1 - 2001:db8::9"]
    result = imported(
        pool("main", addresses, autoAssign=False, avoidBuggyIPs=True, serviceAllocation=allocation)
    )
    assert result.pools["main"] == {
        "addresses": ["192.0.2.0/28", "2001:db8::1-2001:db8::9"],
        "autoAssign": False,
        "avoidEdgeAddresses": True,
        "namespaceSelector": in_namespaces("a", "b"),
        "serviceSelector": labelled(tier="edge"),
        "priority": 7,
    }
    assert not result.warned and "nothing announces" in result.said("note")[0]


def test_pools_are_tried_in_metallbs_order(imported):
    result = imported(
        pool("a-open", ["10.1.0.0/24"]),
        pool("b-zero", ["10.2.0.0/24"], serviceAllocation={"priority": 0, "namespaces": ["shop"]}),
        pool("c-ranked", ["10.3.0.0/24"], serviceAllocation={"priority": 40}),
    )
    assert [each.get("priority") for each in result.pools.values()] == [None, 41, 40]


def test_selectors_are_joined_where_one_can_say_the_same_and_else_narrowed(imported):
    allocation = {
        "namespaces": ["shop"],
        "namespaceSelectors": [labelled(team="x")],
        "serviceSelectors": [labelled(app="a", tier="edge"), labelled(app="a"), one_of("app", "b")],
    }
    result = imported(pool(serviceAllocation=allocation))
    assert result.pools["main"]["serviceSelector"] == one_of("app", "a", "b")
    assert result.pools["main"]["namespaceSelector"] == in_namespaces("shop")
    assert result.warned == {("IPAddressPool main", "spec.serviceAllocation.namespaceSelectors")}


def test_advertisements_reach_the_pools_that_they_name_or_select_or_else_all(imported):
    result = imported(
        *(pool(name, [f"10.{n}.0.0/24"], labels={"zone": name}) for n, name in enumerate("abc")),
        peer(),
        metallb("Community", "names", communities=[{"name": "wide", "value": "large:1:2:3"}]),
        metallb(
            "L2Advertisement", "all", interfaces=["eth1"], nodeSelectors=[labelled(x="1"), labelled(y="2")]
        ),
        metallb(
            "BGPAdvertisement",
            "some",
            ipAddressPools=["a"],
            ipAddressPoolSelectors=[labelled(zone="b")],
            peers=["tor"],
            communities=["wide", "64500:1"],
            localPref=150,
            aggregationLength=24,
            aggregationLengthV6=128,
        ),
    )
    l2 = [
        {"type": "L2", "interfaces": ["eth1"], "nodeSelector": s} for s in (labelled(x="1"), labelled(y="2"))
    ]
    bgp = {"type": "BGP", "peers": ["tor"], "communities": ["1:2:3", "64500:1"]}
    bgp |= {"localPref": 150, "aggregationLength": 24}
    assert [each["announcements"] for each in result.pools.values()] == [[*l2, bgp], [*l2, bgp], l2]
    assert result.err == ""


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ({"peerPort": 179, "disableMP": True, "keepaliveTime": "0s"}, {}),
        ({"peerPort": 1179, "sourceAddress": "10.0.0.9"}, {"port": 1179, "sourceAddress": "10.0.0.9"}),
        ({"holdTime": "1m30s", "keepaliveTime": "10000ms"}, {"holdTimeSeconds": 90, "keepaliveSeconds": 10}),
        ({"keepaliveTime": "1m"}, {"holdTimeSeconds": 180, "keepaliveSeconds": 60}),
        ({"ebgpMultiHop": True, "enableGracefulRestart": True}, {"multihop": True, "gracefulRestart": True}),
        ({"dualStackAddressFamily": True}, {"dualStack": True}),
        ({"localASN": 65000}, {"localASN": 65000}),
        ({"bfdProfile": "plain"}, {"bfd": {"intervalMilliseconds": 300, "multiplier": 3}}),
        (
            {"nodeSelectors": [labelled(rack="a"), labelled(rack="b")]},
            {"nodeSelector": one_of("rack", "a", "b")},
        ),
    ],
)
def test_a_peer_keeps_its_settings(imported, theirs, ours):
    result = imported(peer(**theirs), *[metallb("BFDProfile", "plain")] * ("bfdProfile" in theirs))
    assert (result.peers, result.err) == ({"tor": ROUTER | ours}, "")


@pytest.mark.parametrize("mode", ["internal", "external"])
def test_an_unnumbered_peer_of_any_as_keeps_its_settings(imported, mode):
    theirs = {"interface": "swp1", "dynamicASN": mode, "dualStackAddressFamily": True}
    result = imported(peer(peerAddress=None, peerASN=0, **theirs))
    assert result.peers == {"tor": {"interface": "swp1", "peerType": mode.title(), "localASN": 64501}}
    assert result.err == ""


def test_an_unnumbered_peer_is_one_hop_away(imported):
    result = imported(peer(peerAddress=None, interface="swp1", ebgpMultiHop=True))
    assert result.peers == {"tor": {"interface": "swp1", "asn": 64500, "localASN": 64501}}
    assert result.warned == {("BGPPeer tor", "spec.ebgpMultiHop")}


@pytest.mark.parametrize("theirs", [{}, {"peerASN": None, "dynamicASN": "internal"}])
def test_an_internal_peer_gets_a_note_on_multihop(imported, theirs):
    assert "multihop: true" in imported(peer(**{"peerASN": 64501} | theirs)).said("note")[0]


def test_a_peer_with_unlike_selectors_becomes_two_that_are_both_announced_to(imported):
    result = imported(
        peer(nodeSelectors=[labelled(rack="a", row="1"), labelled(edge="yes")]),
        pool(),
        metallb("BGPAdvertisement", "out", peers=["tor"]),
    )
    assert result.peers["tor-2"] == ROUTER | {"nodeSelector": labelled(edge="yes")}
    assert result.pools["main"]["announcements"] == [{"type": "BGP", "peers": ["tor", "tor-2"]}]
    assert result.warned == {("BGPPeer tor", "spec.nodeSelectors")}


@pytest.mark.parametrize(
    ("theirs", "has_ipv6_peer", "is_dual_stack"),
    [
        ({"disableMP": False}, False, True),
        ({"disableMP": False}, True, True),
        ({"disableMP": True}, False, False),
        ({"disableMP": False, "dualStackAddressFamily": False}, False, False),
        ({}, False, True),
        ({}, True, False),
    ],
)
def test_a_session_carries_both_families_if_metallbs_did(imported, theirs, has_ipv6_peer, is_dual_stack):
    result = imported(
        pool(addresses=["192.0.2.0/28", "2001:db8:1::/120"]),
        metallb("BGPAdvertisement", "all"),
        peer(**theirs),
        *[peer("six", peerAddress="2001:db8::1", disableMP=True)] * has_ipv6_peer,
    )
    assert result.peers["tor"].get("dualStack", False) == is_dual_stack
    assert ("MetalLB 0.15" in result.err) == (is_dual_stack or not theirs)


def test_an_advertisement_for_some_services_announces_only_pools_that_have_no_others(imported):
    result = imported(
        pool("open"),
        pool(
            "public", ["10.1.0.0/24"], serviceAllocation={"serviceSelectors": [labelled(exposure="public")]}
        ),
        metallb("BGPAdvertisement", "out", serviceSelectors=[one_of("exposure", "public", "partner")]),
    )
    assert [each.get("announcements") for each in result.pools.values()] == [None, [{"type": "BGP"}]]
    [warning] = result.said("warning")
    assert "spec.serviceSelectors: selects only some services of the pool open" in warning


def test_a_peer_in_a_vrf_is_left_out_and_its_routes_go_to_no_other(imported):
    result = imported(
        peer(vrf="red"), peer("other"), pool(), metallb("BGPAdvertisement", "out", peers=["tor"])
    )
    assert list(result.peers) == ["other"]
    assert result.pools["main"]["announcements"] == [{"type": "BGP", "peers": ["tor"]}]
    assert result.warned == {("BGPPeer tor", "spec.vrf"), ("BGPAdvertisement out", "spec.peers")}


@pytest.mark.parametrize(
    ("kind", "field", "value"),
    [
        ("BGPPeer", "routerID", "10.0.0.7"),
        ("BGPPeer", "connectTime", "10s"),
        ("BGPPeer", "holdTime", "0s"),
        ("BGPPeer", "holdTime", "9500ms"),
        ("BFDProfile", "echoMode", True),
        ("BFDProfile", "echoInterval", 50),
        ("BFDProfile", "passiveMode", True),
        ("BFDProfile", "minimumTtl", 250),
        ("BFDProfile", "transmitInterval", 100),
        ("L2Advertisement", "preferredNodeSelectors", [{"weight": 1, "preference": {}}]),
        ("L2Advertisement", "serviceSelectors", [labelled(app="a")]),
        ("L2Advertisement", "ipAddressPools", ["gone"]),
        ("BGPAdvertisement", "ipAddressPoolSelectors", [labelled(no="pool")]),
        ("BGPAdvertisement", "fieldOfNextYear", False),
    ],
)
def test_what_is_lost_is_named(imported, kind, field, value):
    other = peer("x", **{field: value}) if kind == "BGPPeer" else metallb(kind, "x", **{field: value})
    result = imported(pool(), other, *[peer(bfdProfile="x")] * (kind == "BFDProfile"))
    assert (result.status, result.warned) == (0, {(f"{kind} x", f"spec.{field}")})


@pytest.mark.parametrize(
    "document",
    [
        config_map("config", {"config": OLD_CONFIG}),
        OLD_CONFIG,
        "configInline:" + OLD_CONFIG.replace("\n", "\n  "),
    ],
    ids=["in a ConfigMap", "by itself", "in the chart's values"],
)
def test_the_old_configuration_is_read(imported, document):
    result = imported(document)
    bfd = {"intervalMilliseconds": 100, "multiplier": 4}
    assert result.peers == {
        "peer1": ROUTER | {"holdTimeSeconds": 120, "bfd": bfd, "nodeSelector": one_of("rack", "a")}
    }
    routed = {"type": "BGP", "communities": ["64500:10"], "localPref": 50, "aggregationLength": 24}
    assert result.pools == {
        "lan": {
            "addresses": ["192.0.2.10-192.0.2.20"],
            "autoAssign": False,
            "announcements": [{"type": "L2"}],
        },
        "plain": {
            "addresses": ["198.51.100.0/24"],
            "avoidEdgeAddresses": True,
            "announcements": [{"type": "BGP"}],
        },
        "routed": {"addresses": ["203.0.113.0/24"], "announcements": [routed]},
    }
    assert result.err == ""


def test_a_profile_or_alias_that_nothing_uses_is_named(imported):
    aliases = metallb("Community", "names", communities=[{"name": "spare", "value": "1:2"}])
    result = imported(pool(), metallb("BFDProfile", "spare"), aliases)
    assert result.warned == {("BFDProfile spare", "spec"), ("Community names", "spec.communities[0]")}


def test_an_old_name_that_kubernetes_refuses_is_changed_with_a_warning(imported):
    result = imported(config_map("config", {"config": OLD_CONFIG.replace("name: lan", "name: Office_LAN")}))
    assert "office-lan" in result.pools
    assert result.warned == {("ConfigMap config", "data.config.address-pools[0].name")}


def test_an_unknown_protocol_announces_nothing_and_is_named(imported):
    result = imported(config_map("config", {"config": OLD_CONFIG.replace("layer2", "arp")}))
    assert "announcements" not in result.pools["lan"]
    assert result.warned == {("ConfigMap config", "data.config.address-pools[0].protocol")}


def test_a_config_map_that_an_upgrade_left_behind_gives_way_to_the_resources(imported):
    result = imported(config_map("config", {"config": OLD_CONFIG}), pool("lan"))
    assert (result.pools, result.peers) == ({"lan": {"addresses": ["192.0.2.0/28"]}}, {})
    assert result.warned == {("ConfigMap config", "data.config")}
