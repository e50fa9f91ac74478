"""How kube-vip's pools are announced, as its DaemonSet or its static pods say."""

import pytest

from tests.unit.cli.importing.others import config_map, kube_vip, labelled, one_of

POOLS = config_map("kubevip", {"range-global": "198.51.100.5-198.51.100.9"})
BGP = {"bgp_enable": "true", "vip_arp": "false", "bgp_as": "64501", "bgp_peers": "10.0.0.1:64500::false"}
SESSION = {"asn": 64500, "localASN": 64501, "holdTimeSeconds": 30, "keepaliveSeconds": 10}
ROUTER = {"address": "10.0.0.1"} | SESSION
NAME = "kube-vip-10-0-0-1"
CONTAINER = "spec.template.spec.containers[0]"
PASSWORD = "hunter2"


def announcements(result):
    return result.pools["range-global"].get("announcements")


def test_bgp_settings_become_a_peer_and_an_announcement(imported):
    beside = {
        "vip_interface": "lo",
        "port": "6443",
        "vip_nodename": {"fieldRef": {"fieldPath": "spec.nodeName"}},
    }
    result = imported(POOLS, kube_vip(BGP | beside | {"bgp_routerid": ""}, args=["manager"]))
    assert (result.peers, announcements(result), result.err) == ({NAME: ROUTER}, [{"type": "BGP"}], "")


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ({"bgp_peers": "[2001:db8::1]:64500"}, [SESSION | {"address": "2001:db8::1"}]),
        ({"bgp_peers": "unnumbered:eth1:64500"}, [SESSION | {"interface": "eth1"}]),
        (
            {
                "bgp_peers": "10.0.0.1:64500::true:1179,"
                "10.0.0.2:64500::::mpbgp_nexthop=auto_sourceif:true;50;50;4"
            },
            [
                ROUTER | {"multihop": True, "port": 1179},
                SESSION
                | {
                    "address": "10.0.0.2",
                    "dualStack": True,
                    "bfd": {"intervalMilliseconds": 50, "multiplier": 4},
                },
            ],
        ),
        (
            {"bgp_peers": "", "bgp_peeraddress": "10.0.0.1", "bgp_as": "", "bgp_multihop": "true"},
            [ROUTER | {"asn": 65000, "localASN": 65000, "multihop": True}],
        ),
        (
            {"bgp_hold_time": "9", "bgp_keepalive_interval": "3", "mpbgp_nexthop": "auto_sourceip"},
            [ROUTER | {"holdTimeSeconds": 9, "keepaliveSeconds": 3, "dualStack": True}],
        ),
    ],
)
def test_a_peer_keeps_its_settings(imported, theirs, ours):
    result = imported(POOLS, kube_vip(BGP | theirs))
    assert (list(result.peers.values()), result.err) == (ours, "")


def test_flags_count_unless_a_variable_overrules_them(imported):
    flags = ["manager", "--bgp", "--localAS", "64501", "--arp=true", f"--peerPass={PASSWORD}"]
    result = imported(POOLS, kube_vip({"vip_arp": "false", "bgp_peers": "10.0.0.1:64500"}, args=flags))
    assert result.peers == {NAME: ROUTER}
    assert result.warned == {("DaemonSet kube-vip", f"{CONTAINER}.args")} and PASSWORD not in repr(result)


