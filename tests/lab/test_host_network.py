"""Uplinks and next hops, as `HostNetwork` follows a real kernel."""

import asyncio
import json
from contextlib import ExitStack

import pytest

from maglev.base.addresses import AddressRange
from maglev_agent.host.client_links import Layer2Pools
from maglev_agent.host.network import HostNetwork
from tests.lab.harness.namespace import Namespace
from tests.lab.harness.router import FORWARDING, Router
from tests.lab.harness.waiting import Background, wait_until


class Scene:
    """`host` has a neighbour on its subnet, and a remote host behind the router."""

    def __init__(self, stack):
        self.stack = stack
        self.router = self.closing(Router(1500))
        self.host, self.neighbour, self.remote = (
            self.closing(Namespace(name)) for name in ("host", "near", "far")
        )
        self.host.sysctl(FORWARDING)
        self.own = self.router.plug(self.host, routed=False).addresses
        self.near = self.router.plug(self.neighbour, routed=False).addresses
        self.far = self.router.plug(self.remote, routed=True).addresses
        self.background = self.closing(Background(self.host))
        self.changes = 0

    def closing(self, made):
        self.stack.callback(made.close)
        return made

    def follow(self, interfaces=()):
        self.network = HostNetwork(interfaces)
        self.running = asyncio.run_coroutine_threadsafe(self.network.run(self._count), self.background.loop)
        self.want(*self.near, *self.far)
        self.until(lambda: len(self.network.next_hops) == 4)
        return self.network

    def want(self, *destinations):
        self.background.call(lambda: self.network.want(self.own, destinations))
        self.until(lambda: self.network.settled)

    def until(self, condition):
        wait_until(
            lambda: self.running.result() if self.running.done() else condition(), "the change is seen"
        )

    def add_second_link(self):
        self.router.ip(f"link add second up type veth peer name eth1 netns {self.host.pid}")
        self.router.ip("address add 172.20.0.1/24 dev second", "address add fd00:20::1/64 dev second nodad")
        self.host.ip(
            "link set eth1 up", "address add 172.20.0.2/24 dev eth1", "address add fd00:20::2/64 dev eth1"
        )

    def uplinks(self):
        return {uplink.name for uplink in self.network.uplinks if not uplink.incidental}

    def _count(self):
        self.changes += 1


@pytest.fixture
def scene():
    with ExitStack() as stack:
        yield Scene(stack)


def mac_of(host, device):
    return bytes.fromhex(host.path(f"/sys/class/net/{device}/address").read_text().strip().replace(":", ""))


def test_neighbours_and_gateways_are_resolved_with_no_traffic(scene, family):
    network = scene.follow()
    near, far = network.next_hops[scene.near[family]], network.next_hops[scene.far[family]]
    assert (near.destination_mac, near.on_link) == (mac_of(scene.neighbour, "eth0"), True)
    assert (far.destination_mac, far.on_link) == (mac_of(scene.router, "br0"), False)
    assert (far.source_mac, far.source_address, far.mtu) == (
        mac_of(scene.host, "eth0"),
        scene.own[family],
        1500,
    )
    assert [(uplink.name, uplink.kind) for uplink in network.uplinks] == [("eth0", "veth")]
    assert scene.background.call(network.problems) == []


def test_a_neighbours_new_mac_is_found_although_it_announces_nothing(scene, family):
    for ip in ("ipv4", "ipv6"):
        timers = {"base_reachable_time_ms": 200, "delay_first_probe_time": 0, "retrans_time_ms": 50}
        scene.host.sysctl({f"net.{ip}.neigh.eth0.{name}": value for name, value in timers.items()})
    network = scene.follow()
    scene.neighbour.ip("link set eth0 address 02:00:00:00:00:99")
    scene.until(lambda: network.next_hops[scene.near[family]].destination_mac.hex() == "020000000099")


def test_the_last_known_hop_is_kept_while_a_neighbour_is_silent(scene):
    network = scene.follow()
    known = dict(network.next_hops)
    scene.router.ip("link set to-near down")
    scene.host.ip("neigh flush dev eth0", "link set eth0 mtu 1400")
    scene.until(lambda: network.uplinks[0].mtu == 1400)
    assert {address: hop.destination_mac for address, hop in network.next_hops.items()} == {
        address: hop.destination_mac for address, hop in known.items()
    }


