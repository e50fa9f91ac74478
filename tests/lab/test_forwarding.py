"""Each way to forward, to pods and to hosts outside the cluster, and who may connect."""

import hashlib
from contextlib import suppress
from ipaddress import ip_network

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import GRE, Ether

from maglev.api.backendset import BackendState
from tests.lab.harness.checkup import assert_serves
from tests.lab.harness.client import Client
from tests.lab.harness.herd import Herd
from tests.lab.harness.outside import GRE_IN_UDP_PORT, OutsideHost, tap
from tests.lab.harness.servers import noise

BOTH_PROTOCOLS = [{"port": 80, "protocol": "TCP"}, {"port": 80, "protocol": "UDP"}]


@pytest.mark.parametrize("forwarding", ["GRE", "GREInUDP", "L2", "NAT"])
def test_each_mode_serves_pods(lab, forwarding):
    assert_serves(lab, lab.add_service(lab.add_pods(2), forwarding=forwarding))


def frames_to_the_holder(lab, forwarding):
    """Of twenty datagrams from as many ports, as they reach the pod's node."""
    holder, ingress, _ = lab.nodes
    service = lab.add_service([lab.add_pod(holder)], forwarding=forwarding)
    lab.route_via(ingress)
    with tap(lab.router, holder.port.name) as frames:
        answers = [lab.client.udp(service.vip).ask(b"marked") for _ in range(20)]
    found = [Ether(frame) for frame in frames if frame.endswith(b"marked") and b"pod-" not in frame]
    assert len(found) == 20
    return service, found, answers


def test_gre_is_on_the_wire(lab):
    service, frames, _ = frames_to_the_holder(lab, "GRE")
    assert {(frame[IP].dst, frame[GRE][IP].dst) for frame in frames} == {
        (lab.nodes[0].addresses[0], service.vip)
    }


def test_gre_in_udp_spreads_its_source_ports(lab):
    _, frames, _ = frames_to_the_holder(lab, "GREInUDP")
    assert {frame[UDP].dport for frame in frames} == {GRE_IN_UDP_PORT}
    assert len({frame[UDP].sport for frame in frames}) >= 18


def test_l2_changes_only_the_macs(lab):
    service, frames, _ = frames_to_the_holder(lab, "L2")
    assert {(frame[IP].src, frame[IP].dst, frame[IP].proto) for frame in frames} == {
        (lab.client.addresses[0], service.vip, 17)
    }


def test_nat_answers_only_from_the_ingress_node(lab):
    service, _, answers = frames_to_the_holder(lab, "NAT")
    assert {answer.client for answer in answers} == {lab.nodes[1].addresses[0]}
    with tap(lab.router, lab.nodes[0].port.name) as frames:
        lab.client.get(service.vip)
    assert service.vip not in {frame[IP].src for frame in map(Ether, frames) if IP in frame}


@pytest.mark.parametrize("forwarding", ["GREInUDP", "L2"])
def test_hand_off_works_in_the_other_direct_modes_and_across_a_change_of_mode(lab, forwarding):
    service = lab.add_service(lab.add_pods(3), forwarding=forwarding, connectionTracking="None")
    with Herd(lab, service.vips, 200) as herd:
        service.pods.extend(lab.add_pods(3))
        lab.sync()
        lab.route_via(*lab.nodes[1:], lab.nodes[0])
        assert herd.broken() == []
        service.spec["forwarding"] = "GRE"
        lab.sync()
        assert herd.broken() == []


def test_an_edit_to_nat_hides_the_client_of_every_new_flow_and_of_no_open_one(lab, family):
    service = lab.add_service(lab.add_pods(3))
    vip, client = service.vips[family], lab.client.addresses[family]
    old = [lab.client.udp(vip) for _ in range(30)]
    before = [flow.ask() for flow in old]
    service.spec["forwarding"] = "NAT"
    lab.sync()
    assert client not in {lab.client.udp(vip).ask().client for _ in range(300)}
    assert [(it.pod, it.client) for it in (flow.ask() for flow in old)] == [(it.pod, client) for it in before]


def test_nat_keeps_connections_while_their_ingress_node_stays(lab):
    service = lab.add_service(lab.add_pods(3), forwarding="NAT")
    with Herd(lab, service.vips, 200) as herd:
        service.pods[:] = lab.add_pods(3)
        lab.sync()
        assert herd.broken() == []