def test_no_node_gets_two_sessions_with_one_router(imported):
    old, new = (
        {"key": f"node-role.kubernetes.io/{n}", "operator": "Exists"} for n in ("master", "control-plane")
    )
    terms = {"nodeSelectorTerms": [{"matchExpressions": [each]} for each in (old, new)]}
    affinity = {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": terms}}
    result = imported(POOLS, kube_vip(BGP, {"affinity": affinity}))
    assert [each["nodeSelector"]["matchExpressions"] for each in result.peers.values()] == [
        [old],
        [new, old | {"operator": "DoesNotExist"}],
    ]
    assert not result.warned and "ignoreExcludeLabel" in result.said("note")[0]


def test_layer_2_keeps_its_interface_and_its_nodes(imported):
    env = {"vip_arp": "true", "vip_interface": "eth0", "vip_servicesinterface": "eth1", "bgp_as": "1"}
    result = imported(POOLS, kube_vip(env, {"nodeSelector": {"edge": "yes"}}))
    assert announcements(result) == [
        {"type": "L2", "interfaces": ["eth1"], "nodeSelector": labelled(edge="yes")}
    ]
    assert result.err == ""


def test_static_pods_announce_from_their_nodes(imported):
    result = imported(POOLS, *(kube_vip(BGP, {"nodeName": node}, "Pod", node) for node in "ab"))
    assert result.peers == {NAME: ROUTER | {"nodeSelector": one_of("kubernetes.io/hostname", "a", "b")}}


def test_a_kube_vip_for_the_control_plane_alone_gives_no_peer(imported):
    result = imported(POOLS, kube_vip(BGP | {"svc_enable": "false", "cp_enable": "true"}))
    assert result.peers == {} and "keep it for that" in result.said("note")[0]


def test_a_kube_vip_for_one_namespace_announces_no_others_pool(imported):
    pools = config_map("kubevip", POOLS["data"] | {"range-shop": "10.9.0.1-10.9.0.5"})
    result = imported(pools, kube_vip(BGP | {"svc_namespace": "shop"}))
    assert [each.get("announcements") for each in result.pools.values()] == [None, [{"type": "BGP"}]]


@pytest.mark.parametrize(
    ("env", "is_announced"),
    [
        ({"bgp_routerid": {"fieldRef": {"fieldPath": "status.podIP"}}}, True),
        ({"bgp_sourceif": "eth0"}, True),
        ({"mpbgp_ipv6": "2001:db8::7"}, True),
        ({"lb_class_only": "true"}, True),
        ({"enable_upnp": "true"}, True),
        ({"annotation": "example.com"}, True),
        ({"config_file": "/etc/kube-vip.yaml"}, True),
        ({"of_next_year": "1"}, True),
        ({"POD_NAME": {"fieldRef": {"fieldPath": "metadata.name"}}}, True),
        ({"vip_arp": "true"}, True),
        ({"svc_namespace": "shop"}, False),
        ({"bgp_peers": ""}, False),
        ({"vip_routingtable": "true", "bgp_enable": "false"}, False),
    ],
)
def test_what_is_lost_is_named(imported, env, is_announced):
    result = imported(POOLS, kube_vip(BGP | env))
    assert result.warned == {("DaemonSet kube-vip", f"{CONTAINER}.env.{next(iter(env))}")}
    assert bool(announcements(result)) == is_announced


@pytest.mark.parametrize(
    ("env", "note"),
    [
        ({"bgp_peers": f"10.0.0.1:64500:{PASSWORD}"}, f"in the file {NAME}.password"),
        (
            {"bgp_peers": "", "bgp_peeraddress": "10.0.0.1", "bgp_peerpass": PASSWORD},
            "bgp_peerpass: is not printed",
        ),
        (
            {"bgp_peers": "", "bgp_peeraddress": "10.0.0.1"}
            | {"bgp_peerpass": {"secretKeyRef": {"name": "md5", "key": "a.b"}}},
            r"get secret md5 -o jsonpath='{.data.a\.b}'",
        ),
    ],
)
def test_a_password_is_referred_to(imported, env, note):
    result = imported(POOLS, kube_vip(BGP | env))
    assert result.peers[NAME]["passwordSecretRef"] == {"name": "maglev-bgp", "key": NAME}
    assert note in result.err and not result.warned and PASSWORD not in repr(result)


@pytest.mark.parametrize(
    "peers",
    [
        f"10.0.0.1:{PASSWORD}",
        f"10.0.0.1:1:a:{PASSWORD}",
        f"10.0.0.1:1:a,{PASSWORD}:false",
        f"10.0.0.1:1:a:::{PASSWORD}=1",
        "2001:db8::1:64500",
        {"secretKeyRef": {"name": "md5", "key": "peers"}},
    ],
)
def test_peers_that_cannot_be_read_are_refused_and_not_quoted(imported, peers):
    result = imported(POOLS, kube_vip(BGP | {"bgp_peers": peers}))
    assert result.status == 1 and "env.bgp_peers" in result.said("error")[0] and PASSWORD not in repr(result)


def test_a_daemon_set_of_another_program_is_named(imported):
    result = imported(POOLS, kube_vip(BGP, image="example.com/kube-vip/kube-vip-cloud-provider:v1"))
    assert (result.peers, result.warned) == ({}, {("DaemonSet kube-vip", "kind")})
