"""One node answers ARP and NDP for each address. The router has the addresses on its link."""

import json
import socket
import time
from contextlib import ExitStack, suppress

import pytest
from scapy.layers.inet6 import ICMPv6ND_NA, ICMPv6ND_NS, ICMPv6NDOptSrcLLAddr, IPv6
from scapy.layers.l2 import ARP, Ether

from maglev.protocol.roster import Withdrawal
from maglev_agent.announce.conflicts import ROUND_PAUSE_SECONDS
from maglev_operator.status.conditions import find
from tests.lab.harness.client import Client
from tests.lab.harness.herd import Herd
from tests.lab.harness.node import AGENT_PORT
from tests.lab.harness.router import VIP_RANGES

ROUTER_MAC = "02:00:00:00:00:01"


class Link:
    def __init__(self, lab):
        self.lab = lab
        self.nodes = {node.run("cat", "/sys/class/net/eth0/address").strip(): node for node in lab.nodes}
        lab.router.ip(*(f"route delete {prefix}" for prefix in VIP_RANGES))
        lab.router.ip(*(f"route add {prefix} dev br0" for prefix in VIP_RANGES))
        # Only an announcement can then correct the router's cache.
        for family in ("ipv4", "ipv6"):
            lab.router.sysctl({f"net.{family}.neigh.br0.delay_first_probe_time": 600})

    def cached(self, vip):
        entries = json.loads(self.lab.router.run("ip", "--json", "neighbour", "show", vip))
        return self.nodes.get(entries[0].get("lladdr")) if entries else None

    def answering(self, vip):
        """Asks in the name of another host, so that the router's cache learns nothing."""
        asker = "02:00:00:00:00:99"
        if ":" in vip:
            question = IPv6(src="fe80::99", dst="ff02::1") / ICMPv6ND_NS(tgt=vip)
            question /= ICMPv6NDOptSrcLLAddr(lladdr=asker)
        else:
            question = ARP(hwsrc=asker, psrc="172.18.0.99", pdst=vip)
        found = set()
        with self.lab.router.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire, suppress(TimeoutError):
            wire.bind(("br0", 0x86DD if ":" in vip else 0x0806))
            wire.send(bytes(Ether(src=ROUTER_MAC, dst="ff:ff:ff:ff:ff:ff") / question))
            deadline = time.monotonic() + 0.1
            while (left := deadline - time.monotonic()) > 0:
                wire.settimeout(left)
                if (data := wire.recv(128))[:6].hex(":") == ROUTER_MAC and len(data) in (42, 86):
                    frame = Ether(data)
                    is_arp = ARP in frame and (frame[ARP].psrc, frame[ARP].pdst) == (vip, "172.18.0.99")
                    if is_arp or (ICMPv6ND_NA in frame and frame[IPv6].dst == "fe80::99"):
                        found.add(self.nodes[frame.src])
        return found

    def wait_for_owner(self, vip, *among):
        def owner():
            found = self.answering(vip)
            return len(found) == 1 and found <= set(among) and found.pop()

        return self.lab.wait_until(owner, f"just one of {among} answers for {vip}")


@pytest.fixture
def link(new_lab):
    lab = new_lab()
    lab.announce({"type": "L2"})
    return Link(lab.start())


def test_an_owner_is_cut_off_replaced_and_comes_back_with_the_operator_down(link):
    lab = link.lab
    service = lab.add_service(lab.add_pods(3))
    for vip in service.vips:
        owner = link.wait_for_owner(vip, *lab.nodes)
        others = [node for node in lab.nodes if node is not owner]
        assert len(lab.client.spread(vip, 60)) == 3
        assert link.cached(vip) is owner

        with Herd(lab, [vip], 100) as herd:
            lab.sync()
            lab.operator.running = False
            owner.set_link(up=False)
            cut_at = time.monotonic()
            lab.wait_until(lambda: link.cached(vip) in others, "the cache is corrected")  # noqa: B023
            print(f"{vip} moved after {time.monotonic() - cut_at:.2f} s")
            assert herd.broken() == []
            assert link.wait_for_owner(vip, *others) is link.cached(vip)

            owner.set_link(up=True)
            for each in service.vips:
                wait_until_all_agree(link, each, [owner] if each == vip else lab.nodes)
            assert herd.broken() == []
        lab.operator.running = True


