"""Real speakers and a real BIRD router."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import ExitStack

import pytest

from devtools.released import PACKAGE_FOLDERS, checkout
from maglev.api.bgp import PeerSpec
from maglev.api.status import SessionState
from maglev.protocol.roster import BgpPeer, Roster, Withdrawal
from maglev_agent.speaker.exchange import Exchange, Orders, SessionOrder
from maglev_agent.speaker.main import ROUND_SECONDS
from tests.lab.harness.bgp import NODE_ASN, ROUTER_ADDRESSES, ROUTER_ASN, Bgp, peer
from tests.lab.harness.herd import Herd, Stream
from tests.lab.harness.released import start_released_agent

BGP = {"type": "BGP"}


@pytest.fixture
def announcing(new_lab):
    def start(peers, *announcements, nodes=3, operator_settings=(), router="", **options):
        lab = new_lab(nodes=nodes, operator_settings=dict(operator_settings))
        lab.kubernetes.bgp_peers = dict(peers)
        lab.announce(*announcements or [BGP])
        bgp = Bgp(lab, router, **options)
        lab.start()
        return lab, bgp, lab.add_service(lab.add_pods(nodes))

    return start


def test_routes_follow_nodes_pods_and_policy(announcing):
    peers = [peer(communities=["64500:1"]), peer("router-6", address=ROUTER_ADDRESSES[1])]
    lab, bgp, service = announcing(peers, BGP | {"communities": ["64500:2", "4200000001:1:2"]})
    first, second, third = lab.nodes

    for vip in service.vips:
        bgp.wait_for_route(vip, *lab.nodes)
        assert len(lab.client.spread(vip, 60)) == 3
    learnt = bgp.ask("show", "route", "all", f"{service.vip}/32")
    assert learnt.count("(64500,1) (64500,2)") == learnt.count("(4200000001, 1, 2)") == 3
    assert "(64500,1)" not in bgp.ask("show", "route", "all", f"{service.vip6}/128")
    lab.wait_until(lambda: lab.metric("maglev_agent_bgp_routes") == 6, "the routes are counted")
    assert lab.metric("maglev_agent_bgp_session_up", peer="router") == 3
    assert ":179 " not in first.run("ss", "--listening", "--tcp", "--numeric")

    with Herd(lab, service.vips, 100) as herd:
        first.withdrawal, second.withdrawal = Withdrawal.EXCLUDED, Withdrawal.CORDONED
        bgp.wait_for_route(service.vip, third)
        assert len(lab.client.spread(service.vip, 60)) == 3
        # A cordoned node is better than none.
        third.withdrawal = Withdrawal.SHUTTING_DOWN
        bgp.wait_for_route(service.vip, second)
        first.withdrawal = second.withdrawal = third.withdrawal = None
        bgp.wait_for_route(service.vip, *lab.nodes)
        assert herd.broken() == []

    service.spec["externalTrafficPolicy"] = "Local"
    service.pods[0].delete()
    bgp.wait_for_route(service.vip, second, third)

    last = lab.client.connect(service.vip)
    holder = next(pod for pod in service.pods if pod.name == last.ask().pod)
    service.pods.clear()
    bgp.wait_for_route(service.vip, holder.node)
    assert last.ask().pod == holder.name
    holder.delete()
    for vip in service.vips:
        bgp.wait_for_route(vip)


def test_restarts_flap_nothing_and_a_speaker_withdraws_before_it_ends(announcing):
    lab, bgp, service = announcing([peer()])
    first, *others = lab.nodes
    bgp.wait_for_route(service.vip, *lab.nodes)

    with Herd(lab, [service.vip], 100) as herd, Stream(lab, service.vip) as stream:
        for node, how in zip(lab.nodes, (signal.SIGKILL, signal.SIGTERM, signal.SIGKILL), strict=True):
            node.stop_agent(how)
        lab.start()
        lab.wait_until(lambda: lab.metric("maglev_agent_bgp_routes") == 3, "the agents announce")
        assert bgp.withdrawals() == 0

        os.kill(bgp.speaker_pid(first), signal.SIGTERM)
        bgp.wait_for_route(service.vip, *others)
        assert bgp.speakers[first].wait(30) == 0
        log = first.log_file.read_text()
        assert log.index("withdrawing all routes") < log.index("Shutting down")
        assert bgp.withdrawals() > 0
        assert "no speaker" in bgp.session(first).error

        bgp.start_speaker(first)
        lab.wait_until((bgp.work_path(first) / "ready").exists, "the speaker is ready")
        bgp.wait_for_route(service.vip, *lab.nodes)
        assert herd.broken() == []
        assert stream.lost() == []

    first.sysctl({"net.ipv4.ip_forward": 0})
    bgp.wait_for_route(service.vip, *others)
    first.sysctl({"net.ipv4.ip_forward": 1})
    bgp.wait_for_route(service.vip, *lab.nodes)

    first.stop_agent()
    first.uninstall()
    bgp.wait_for_route(service.vip, *others)
    lab.wait_until(lambda: not bgp.bird_pids(first), "BIRD has ended, with no session to hold")


def test_bfd_takes_a_cut_node_out_of_the_route_with_the_operator_down(announcing):
    lab, bgp, service = announcing([peer(bfd={})], router="bfd on;")
    lost, *others = lab.nodes
    bgp.wait_for_route(service.vip, *lab.nodes)
    lab.wait_until(lambda: bgp.ask("show", "bfd", "sessions").count(" 0.600") == 3, "BFD runs at its rate")

    with Herd(lab, [service.vip], 200) as herd:
        lab.sync()
        lab.operator.running = False
        lost.set_link(up=False)
        cut_at = time.monotonic()
        bgp.wait_for_route(service.vip, *others)
        print(f"out of the route after {time.monotonic() - cut_at:.2f} s")
        assert herd.broken() == []
        lost.set_link(up=True)
        bgp.wait_for_route(service.vip, *lab.nodes)
        assert herd.broken() == []


def test_a_password_stays_a_password(announcing):
    password = "a b;} #{ /* $x 'y"
    lab, bgp, service = announcing(
        [peer(passwordSecretRef={"name": "bgp"})], nodes=1, router=f'password "{password}";'
    )
    [node], secret = lab.nodes, lab.directory / "bgp.password"

    def fails_with(text):
        session = bgp.session(node)
        return session and session.state is SessionState.FAILED and text in session.error

    lab.wait_until(lambda: fails_with("there is no Secret"), "the Secret is missed")
    secret.write_text('x"; passive; password "y')
    lab.wait_until(lambda: fails_with("printable ASCII"), "the password is refused")
    assert not bgp.bird_pids(node)

    secret.write_text(password + "\n")
    bgp.wait_for_route(service.vip, node)
    secret.unlink()
    bgp.wait_for_route(lab.add_service(service.pods).vip, node)
    assert bgp.withdrawals() == 0
    assert password not in node.log_file.read_text()


def test_graceful_restart_bridges_a_crash_of_bird(announcing):
    lab, bgp, service = announcing([peer(gracefulRestart=True)], nodes=1, router="graceful restart on;")
    [node] = lab.nodes
    bgp.wait_for_route(service.vip, node)

    with Stream(lab, service.vip) as stream:
        [crashed] = bgp.bird_pids(node)
        os.kill(crashed, signal.SIGKILL)
        lab.wait_until(lambda: set(bgp.bird_pids(node)) - {crashed}, "BIRD runs again")
        bgp.wait_for_route(lab.add_service(service.pods).vip, node)
        assert stream.lost() == []


def test_multihop_ibgp_with_timers_and_selectors(announcing):
    rack = {"matchLabels": {"rack": "a"}}
    timers = {"holdTimeSeconds": 9, "keepaliveSeconds": 2}
    peers = [peer(asn=NODE_ASN, multihop=True, bfd={}, nodeSelector=rack, **timers)]
    lab, bgp, service = announcing(
        peers, BGP | {"peers": ["router"]}, nodes=2, router="bfd on;", asn=NODE_ASN
    )
    selected, other = lab.nodes
    selected.labels = {"rack": "a"}

    lab.wait_until(lambda: selected.addresses[0] in bgp.ask("show", "route", "all"), "the route is learnt")
    lab.wait_until(lambda: " Up " in bgp.ask("show", "bfd", "sessions"), "BFD is up")
    assert "/9\n" in bgp.ask("show", "protocols", "all", "ipv4_1")
    assert (bgp.session(other), bgp.bird_pids(other)) == (None, [])

    lab.announce(BGP | {"peers": ["another"]})
    lab.wait_until(lambda: service.vip not in bgp.ask("show", "route"), "the route is withdrawn")
    assert bgp.session(selected).state is SessionState.ESTABLISHED


def test_a_wrong_as_number_stays_the_error_while_the_router_resets_connections(announcing):
    lab, bgp, _ = announcing([peer(localASN=64999)], nodes=1, router="error wait time 60, 60;")
    [node] = lab.nodes

    def last_error():
        return node.run(
            "birdc", "-s", bgp.work_path(node) / "bird.ctl", "show", "protocols", "all", check=False
        )

    lab.wait_until(lambda: (session := bgp.session(node)) and "Bad peer AS" in session.error, "it is refused")
    lab.wait_until(lambda: "Socket: Connection" in last_error(), "BIRD has forgotten why")
    until = time.monotonic() + 2 * ROUND_SECONDS
    while time.monotonic() < until:
        assert "Bad peer AS" in bgp.session(node).error


def test_a_node_that_no_tunnel_reaches_withdraws_its_routes_unless_that_is_true_of_all(announcing):
    lab, bgp, service = announcing([peer()], operator_settings={"unreachable_after_seconds": 1})
    cut_off, *others = lab.nodes
    bgp.wait_for_route(service.vip, *lab.nodes)
    probes = "meta l4proto { gre, udp } drop"

    with ExitStack() as stack:
        for node in others:
            stack.enter_context(node.firewall("output", f"ip daddr {cut_off.addresses[0]} {probes}"))
        stack.enter_context(cut_off.firewall("output", probes))
        bgp.wait_for_route(service.vip, *others)
        for node in others:
            stack.enter_context(node.firewall("output", probes))
        bgp.wait_for_route(service.vip, *lab.nodes)


def test_aggregates_and_local_preference_reach_an_internal_router(announcing):
    internal = {"asn": None, "peerType": "Internal"}
    lab, bgp, service = announcing(
        [peer(**internal), peer("router-6", address=ROUTER_ADDRESSES[1], **internal)],
        BGP | {"aggregationLength": 24, "aggregationLengthV6": 64, "localPref": 2**32 - 1},
        BGP | {"localPref": 0, "communities": ["64500:7"]},
        nodes=1,
        router="direct;",
        asn=NODE_ASN,
    )

    for vip, aggregate in zip(service.vips, ("203.0.113.0/24", "2001:db8:f::/64"), strict=True):
        bgp.wait_for_route(aggregate, *lab.nodes)
        bgp.wait_for_route(vip, *lab.nodes)
        wide = bgp.ask("show", "route", "all", aggregate)
        narrow = bgp.ask("show", "route", "all", "for", vip)
        assert ("local_pref: 4294967295\n" in wide, "(64500,7)" in wide) == (True, False)
        assert ("local_pref: 0\n" in narrow, "(64500,7)" in narrow) == (True, True)

    other = lab.add_service(service.pods)
    lab.remove_service(service)
    bgp.wait_for_route(service.vip)
    assert bgp.next_hops("203.0.113.0/24") == set(lab.nodes)
    lab.remove_service(other)
    bgp.wait_for_route("203.0.113.0/24")


def test_a_link_local_peer_carries_both_families_and_a_missing_interface_spoils_nothing(new_lab):
    lab = new_lab(nodes=1, routed=True)
    [node] = lab.nodes
    lab.router.ip(f"address add fe80::1/64 dev {node.port.name} nodad")
    lab.kubernetes.bgp_peers = dict(
        [
            peer(address="fe80::1", interface="eth0", bfd={}),
            peer("lost", address=None, interface="eth7"),
            peer("lost-too", address="fe80::1", interface="eth7"),
        ]
    )
    lab.announce(BGP)
    session = f"""protocol bgp {{
        local as {ROUTER_ASN}; neighbor range fe80::/64 as {NODE_ASN}; interface "{node.port.name}";
        ipv4 {{ import all; export none; extended next hop on; }}; ipv6 {{ import all; export none; }};
    }}"""
    bgp = Bgp(lab, more=session)
    service = lab.start().add_service(lab.add_pods(1))

    for vip in service.vips:
        bgp.wait_for_route(vip, node)
        assert len(lab.client.spread(vip, 5)) == 1
    lab.wait_until(lambda: bgp.session(node, "router").routes == 2, "both routes are counted")
    # This router runs no BFD with the node.
    assert bgp.session(node, "router").bfd == "Down"
    for name in ("lost", "lost-too"):
        assert bgp.session(node, name).error == "the node has no interface eth7"


def test_a_peer_that_bird_refuses_spoils_no_other(new_lab):
    lab = new_lab(nodes=1)
    [node] = lab.nodes
    # No valid MaglevBGPPeer is known that BIRD refuses, so the test writes the orders itself.
    sessions = tuple(
        SessionOrder(
            peer=BgpPeer(name=name, address=address, asn=ROUTER_ASN, local_asn=NODE_ASN), routes=routes
        )
        for name, address, routes in (
            ("bad", "fe80::1", {}),
            ("good", ROUTER_ADDRESSES[0], {"203.0.113.1": ()}),
        )
    )
    exchange = Exchange(node.settings["state_path"])
    exchange.write_orders(Orders(router_id=1, sessions=sessions))

    Bgp(lab).wait_for_route("203.0.113.1", node)

    [bad] = (each for each in exchange.read_sessions() if each.peer == "bad")
    assert bad.state is SessionState.FAILED
    assert bad.error == "BIRD refuses it: Link-local addresses require defined interface"


def test_an_agent_and_a_speaker_a_release_apart_announce_no_less_and_no_more(new_lab):
    lab = new_lab(nodes=1)
    [node] = lab.nodes
    # The released agent lists a peer without `asn` apart, and does not know `dualStack` or `ipFamily`.
    lab.kubernetes.bgp_peers = dict([peer(asn=None, peerType="External", dualStack=True)])
    lab.announce(BGP | {"communities": ["64500:4"]}, BGP | {"ipFamily": "IPv6", "communities": ["64500:6"]})
    start_released_agent(node)
    bgp = Bgp(lab, dual_stack=True, released=True)
    service = lab.add_service(lab.add_pods(1))

    def check_ipv4_alone():
        vip = lab.add_service(service.pods).vip
        bgp.wait_for_route(vip, node)
        assert re.findall(r"\(64500,\d\)", bgp.ask("show", "route", "all", "for", vip)) == ["(64500,4)"]
        assert bgp.next_hops(service.vip6) == set()
        assert not bgp.session(node).families

    check_ipv4_alone()
    node.stop_agent()
    lab.start()
    check_ipv4_alone()
    assert bgp.withdrawals() == 0

    bgp.stop_speaker(node)
    bgp.start_speaker(node)
    bgp.wait_for_route(service.vip6, node)
    assert "(64500,4) (64500,6)" in bgp.ask("show", "route", "all", "for", service.vip6)

    node.stop_agent()
    start_released_agent(node)
    bgp.wait_for_route(service.vip6)
    check_ipv4_alone()


# Has the released operator's code list the peers, once from their specs and once from our roster alone.
RELEASED_OPERATOR = """
import json, sys
from types import SimpleNamespace as Stub
from maglev.api.bgp import PeerSpec
from maglev.protocol.roster import Roster
from maglev_operator.nodes.announcements import bgp_peers