@pytest.mark.parametrize("forwarding", ["GRE", "GREInUDP", "IPIP", "L2", "NAT"])
def test_each_mode_serves_outside_hosts(new_lab, forwarding):
    lab = new_lab(nodes=1).start()
    # A real wire carries finished checksums, and the hosts' sockets check them.
    lab.client.run("ethtool", "--features", "eth0", "tx", "off")
    hosts = [OutsideHost(lab, f"outside-{number}", routed=forwarding != "L2") for number in range(2)]
    entries = [{"address": address} for host in hosts for address in host.addresses]
    service = lab.add_service(backends=entries[:2], ports=BOTH_PROTOCOLS, forwarding=forwarding)

    for host in hosts if forwarding != "NAT" else ():
        for vip in service.vips:
            host.hold(vip)
    with Herd(lab, service.vips, 40) as herd:
        service.spec["backends"] = entries
        lab.sync()
        assert herd.unanswered(herd.held) == []

    payload = noise(300_000)
    for family, vip in enumerate(service.vips):
        lab.wait_until(lambda vip=vip: len(lab.client.spread(vip, 10)) == 2, "both hosts answer")
        seen = (lab.nodes[0] if forwarding == "NAT" else lab.client).addresses[family]
        assert lab.client.udp(vip).ask().client == seen
        assert lab.client.connect(vip).ask("/upload", payload).body == hashlib.sha256(payload).digest()


def test_an_outside_host_that_fails_its_check_is_taken_out(new_lab):
    lab = new_lab(nodes=2).start()
    sick, healthy = hosts = [OutsideHost(lab, f"outside-{number}") for number in range(2)]
    sick.server.health_status = 500
    service = lab.add_service(
        backends=[{"address": host.addresses[0]} for host in hosts],
        ports=BOTH_PROTOCOLS,
        forwarding="NAT",
        healthCheck={"type": "HTTP", "path": "/healthz", "unhealthyThreshold": 1},
    )

    def states():
        return {each.addresses[0]: each.state for each in lab.operator.sets[service.key].spec.backends}

    lab.wait_until(lambda: states()[sick.addresses[0]] is BackendState.DOWN, "the host is down")
    lab.sync()
    assert lab.client.spread(service.vip, 30).keys() == {healthy.name}


def test_hashing_on_the_client_keeps_a_hundred_ports_and_three_nodes_on_one_pod(lab, family):
    service = lab.add_service(lab.add_pods(6), hashOn="ClientIP")
    vip = service.vips[family]
    chosen = set()
    for node in lab.nodes:
        lab.route_via(node)
        chosen |= lab.client.spread(vip, 100).keys() | {lab.client.udp(vip).ask().pod for _ in range(10)}
    assert len(chosen) == 1


def test_source_ranges_admit_only_their_clients_and_follow_a_change(lab, family, request):
    stranger = Client(f"stranger-{family}", lab.router)
    request.addfinalizer(stranger.close)
    length = (24, 64)[family]
    ranges = {
        host: str(ip_network((host.addresses[family], length), strict=False))
        for host in (lab.client, stranger)
    }
    service = lab.add_service(lab.add_pods(3), sourceRanges=[ranges[lab.client]])
    vip = service.vips[family]
    before = lab.packets("drop", "source_not_allowed")

    assert len(lab.client.spread(vip, 40)) == 3
    assert not stranger.can_connect(vip, count=1)
    # A list that has only one family's ranges admits nobody of the other.
    assert not lab.client.can_connect(service.vips[1 - family], count=1)
    assert lab.packets("drop", "source_not_allowed") >= before + 2

    service.spec["sourceRanges"] = [ranges[stranger]]
    lab.sync()
    assert stranger.get(vip).client == stranger.addresses[family]
    assert not lab.client.can_connect(vip, count=1)


def test_the_very_first_nat_connection_is_masqueraded(lab):
    pod = lab.add_pod(lab.nodes[0])
    lab.route_via(lab.nodes[1])

    def first_answer():
        with suppress(OSError):
            return lab.client.udp(vip, timeout=0.02).ask()

    # Without the rule, the pod would answer the client's own address, from its node's.
    with pod.host.firewall("input", f"ip saddr {lab.client.addresses[0]} counter") as untranslated:
        vip = lab.add_service([pod], forwarding="NAT", sync=False).vip
        lab.wait_until(first_answer, "the service answers")
        assert untranslated() == 0


def test_hand_written_endpoints_reach_a_host_that_the_pool_allows(new_lab):
    lab = new_lab(nodes=1).start()
    lab.client.run("ethtool", "--features", "eth0", "tx", "off")
    host, service = OutsideHost(lab, "outside", routed=True), lab.add_service()
    host.hold(service.vip)
    service.written_endpoints[80] = [{"addresses": [host.addresses[0]]}]
    lab.wait_until(lambda: lab.operator.sets[service.key].spec.backends, "the host is listed")
    lab.wait_until(lambda: lab.client.can_connect(service.vip, 1), "the host answers")
    answer = lab.client.get(service.vip)
    assert (answer.pod, answer.client) == (host.name, lab.client.addresses[0])
