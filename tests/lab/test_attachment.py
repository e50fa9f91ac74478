"""How the agent attaches to a node, and how it leaves."""

import ctypes
import hashlib
import json
import os
import signal
import socket
import struct
import sys

import pytest

from maglev_agent.attach.removals import FIGHT_REMOVALS
from maglev_agent.bpf.objects import BpfLink
from tests.lab.harness.checkup import assert_serves
from tests.lab.harness.herd import Herd
from tests.lab.harness.pod import names
from tests.lab.harness.router import configure
from tests.lab.harness.servers import noise

XDP_PROGRAM = 6
XDP_FLAGS = {"generic": 2, "native": 4}
# How `ip -json link` numbers them.
LISTED_MODES = {1: "native", 2: "generic"}


def attached_xdp(node):
    return json.loads(node.run("ip", "-json", "link", "show", "eth0"))[0].get("xdp")


def attach_foreign_program(node, mode):
    libbpf = ctypes.CDLL("libbpf.so.1")
    # r0 = XDP_PASS; exit
    instructions = struct.pack("<BBhi", 0xB7, 0, 0, 2) + struct.pack("<BBhi", 0x95, 0, 0, 0)
    program = libbpf.bpf_prog_load(
        XDP_PROGRAM, b"someone_elses", b"GPL", instructions, ctypes.c_size_t(2), None
    )
    with node.entered():
        assert libbpf.bpf_xdp_attach(socket.if_nametoindex("eth0"), program, XDP_FLAGS[mode], None) == 0
    os.close(program)


def modes(lab, node):
    return [attachment.mode for attachment in lab.report(node).attachments]


def test_a_veth_gets_tc_and_the_report_says_why(lab):
    node = lab.nodes[0]
    (attachment,) = lab.report(node).attachments
    assert (attachment.interface, attachment.mode) == ("eth0", "tc")
    assert "veth" in attachment.reason
    assert attached_xdp(node) is None


def test_connections_live_through_every_change_of_mode_and_nodes_may_differ(new_lab):
    lab = new_lab(nodes=2, settings={"xdp_mode": "generic"})
    service = lab.start().add_service(lab.add_pods(2))
    assert LISTED_MODES[attached_xdp(lab.nodes[0])["mode"]] == "generic"
    assert_serves(lab, service)

    with Herd(lab, service.vips, 100) as herd:
        for node, mode in zip(lab.nodes * 2, ("tc", "tc", "generic", "generic"), strict=True):
            node.stop_agent()
            node.start_agent(xdp_mode=mode)
            lab.sync()
            assert (modes(lab, node), attached_xdp(node) is None) == ([mode], mode == "tc")
            assert herd.broken() == []
            assert_serves(lab, service)


def test_generic_xdp_makes_way_for_tc_on_a_device_that_lies_on_another(new_lab):
    lab = new_lab(nodes=1, settings={"xdp_mode": "generic"})
    (node,) = lab.nodes
    node.ip("address flush dev eth0", "link add link eth0 name uplink type macvlan")
    configure(node, "uplink", node.port)
    assert_serves(lab, lab.start().add_service(lab.add_pods(1)))
    attachment, _ = lab.report(node).attachments
    assert (attachment.interface, attachment.mode, "merged" in attachment.reason) == ("uplink", "tc", True)


def test_native_xdp_carries_traffic_once_the_veths_are_prepared(new_lab):
    lab = new_lab(nodes=2, settings={"xdp_mode": "native"})
    for node in lab.nodes:
        lab.router.run("ethtool", "--features", node.port.name, "tx", "off", "gro", "on")
    lab.start()
    service = lab.add_service(lab.add_pods(2))

    for node in lab.nodes:
        assert [attachment.mode for attachment in lab.report(node).attachments] == ["native"]
        assert LISTED_MODES[attached_xdp(node)["mode"]] == "native"
    payload = noise(5 * 2**20)
    for vip in service.vips:
        assert lab.client.spread(vip, 40).keys() == names(service.pods)
        assert {lab.client.udp(vip).ask().pod for _ in range(40)} == names(service.pods)
    lab.route_via(lab.nodes[1])
    for vip in lab.add_service(service.pods[:1]).vips:
        connection = lab.client.connect(vip)
        assert connection.ask("/upload", payload).body == hashlib.sha256(payload).digest()
        assert connection.ask(f"/download/{len(payload)}").body == payload


@pytest.mark.parametrize("mode", XDP_FLAGS)
def test_an_uplink_whose_xdp_hook_is_taken_serves(new_lab, mode):
    lab = new_lab(nodes=2)
    node = lab.nodes[0]
    attach_foreign_program(node, mode)
    foreign = attached_xdp(node)
    assert_serves(lab, lab.start().add_service(lab.add_pods(2)))
    assert (modes(lab, node), attached_xdp(node)) == (["tc"], foreign)