specs, ours = json.loads(sys.argv[1]), Roster.model_validate_json(sys.argv[2])
for read in (PeerSpec.parse, lambda refused: None):
    cluster = Stub(bgp_peers=Stub(items={name: Stub(spec=read(spec)) for name, spec in specs.items()}))
    peers, newer = bgp_peers(cluster, ours)
    print(Roster(bgp_peers=peers, newer_bgp_peers=newer).model_dump_json(exclude_defaults=True))
"""


def test_operators_a_release_apart_read_each_others_peers():
    def roster_of(specs):
        return Roster(bgp_peers=[BgpPeer.of(name, PeerSpec.parse(spec)) for name, spec in specs.items()])

    before = dict([peer("edited"), peer("plain"), peer("unnumbered", address=None, interface="eth7")])
    after = before | dict([peer("edited", asn=None, peerType="External")])
    ours = roster_of(before).model_dump_json(exclude_defaults=True)
    printed = subprocess.check_output(
        [sys.executable, "-P", "-c", RELEASED_OPERATOR, json.dumps(after), ours],
        env={"PYTHONPATH": os.pathsep.join(str(checkout() / each) for each in PACKAGE_FOLDERS)},
    )
    assert printed.count(b"newerBgpPeers") == 2
    assert list(map(Roster.model_validate_json, printed.splitlines())) == [
        roster_of(after),
        roster_of(before),
    ]
