"""What the roster tells agents to announce, and what statuses say of it."""

import pytest

from maglev.api.bgp import PeerSpec
from maglev.api.status import BfdState, SessionState
from maglev.base.addresses import Family
from maglev.base.problems import Refused
from maglev.protocol.report import Attachment, SessionReport
from maglev.protocol.roster import ROSTER_CONFIG_MAP, ROSTER_KEY, Roster, Withdrawal
from maglev_kube.resources import BGP_PEERS, CONFIG_MAPS, MAGLEV_SERVICES, NODES, POOLS
from maglev_operator.nodes.announcements import EXCLUDE_LABEL
from tests.apiserver.harness.client import Refusal
from tests.apiserver.harness.server import NAMESPACE, eventually

ROUTER = {"address": "192.0.2.1", "asn": 64500, "localASN": 4_200_000_000}


def roster(client):
    return Roster.model_validate_json(
        client.get(CONFIG_MAPS, NAMESPACE, ROSTER_CONFIG_MAP)["data"][ROSTER_KEY]
    )


@pytest.fixture
def nodes(client, agents):
    for agent in agents.values():
        agent.attachments = (Attachment(interface="eth0", mode="native"),)
    yield list(agents)
    for name in agents:
        client.patch(NODES, None, name, metadata={"labels": None}, spec={"unschedulable": None})


@pytest.fixture
def add_peer(client):
    yield lambda **spec: client.create(BGP_PEERS, {"metadata": {"name": "router"}, "spec": ROUTER | spec})
    client.text(BGP_PEERS.path(), "DELETE")


def test_bgp_is_announced_once_a_session_is_up(client, tenant, agents, nodes, add_peer):
    tenant.serve()
    tenant.wait_for("Announced", reason="StaticRoutes")
    tenant.edit_pool(announcements=[{"type": "BGP"}])
    tenant.wait_for("Ready", "False", "NoPeer")
    add_peer(nodeSelector={"matchLabels": {"rack": "1"}})
    tenant.wait_for("Announced", "False", "NoNodeSelected")
    for name in "ab":
        client.patch(NODES, None, name, metadata={"labels": {"rack": "1", "unread": "x"}})
    tenant.wait_for("Announced", "False", "NoSession")
    assert [node.labels for node in roster(client).nodes] == [{"rack": "1"}, {"rack": "1"}, {}]

    agents["a"].sessions = (SessionReport(peer="router", state=SessionState.ESTABLISHED, routes=1),)
    agents["b"].sessions = (SessionReport(peer="router", state=SessionState.CONNECTING, error="Bad peer AS"),)
    assert tenant.wait_for("Announced")["message"] == f"{tenant.vip(1)} by BGP from 1 node"
    sessions = [
        {"node": "b", "state": "Connecting", "routes": 0, "message": "Bad peer AS"},
        {"node": "a", "state": "Established", "routes": 1},
    ]
    eventually(lambda: client.get(BGP_PEERS, None, "router").get("status", {}).get("sessions") == sessions)
    status = client.get(BGP_PEERS, None, "router")["status"]
    assert (status["summary"], status["conditions"][1]["message"]) == ("1/2", "Node b: Bad peer AS")


def test_a_session_announces_only_the_families_that_it_carries(client, tenant, agents, nodes, add_peer):
    tenant.serve()
    tenant.edit_pool(announcements=[{"type": "BGP", "ipFamily": "IPv4"}])
    add_peer(address="2001:db8::1", dualStack=True)
    up = SessionReport(peer="router", state=SessionState.ESTABLISHED)
    # An agent that names no families does not know `dualStack`.
    agents["a"].sessions = agents["b"].sessions = (up,)
    agents["c"].sessions = (up.model_copy(update={"families": (Family.IPV6,), "error": "no IPv4"}),)

    def established():
        return client.get(BGP_PEERS, None, "router").get("status", {}).get("conditions", [{}])[-1]

    eventually(lambda: established().get("message", "").endswith("not sent. Node c: no IPv4"))
    tenant.wait_for("Announced", "False", "NoSession")
    agents["c"].sessions = (up.model_copy(update={"families": tuple(Family)}),)
    assert tenant.wait_for("Announced")["message"] == f"{tenant.vip(1)} by BGP from 1 node"


def test_status_says_when_every_node_is_excluded_and_a_setting_overrides_it(client, tenant, nodes, operator):
    tenant.edit_pool(announcements=[{"type": "L2"}])
    tenant.serve()
    for name in nodes:
        client.patch(NODES, None, name, metadata={"labels": {EXCLUDE_LABEL: ""}})
    assert "ignoreExcludeLabel" in tenant.wait_for("Announced", "False", "NodesExcluded")["message"]

    operator.stop()
    operator.start(ignore_exclude_label=True)
    tenant.wait_for("Announced")
    operator.stop()