def test_a_permanent_neighbour_stays_permanent(scene):
    scene.host.ip(f"neigh add {scene.near[0]} dev eth0 lladdr 02:00:00:00:00:77 nud permanent")
    assert scene.follow().next_hops[scene.near[0]].destination_mac.hex() == "020000000077"
    assert json.loads(scene.host.run("ip", "-json", "neigh", "show", scene.near[0]))[0]["state"] == [
        "PERMANENT"
    ]


def test_a_new_route_brings_its_link_and_its_mtu_and_takes_them_away(scene, family):
    scene.add_second_link()
    network = scene.follow()
    assert scene.uplinks() == {"eth0"}
    far, gateway = scene.far[family], ("172.20.0.1", "fd00:20::1")[family]

    scene.host.ip(f"route add {far} via {gateway} mtu 1300")
    scene.until(lambda: far in network.next_hops and network.next_hops[far].mtu == 1300)
    assert network.next_hops[far].destination_mac == mac_of(scene.router, "second")
    assert scene.uplinks() == {"eth0", "eth1"}

    # The kernel drops this link's IPv4 routes with no event.
    scene.host.ip("link set eth1 down")
    scene.until(lambda: scene.uplinks() == {"eth0"} and network.next_hops[far].mtu == 1500)


def test_any_card_on_a_subnet_is_an_uplink_but_no_device_of_a_pod_network(scene):
    scene.add_second_link()
    scene.host.ip(
        "link add cni0 up type bridge",
        f"link add pod up master cni0 type veth peer name pod netns {scene.remote.pid}",
        "link add overlay up type vxlan id 1 dstport 8472",
        "link add gateway up type veth peer name gateway-peer",
        *(f"address add 10.244.{n}.1/24 dev {name}" for n, name in enumerate(("cni0", "overlay", "gateway"))),
    )
    network = scene.follow()
    assert [(each.name, each.incidental) for each in network.uplinks] == [("eth0", False), ("eth1", True)]

    scene.host.ip("address flush dev eth1")
    scene.until(lambda: [each.name for each in network.uplinks] == ["eth0"])


def test_every_link_of_a_multipath_route_is_an_uplink(scene):
    scene.add_second_link()
    scene.host.ip("route add 172.19.0.0/16 nexthop via 172.18.0.1 nexthop via inet6 fd00:20::1 dev eth1")
    network = scene.follow()
    assert scene.uplinks() == {"eth0", "eth1"}
    scene.want(*(f"172.19.9.{host}" for host in range(1, 41)))
    scene.until(lambda: len(network.next_hops) == 40)
    gateways = {hop.destination_mac for hop in network.next_hops.values()}
    assert gateways == {mac_of(scene.router, "br0"), mac_of(scene.router, "second")}


def test_an_unroutable_destination_has_no_hop(scene):
    network = scene.follow()
    scene.host.ip(f"route add blackhole {scene.far[0]}", f"route add unreachable {scene.far[1]}")
    scene.until(lambda: network.next_hops.keys() == set(scene.near))


def test_pods_coming_and_going_change_nothing_even_when_events_overflow(scene):
    network = scene.follow()
    changes = scene.changes
    scene.host.ip("link add pod up type veth peer name inside", "address add 10.244.0.1/32 dev pod")
    routes = [f"route add 10.244.{number // 250}.{number % 250 + 2} dev pod" for number in range(5000)]
    # While the loop is busy with this, it reads no event.
    scene.background.call(lambda: scene.host.ip(*routes, "link set eth0 mtu 1400"))
    scene.until(lambda: network.uplinks[0].mtu == 1400)
    assert (scene.uplinks(), scene.changes) == ({"eth0"}, changes + 1)


def test_named_interfaces_replace_the_search_and_a_missing_one_is_a_problem(scene):
    network = scene.follow(interfaces=("eth1",))
    assert scene.uplinks() == set()
    assert "no Ethernet interface named eth1" in scene.background.call(network.problems)[0]
    scene.add_second_link()
    scene.until(lambda: scene.uplinks() == {"eth1"})


