"""The agent writes with our image's nft. A node and its other pods read the same kernel with older tools."""

import json
import os
import socket
from ipaddress import ip_address
from subprocess import PIPE

import pytest

from devtools import tools
from maglev_agent.host.ruleset import CLIENT_SETS, TABLE, Ruleset, add_client_sets
from maglev_agent.speaker import bfd_ports
from tests.lab.harness.client import TIMEOUT_SECONDS
from tests.lab.harness.cni.checks import wait_for_firewall
from tests.lab.harness.direct import wait_until_direct
from tests.lab.harness.node import Node
from tests.lab.harness.released import start_released_agent
from tests.lab.harness.router import VIP_RANGES
from tests.lab.harness.waiting import wait_until

RANGES = [{"port": 10_000, "endPort": 19_999, "protocol": each} for each in ("TCP", "UDP")]
LISTINGS = (
    "conntrack --dump",
    "ip -details link show",
    "ip -details address show",
    "ip -details route show table all",
    "ip -details rule show",
    "ip neighbour show",
    "iptables-nft-save",
    "ip6tables-nft-save",
    "ss --all --extended",
    "tc qdisc show",
    "tc filter show dev eth0 ingress",
    "tc filter show dev eth0 egress",
)
CLIENT_RANGE = "100.65.0.0/16"


def as_in_the_image(start, node, **settings):
    search_path = f"{tools.network_tools(tools.IMAGE_SUITE)}{os.pathsep}{os.environ['PATH']}"
    start(node, variables={"PATH": search_path}, **settings)


def nft(node, *arguments, suite=tools.IMAGE_SUITE, **options):
    return node.run(tools.network_tools(suite) / "nft", *arguments, **options)


def assert_older_tools_list(node, *expected):
    for start in (f"{tools.network_tools(tools.OLDEST_SUITE)}/", ""):
        text = node.run(f"{start}nft", "list", "ruleset")
        as_json = json.dumps(json.loads(node.run(f"{start}nft", "--json", "list", "ruleset")))
        assert [each for each in expected if each not in text or each not in as_json] == []
        for listing in LISTINGS:
            node.run(*f"{start}{listing}".split())


def fill_every_set(lab, service):
    """Beside that service, one of each kind that has rules or sets of its own."""
    lab.add_service(service.pods, ports=RANGES)
    last = lab.add_service(service.pods, forwarding="NAT")
    for vip in (*service.vips, *last.vips):
        lab.client.udp(vip).ask()
        lab.client.connect(vip).ask()
    [node] = lab.nodes
    lab.wait_until(lambda: last.vip6 in nft(node, "list", "ruleset"), "the table is complete")


@pytest.mark.parametrize("mode", ["auto", "generic"])
def test_older_tools_list_all_that_an_agent_leaves_in_the_kernel(new_lab, mode):
    lab = new_lab(nodes=1)
    [node] = lab.nodes
    as_in_the_image(Node.start_agent, node, xdp_mode=mode)
    service = lab.add_service(lab.add_pods(1))
    wait_until_direct(lab, lab.add_service(lab.add_pods(1), delivery="Direct"))
    fill_every_set(lab, service)
    assert_older_tools_list(node, *service.vips, *service.pods[0].addresses, *lab.client.addresses)


def test_older_tools_list_the_rules_that_only_some_networks_need(new_lab):
    [node] = new_lab(nodes=1).nodes
    ruleset = Ruleset(
        uplinks=frozenset(["eth0"]),
        masquerade=False,
        vip_prefixes=VIP_RANGES,
        reply_links=frozenset(),
        serves_udp=False,
        udp_idle_seconds=1,
        guarded=frozenset(),
        protocols_with_ranges=("tcp",),
        guest_bridges=frozenset([("uplink", "02:00:00:00:01:01")]),
        tries_firewalld=True,
        dead_links=frozenset(["eth7"]),
    )
    commands = [f"add table {TABLE}", *add_client_sets(CLIENT_SETS), *ruleset.commands(())]
    nft(node, "--file", "-", stdin="\n".join([*commands, ""]))
    assert_older_tools_list(node, "02:00:00:00:01:01", "trials_passed", "eth7")