def wait_until_all_agree(link, vip, among):
    def agree():
        found = link.answering(vip)
        return len(found) == 1 and found <= set(among) and link.cached(vip) in (*found, None)

    link.lab.wait_until(agree, f"one node answers for {vip}, and the router knows which")


def test_owners_spread_outlast_their_agents_and_follow_the_roster(link):
    lab = link.lab
    pods = lab.add_pods(3)
    services = [lab.add_service(pods, sync=False, tableSize=251) for _ in range(6)]
    lab.sync()
    lab.wait_until(lambda: lab.metric("maglev_agent_layer2_addresses") == 12, "each address has one owner")
    assert all(node.metric("maglev_agent_layer2_addresses") for node in lab.nodes)
    service, vip = services[0], services[0].vip6
    owner = link.wait_for_owner(vip, *lab.nodes)
    others = [node for node in lab.nodes if node is not owner]
    assert "ff02::1:ff00:1\n" in owner.run("ip", "maddress", "show", "dev", "eth0")

    logged = len(owner.log_file.read_text())
    owner.stop_agent()
    assert link.wait_for_owner(vip, owner)
    lab.start()
    lab.wait_until(lambda: "ff02::1:ff00:1\n" in owner.run("ip", "maddress"), "the agent announces")
    assert "answers for" not in owner.log_file.read_text()[logged:]

    lab.client.get(vip)
    owner.withdrawal = Withdrawal.CORDONED
    wait_until_all_agree(link, vip, others)
    owner.withdrawal = None
    wait_until_all_agree(link, vip, [owner])
    # The operator calls a node impaired whose reports it cannot get.
    unheard = f"ip daddr {owner.addresses[0]} tcp dport {AGENT_PORT} reject with tcp reset"
    with lab.router.firewall(
        "output", f"{unheard}; ip6 daddr {owner.addresses[1]} tcp dport {AGENT_PORT} drop"
    ):
        wait_until_all_agree(link, vip, others)
    wait_until_all_agree(link, vip, [owner])

    service.spec["externalTrafficPolicy"] = "Local"
    service.pods[:] = [pod for pod in pods if pod.node is others[0]]
    wait_until_all_agree(link, vip, others[:1])

    service.pods.clear()
    lab.wait_until(lambda: not link.answering(vip), "an address with no pod is given up")
    lab.announce({"type": "L2", "interfaces": ["eth1"]})
    lab.wait_until(lambda: lab.metric("maglev_agent_layer2_addresses") == 0, "nobody answers on eth0")


def test_a_node_whose_address_is_on_a_bridge_answers(new_lab):
    lab = new_lab(nodes=1)
    lab.nodes[0].move_uplink_to_bridge()
    lab.announce({"type": "L2", "interfaces": ["uplink"]})
    Link(lab.start())
    service = lab.add_service(lab.add_pods(1))

    lab.wait_until(lambda: lab.metric("maglev_agent_layer2_addresses") == 2, "the node answers")
    assert {lab.client.get(vip).pod for vip in service.vips} == {service.pods[0].name}


def announced(lab, service, reason):
    found = find(lab.operator.status(service.key).conditions, "Announced")
    return found and found.reason == reason and found.message