def test_nodes_that_are_cordoned_shutting_down_or_silent_give_way(client, tenant, agents, nodes):
    tenant.edit_pool(announcements=[{"type": "L2"}])
    tenant.serve()
    client.patch(NODES, None, "a", spec={"unschedulable": True})
    shutting_down = {"type": "Ready", "status": "False", "message": "node is shutting down"}
    client.patch(NODES, None, "b", status={"conditions": [shutting_down]})
    wanted = [Withdrawal.CORDONED, Withdrawal.SHUTTING_DOWN, None]
    eventually(lambda: [node.withdrawal for node in roster(client).nodes] == wanted)
    eventually(lambda: tenant.wait_for("Announced")["message"].endswith("by layer 2 from c"))

    agents["c"].stop()
    eventually(lambda: tenant.wait_for("Announced")["message"].endswith("by layer 2 from a"))
    assert roster(client).nodes[2].impaired
    agents["c"].start()
    eventually(lambda: not roster(client).nodes[2].impaired)

    tenant.edit_pool(announcements=[{"type": "L2", "interfaces": ["eth7"]}])
    tenant.wait_for("Announced", "False", "NoInterface")
    tenant.set_pods("web", [])
    tenant.wait_for("Announced", "False", "NoBackends")


def test_status_follows_a_change_of_uplink_alone(tenant, agents, nodes):
    tenant.edit_pool(announcements=[{"type": "L2", "interfaces": ["eth7"]}])
    tenant.add_service("web", tenant.add_pods(1))
    tenant.apply()
    tenant.wait_for("Announced", "False", "NoInterface")

    for agent in agents.values():
        agent.attachments = (Attachment(interface="eth7", mode="native"),)

    tenant.wait_for("Announced")


def test_an_address_stays_announced_after_its_pool_is_deleted(client, tenant, nodes):
    tenant.edit_pool(announcements=[{"type": "L2"}])
    tenant.serve()

    client.delete(POOLS, None, tenant.name)
    eventually(lambda: [entry.addresses for entry in roster(client).announced] == [(tenant.vip(1),)])
    assert "by layer 2" in tenant.wait_for("Announced")["message"]
    tenant.delete(MAGLEV_SERVICES)
    eventually(lambda: roster(client).announced == ())


@pytest.mark.parametrize(
    "spec",
    [
        {"address": "192.0.2.1; passive"},
        {"address": "fe80::1%eth0"},
        {"sourceAddress": "2001:db8::1"},
        {"asn": 2**32},
        {"communities": ["1:2)); accept"]},
        {"holdTimeSeconds": 3, "keepaliveSeconds": 2},
        {"bfd": {"intervalMilliseconds": 0}},
        {"address": None},
        {"address": "fe80::1"},
        {"address": "2001:db8::1", "sourceAddress": "fe80::2"},
        {"interface": 'a";passive;#'},
        {"interface": "eth0", "multihop": True},
        {"address": None, "interface": "eth0", "sourceAddress": "192.0.2.2"},
        {"asn": None},
        {"peerType": "Internal"},
        {"asn": ROUTER["localASN"], "peerType": "External"},
    ],
    ids=str,
)
def test_the_api_server_refuses_a_bad_peer(add_peer, spec):
    with pytest.raises(Refusal, match=list(spec)[-1]) as refusal:
        add_peer(**spec)
    assert "no such key" not in str(refusal.value)
    with pytest.raises(Refused, match=list(spec)[-1]):
        PeerSpec.parse(ROUTER | spec)


@pytest.mark.parametrize(
    "spec",
    [
        {"address": "169.254.0.1"},
        {"address": "fe80::1", "sourceAddress": "fe80::2", "interface": "bond0.7"},
        {"address": None, "interface": "eth0", "asn": None, "peerType": "External"},
        {"asn": ROUTER["localASN"], "peerType": "Internal"},
    ],
    ids=str,
)
def test_the_api_server_takes_a_good_peer(add_peer, spec):
    assert PeerSpec.parse(add_peer(**spec)["spec"]) == PeerSpec.parse(ROUTER | spec)


def test_a_peers_status_names_the_nodes_whose_bfd_is_not_up(client, tenant, agents, nodes, add_peer):
    add_peer(address=None, interface="eth0", bfd={})
    for name, bfd in zip(nodes, (BfdState.UP, BfdState.DOWN, BfdState.UP), strict=True):
        agents[name].sessions = (SessionReport(peer="router", state=SessionState.ESTABLISHED, bfd=bfd),)

    eventually(lambda: client.get(BGP_PEERS, None, "router").get("status", {}).get("summary") == "3/3")

    status = client.get(BGP_PEERS, None, "router")["status"]
    assert [(it["node"], it["bfd"]) for it in status["sessions"]] == [("b", "Down"), ("a", "Up"), ("c", "Up")]
    assert "BFD is not up on b:" in status["conditions"][1]["message"]