@pytest.mark.parametrize("setting", ["net.ipv4.ip_forward", "net.ipv6.conf.all.forwarding"])
def test_forwarding_that_is_off_is_named(scene, setting):
    network = scene.follow()
    scene.host.sysctl({setting: 0})
    (problem,) = scene.background.call(network.problems)
    assert f"{setting}=1" in problem


def test_changes_of_every_other_kind_are_survived(scene):
    network = scene.follow()
    scene.host.run("ethtool", "--features", "eth0", "tx", "off")
    scene.host.ip(
        "link set eth0 alias uplink promisc on",
        "link add bridge up type bridge",
        "link add port up master bridge type veth peer name inside",
        "link add overlay up type vxlan id 7 dstport 4789",
        "link delete port",
        "address add 10.0.0.1 peer 10.0.0.2 dev bridge",
        "nexthop add id 1 via 172.18.0.1 dev eth0",
        "route add 172.19.0.0/16 nhid 1",
        "route add throw default table 7",
        "rule add fwmark 1 table 7",
        "rule add from 10.244.0.5 table 7",
        "neigh add proxy 172.18.9.9 dev eth0",
        "link set eth0 mtu 1400",
    )
    scene.until(lambda: [hop.mtu for hop in network.next_hops.values()] == [1400] * 4)


def test_only_a_default_route_that_the_node_would_use_makes_an_uplink(scene):
    scene.add_second_link()
    scene.host.ip(
        "link add pod up type veth peer name inside",
        "link set inside up",
        "address add 10.244.0.1/32 dev pod",
        "route add default dev pod table 2005",
        "rule add fwmark 0xa00/0xf00 table 2005",
        "route add default via 172.20.0.1 table 7",
    )
    network = scene.follow()
    assert (scene.uplinks(), network.reply_links) == ({"eth0"}, ())

    scene.host.ip("rule add from 10.244.0.9 table 7")
    scene.until(lambda: scene.uplinks() == {"eth0", "eth1"})
    scene.host.ip("rule delete from 10.244.0.9 table 7")
    scene.until(lambda: scene.uplinks() == {"eth0"})


@pytest.mark.parametrize(
    "pools",
    [
        Layer2Pools(ranges=frozenset([AddressRange.parse("fd00:20::50-fd00:20::60")])),
        Layer2Pools(ranges=frozenset([AddressRange.parse("172.20.0.0/16")])),
        Layer2Pools(interfaces=frozenset(["eth1"])),
    ],
    ids=["within", "around", "named"],
)
def test_a_layer2_pool_makes_an_uplink_that_stays_one_while_it_is_down(scene, pools):
    scene.add_second_link()
    network = scene.follow()
    scene.background.call(lambda: network.want_layer2(pools))
    scene.until(lambda: scene.uplinks() == {"eth0", "eth1"})

    scene.host.ip("link set eth1 down")
    scene.until(lambda: [link.down for link in network.client_links] == [False, True])
    assert network.client_links[1].subnets == ("172.20.0.0/24", "fd00:20::/64")

    scene.host.ip("link set eth1 up")
    scene.background.call(lambda: network.want_layer2(Layer2Pools()))
    scene.until(lambda: scene.uplinks() == {"eth0"})


def test_a_layer2_pools_link_that_the_named_interfaces_leave_out_is_named(scene):
    scene.add_second_link()
    network = scene.follow(interfaces=("eth0",))
    scene.background.call(lambda: network.want_layer2(Layer2Pools(interfaces=frozenset(["eth1"]))))
    scene.until(lambda: network.settled)
    (warning,) = scene.background.call(lambda: list(network.warnings([])))
    assert (scene.uplinks(), "eth1" in warning) == ({"eth0"}, True)


def test_a_vip_that_the_kernel_would_answer_arp_for_is_named(scene):
    network, vip = scene.follow(), "203.0.113.7"

    def warnings():
        return scene.background.call(lambda: list(network.warnings([vip])))

    assert warnings() == []
    scene.host.ip("link add kube-ipvs0 type bridge", f"address add {vip}/32 dev kube-ipvs0")
    scene.until(lambda: any("kube-ipvs0" in each and "strictARP" in each for each in warnings()))
    scene.host.sysctl({"net.ipv4.conf.all.arp_ignore": 1})
    assert warnings() == []