def test_older_tools_list_the_speakers_table(new_lab):
    [node] = new_lab(nodes=1).nodes
    routers = ("192.0.2.1", "2001:db8::1")
    # The table lasts as long as the nft that made it.
    owner = node.spawn(tools.network_tools(tools.IMAGE_SUITE) / "nft", "--interactive", stdin=PIPE, text=True)
    print(bfd_ports.table(routers), file=owner.stdin, flush=True)
    wait_until(lambda: "maglev_bfd" in nft(node, "list", "tables"), "the table is there")
    assert_older_tools_list(node, *routers)


class Clients:
    """UDP clients of one pod, each with an address of its own."""

    def __init__(self, lab, service):
        self._lab, self._service, self._sockets = lab, service, []
        lab.client.ip(f"route add local {CLIENT_RANGE} dev lo")
        lab.router.route([CLIENT_RANGE], [lab.client.port])

    def add(self):
        added = self._lab.cleanup.enter_context(self._lab.client.socket(socket.AF_INET, socket.SOCK_DGRAM))
        added.settimeout(TIMEOUT_SECONDS)
        added.bind((str(ip_address(CLIENT_RANGE.partition("/")[0]) + 1 + len(self._sockets)), 0))
        added.connect((self._service.vip, 80))
        added.send(b"")
        added.recv(1000)
        self._sockets.append(added)

    def assert_hear_the_vip(self, count=None):
        """Only the table knows them, once conntrack has forgotten."""
        [pod] = self._service.pods
        pod.node.run("conntrack", "--flush")
        for each in self._sockets[:count]:
            pod.send_from_served_port(b"news", each.getsockname())
            assert each.recv(100) == b"news"


def test_an_upgrade_replaces_the_old_sets_and_loses_nothing_and_nor_does_a_rollback(new_lab):
    lab = new_lab(nodes=1)
    [node] = lab.nodes
    as_in_the_image(start_released_agent, node)
    service = lab.add_service(lab.add_pods(1))
    fill_every_set(lab, service)
    # So many that new clients arrive while the list is being copied.
    earlier = [str(ip_address("100.64.0.1") + number) for number in range(20_000)]
    elements = ", ".join(f"{each} timeout 1h" for each in earlier)
    nft(node, "--file", "-", stdin=f"add element inet maglev udp_clients_ip {{ {elements} }}")
    clients = Clients(lab, service)

    def old_nft_lists_it():
        clients.add()
        clients.assert_hear_the_vip(1)
        lab.client.udp(service.vip, 81).socket.send(b"anyone?")
        return "maglev" in nft(node, "list", "tables", suite=tools.OLDEST_SUITE, check=False)

    def assert_nothing_is_lost():
        clients.assert_hear_the_vip()
        assert set(earlier) <= set(nft(node, "list", "ruleset").replace(",", " ").replace("{", " ").split())
        assert "elements" not in nft(node, "list", "set", "inet", "maglev", "anyone_is_a_client")

    assert not old_nft_lists_it()
    with lab.router.firewall("forward", "iifname br0 udp dport 81 counter") as looped:
        node.stop_agent()
        as_in_the_image(Node.start_agent, node)
        lab.wait_until(old_nft_lists_it, "the old sets are gone")
        lab.sync()
        assert_older_tools_list(node, *service.vips, *lab.client.addresses)
        assert_nothing_is_lost()

        node.stop_agent()
        as_in_the_image(start_released_agent, node)
        added = lab.add_service(lab.add_pods(1))
        wait_for_firewall(lab, added.pods[0])
        assert set(earlier) <= set(nft(node, "list", "ruleset").replace(",", " ").replace("{", " ").split())
        clients.assert_hear_the_vip(1)
        assert looped() == 0


@pytest.mark.parametrize("name", ['a";flush}', "e*", "a;}$b#\\"])
def test_a_links_name_is_never_read_as_nft_syntax(lab, name):
    node = lab.nodes[0]
    node.run("ip", "link", "add", name, "up", "type", "bridge")
    node.run("ip", "address", "add", "172.20.0.2/24", "dev", name)
    try:
        lab.wait_until(
            lambda: (
                f"link {name}: rename" in node.log_file.read_text() or f'"{name}"' in node.nft("list ruleset")
            ),
            "the link is listed, or refused by name",
        )
        wait_for_firewall(lab, lab.add_service([lab.add_pod(node)]).pods[0])
    finally:
        node.run("ip", "link", "delete", name)
