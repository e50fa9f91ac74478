import pytest

from maglev.protocol.inspection import Card, Checkup, Interface, Path
from maglev.protocol.report import Attachment, NodeReport, SessionReport
from maglev_cli.live.cluster import _why_not_running
from maglev_cli.live.doctor.nodes import diagnose, diagnose_operator

NODES = ("a", "b", "c")
FOREIGN = "another XDP program is attached to eth0: remove it"


def checkup(node, *, report=None, paths=None, cards=(), **fields):
    """Healthy, but for the arguments. `paths` changes the way to each named node."""
    good = {"mtu": 1500, "gre": True, "gre_in_udp": True, "largest": 1500, "agent_port_open": True}
    usual = {"version": "1", "attachments": [Attachment(interface="eth0", mode="native")]}
    return Checkup(
        report=NodeReport(node=node, cursor="", services={}, **usual | (report or {})),
        paths=[
            Path(node=other, address="192.0.2.1", **good | (paths or {}).get(other, {}))
            for other in NODES
            if other != node
        ],
        interfaces=[Interface(name="eth0", mtu=1500, rp_filter=2, cards=cards)],
        **{"kernel": "6.1.0-9", "loaded": True, "agent_port": 9471, "uses_gre": True} | fields,
    )


def faults(**changed):
    findings = diagnose({node: checkup(node, **changed.get(node, {})) for node in NODES}, {}, "system")
    return [each for each in findings if each.level != "ok"]


def test_a_healthy_cluster_has_no_fault():
    assert faults() == []


DOWN = SessionReport(peer="tor", state="Connecting", error="Bad peer AS")
SMALL = {"mtu": 1400, "largest": 1400}


@pytest.mark.parametrize(
    ("change", "level", "check", "said"),
    [
        ({"loaded": False, "kernel": "5.4.0-1"}, "problem", "kernel", "6.1"),
        ({"loaded": False}, "problem", "kernel", "not loaded"),
        ({"report": {"stale_seconds": 90}}, "problem", "agent", "API server"),
        ({"report": {"version": "2"}}, "warning", "versions", "1, 2"),
        ({"report": {"problems": ["strict rp_filter on eth1: set it to 2"]}}, "problem", "rp_filter", "to 2"),
        ({"report": {"problems": ["no cure is given"]}}, "problem", "host", "no cure"),
        ({"report": {"warnings": ["a card is slow: change it"]}}, "warning", "host", "change it"),
        ({"interceptions": ["packets are taken: remove that program"]}, "problem", "xdp", "remove that"),
        ({"report": {"sessions": [DOWN]}}, "problem", "bgp", "Bad peer AS"),
        ({"paths": {"b": {"mtu": None, "gre": False}}}, "problem", "neighbours", "ip neighbour"),
        ({"paths": {"b": {"gre": False, "gre_in_udp": False}}}, "problem", "tunnel", "4754"),
        ({"paths": {"b": {"gre_in_udp": False}}, "uses_gre_in_udp": True}, "problem", "tunnel", "4754"),
        ({"paths": {"b": {"agent_port_open": False}}}, "problem", "claims", "9471"),
        ({"paths": {"b": {"largest": 1400}}}, "problem", "mtu", "b (1400 of 1500"),
        ({"paths": {"b": SMALL, "c": SMALL}}, "warning", "mtu", "is 1400"),
        ({"fill": {"tcp": 0.9, "half_open": 1}}, "warning", "tables", "tcpFlows"),
        ({"fill": {"udp": 1}}, "problem", "tables", "udpFlows"),
        ({"errors": {"shop/web": "no room"}}, "problem", "services", "shop/web"),
    ],
)
def test_each_fault_gives_one_finding_with_advice(change, level, check, said):
    [finding] = faults(a=change)
    assert (finding.level, finding.check) == (level, check)
    assert finding.advice and said in finding.message + finding.advice


@pytest.mark.parametrize(
    ("queues", "hashes_ports", "forwarding", "level", "advised"),
    [
        (1, False, "GRE", None, ()),
        (8, True, "GRE", "ok", ("Auto",)),
        (8, False, "GRE", "ok", ("Auto", "ethtool -N eno1 rx-flow-hash udp4 sdfn")),
        (8, False, "GREInUDP", "warning", ("ethtool -N eno1 rx-flow-hash udp4 sdfn",)),
        (8, False, "Auto", "ok", ("ethtool -N eno1 rx-flow-hash udp4 sdfn",)),
        (8, True, "GREInUDP", "ok", ()),
        (8, None, "Auto", "ok", ()),
    ],
)
def test_a_card_with_queues_gets_what_would_spread_the_tunnel(
    queues, hashes_ports, forwarding, level, advised
):
    cards = [Card(name="eno1", queues=queues, hashes_udp_ports=hashes_ports)]
    facts = checkup("a", cards=cards, uses_gre=forwarding == "GRE", uses_gre_in_udp=forwarding == "GREInUDP")
    found = [each for each in diagnose({"a": facts}, {}, "system") if each.check == "queues"]
    assert [each.level for each in found] == [level] * bool(level)
    advice = "".join(each.advice or "" for each in found)
    cures = ("Auto", "ethtool -N eno1 rx-flow-hash udp4 sdfn")
    assert tuple(cure for cure in cures if cure in advice) == advised


@pytest.mark.parametrize("dropped", ["gre", "gre_in_udp"])
def test_a_kind_of_tunnel_that_is_dropped_is_no_fault_while_the_other_serves(dropped):
    assert faults(a={"paths": {"b": {dropped: False}}}) == []


def test_the_network_is_not_blamed_for_a_node_without_the_program():
    silent = {"paths": {"b": {"gre": False, "gre_in_udp": False, "largest": None}}}
    report = {"attachments": [Attachment(interface="eth0", mode=None, reason=FOREIGN)], "problems": [FOREIGN]}
    [finding] = faults(a=silent, b={"report": report}, c=silent)
    assert (finding.node, finding.check, finding.advice) == ("b", "xdp", "remove it")


def test_an_operator_without_a_ready_replica_is_a_problem():
    assert diagnose_operator([{"status": {"phase": "Pending"}}], "system").level == "problem"


@pytest.mark.parametrize(
    ("initial", "own", "reason"),
    [
        ({"waiting": {"reason": "ErrImagePull"}}, "PodInitializing", "ErrImagePull"),
        ({"terminated": {"reason": "Completed"}}, "CrashLoopBackOff", "CrashLoopBackOff"),
    ],
)
def test_a_stuck_pod_is_described_by_the_container_that_holds_it_up(initial, own, reason):
    status = {
        "initContainerStatuses": [{"name": "mount", "state": initial}],
        "containerStatuses": [{"name": "agent", "state": {"waiting": {"reason": own}}}],
    }
    assert (
        _why_not_running({"metadata": {"name": "a"}, "status": status})
        == f"its pod a is not running ({reason})"
    )