def test_an_address_that_a_host_has_is_left_to_it_until_it_lets_go(link, family):
    lab = link.lab
    host = Client("bystander", lab.router, routed=False)
    lab.cleanup.callback(host.close)
    mac = host.run("cat", "/sys/class/net/eth0/address").strip()
    vip = ("203.0.113.1", "2001:db8:f::1")[family]
    host.ip(f"address add {vip} dev eth0 {'nodad' * family}")

    def is_the_hosts():
        with pytest.raises(ConnectionRefusedError):
            lab.client.connect(vip)
        return mac in lab.router.run("ip", "neighbour", "show", vip)

    assert is_the_hosts()
    service = lab.add_service(lab.add_pods(3))
    message = lab.wait_until(lambda: announced(lab, service, "AddressConflict"), "status tells of it")
    assert vip in message and mac in message
    assert is_the_hosts()
    link.wait_for_owner(service.vips[1 - family], *lab.nodes)

    [asker] = [node for node in lab.nodes if vip in lab.report(node).withheld]
    asker.withdrawal = Withdrawal.EXCLUDED
    lab.wait_until(
        lambda: any(lab.report(n).withheld.get(vip) for n in lab.nodes if n is not asker), "the next asks"
    )
    assert is_the_hosts()

    host.ip(f"address delete {vip} dev eth0")
    lab.wait_until(lambda: link.cached(vip), "a node has announced it")
    assert lab.client.get(vip).pod
    lab.wait_until(lambda: announced(lab, service, "Announced"), "status is clear")


def test_an_address_that_a_node_still_answers_for_is_no_conflict(link, family):
    """As MetalLB's speaker does during a move."""
    lab, vip = link.lab, ("203.0.113.1", "2001:db8:f::1")[family]
    for node in lab.nodes:
        node.ip(f"address add {vip} dev eth0 {'nodad' * family}")
    service = lab.add_service(lab.add_pods(3))

    message = lab.wait_until(lambda: announced(lab, service, "Announced"), "it is announced")
    assert "outside its subnets" in message
    lab.wait_until(lambda: lab.metric("maglev_agent_layer2_addresses") == 2, "both addresses have an owner")
    assert "is not announced" not in lab.logs()


def test_the_check_of_addresses_can_be_turned_off(link):
    lab = link.lab
    lab.router.ip("address add 203.0.113.1 dev br0")
    service = lab.add_service(lab.add_pods(1))
    lab.wait_until(lambda: announced(lab, service, "AddressConflict"), "the router answers for it")
    lab.announce({"type": "L2", "checkAddresses": False})
    lab.wait_until(lambda: announced(lab, service, "Announced"), "it is announced all the same")


def test_a_node_that_no_tunnel_reaches_answers_for_nothing(new_lab):
    lab = new_lab(operator_settings={"unreachable_after_seconds": 1})
    lab.announce({"type": "L2"})
    link = Link(lab.start())
    vip = lab.add_service(lab.add_pods(3)).vip
    cut_off = link.wait_for_owner(vip, *lab.nodes)

    with cut_off.firewall("output", "meta l4proto gre drop; udp dport 4754 drop"), ExitStack() as stack:
        for other in set(lab.nodes) - {cut_off}:
            stack.enter_context(
                other.firewall("output", f"ip daddr {cut_off.addresses[0]} meta l4proto != tcp drop")
            )
        lab.wait_until(lambda: lab.operator.roster[cut_off.name].isolated, "the operator finds it isolated")
        link.wait_for_owner(vip, *set(lab.nodes) - {cut_off})
    link.wait_for_owner(vip, cut_off)


def test_an_owner_that_was_cut_off_does_not_take_a_hosts_silence_for_its_leaving(link):
    lab, vip = link.lab, "203.0.113.1"
    lab.router.ip(f"address add {vip} dev br0")
    lab.add_service(lab.add_pods(3))
    [owner] = lab.wait_until(
        lambda: [it for it in lab.nodes if lab.report(it).withheld.get(vip)], "it is found"
    )
    time.sleep(3 * ROUND_PAUSE_SECONDS)

    owner.set_link(up=False)
    time.sleep(8 * ROUND_PAUSE_SECONDS)
    owner.set_link(up=True)
    lab.sync()
    assert lab.report(owner).withheld.get(vip) == ROUTER_MAC