@pytest.mark.parametrize("mode", XDP_FLAGS)
def test_where_xdp_is_asked_for_another_program_is_reported_and_never_displaced(new_lab, mode):
    lab = new_lab(nodes=1, settings={"xdp_mode": "generic"})
    (node,) = lab.nodes
    attach_foreign_program(node, mode)
    foreign = attached_xdp(node)
    service = lab.add_service(lab.add_pods(1), sync=False)
    node.start_agent()

    lab.wait_until(lambda: "another XDP program" in " ".join(lab.report(node).problems), "the node says so")
    assert [attachment.mode for attachment in lab.report(node).attachments] == [None]
    assert node.http("/readyz") == (503, "not ready\n")
    assert attached_xdp(node) == foreign

    node.ip(f"link set eth0 {'xdpgeneric' if mode == 'generic' else 'xdpdrv'} off")
    lab.sync()
    assert lab.client.get(service.vip).pod == service.pods[0].name


def test_a_refusal_has_the_drivers_words_and_is_tried_again(new_lab):
    lab = new_lab(nodes=1, settings={"xdp_mode": "native"})
    (node,) = lab.nodes
    lab.router.ip(
        f"link delete {node.port.name}",
        f"link add wide numtxqueues 4 up master br0 type veth peer name eth0 numrxqueues 1 netns {node.pid}",
    )
    configure(node, "eth0", node.port)
    node.start_agent()
    lab.wait_until(lambda: modes(lab, node) == [None], "the driver has refused")
    (problem,) = lab.report(node).problems
    assert "number of rx queues" in problem and "set agent.xdpMode to auto" in problem

    lab.router.run("ethtool", "--set-channels", "wide", "tx", "1")
    lab.wait_until(lambda: modes(lab, node) == ["native"], "it is attached")


def detach(node, role):
    """As `bpftool link detach` does."""
    uplink = int(node.run("cat", "/sys/class/net/eth0/ifindex"))
    pin = node.path(f"/sys/fs/bpf/maglev/links/{uplink}-{role}")
    BpfLink.open_pinned(pin).detach()


@pytest.mark.parametrize(("mode", "role"), [("tc", "ingress"), ("tc", "egress"), ("generic", "generic")])
def test_a_removed_program_is_attached_again_and_reported_but_a_fight_is_not_joined(new_lab, mode, role):
    lab = new_lab(nodes=1, settings={"xdp_mode": mode})
    (node,) = lab.nodes
    service = lab.start().add_service(lab.add_pods(1))

    for _ in range(FIGHT_REMOVALS - 1):
        detach(node, role)
        lab.wait_until(lambda: lab.client.can_connect(service.vip, 3), "it is back")
        (warning,) = lab.report(node).warnings
        assert "was removed from eth0, and was attached again" in warning

    detach(node, role)
    (problem,) = lab.wait_until(lambda: lab.report(node).problems, "the agent gives up")
    assert "keeps removing" in problem
    assert (modes(lab, node), lab.client.can_connect(service.vip, 1)) == ([None], False)


def test_forwarding_outlives_the_agent_until_it_is_uninstalled(new_lab):
    lab = new_lab(nodes=1)
    (node,) = lab.nodes
    firewall_before = node.nft("list tables")
    service = lab.start().add_service(lab.add_pods(1))

    assert node.stop_agent(signal.SIGTERM) == 0
    assert lab.client.get(service.vip).pod == service.pods[0].name

    for _ in range(2):
        node.uninstall()
        # The kernel releases an unpinned link in the background.
        lab.wait_until(lambda: not lab.client.can_connect(service.vip, 1), "the balancer is detached")
        assert not node.path("/sys/fs/bpf/maglev").exists()
        assert node.nft("list tables") == firewall_before
        assert not any(
            node.run("tc", "filter", "show", "dev", "eth0", side) for side in ("ingress", "egress")
        )
    with pytest.raises(OSError, match=r"timed out|No route"):
        lab.client.get(service.vip, timeout=0.5)


def test_a_second_agent_on_a_node_gives_up_and_disturbs_nothing(lab):
    node = lab.nodes[0]
    service = lab.add_service([lab.add_pod(node)])
    lab.route_via(node)
    command = (sys.executable, "-m", "tests.lab.harness.agent_entry", node.view_file)
    assert node.spawn(*command, env=node.environment({})).wait(timeout=60) == 1
    assert lab.client.get(service.vip).pod == service.pods[0].name
