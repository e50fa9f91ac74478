"""Builds a case's network from the lab's hosts. Pairs are (IPv4, IPv6)."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from ipaddress import ip_interface
from pathlib import Path
from typing import NamedTuple

from tests.comparison.case import VPN_MTU, WIRE_MTU, Case
from tests.comparison.probes import Target
from tests.lab.harness.cni.network import CLUSTER_RANGES, pod_ranges
from tests.lab.harness.namespace import Namespace
from tests.lab.harness.node import Node
from tests.lab.harness.pod import Pod
from tests.lab.harness.router import Router
from tests.lab.harness.waiting import Background, wait_until

Pair = tuple[str, str]
VPN_PORT = 51820
GATEWAY, CLIENT = 254, 100


class Subnet(NamedTuple):
    prefixes: Pair

    def host(self, number: int) -> Pair:
        return (f"{self.prefixes[0]}{number}", f"{self.prefixes[1]}{number}")

    def join(self, host: Namespace, device: str, number: int) -> Pair:
        ipv4, ipv6 = self.host(number)
        host.ip(
            f"link set {device} up",
            f"address add {ipv4}/{16 if self is SHARED else 24} dev {device}",
            f"address add {ipv6}/64 dev {device} nodad",
        )
        return ipv4, ipv6


# More addresses of the link that the lab's router has for the nodes.
SHARED = Subnet(("172.18.2.", "fd00:18::2:"))
BACK = Subnet(("172.21.0.", "fd00:21::"))
FRONT = Subnet(("172.23.0.", "fd00:23::"))
ROUTED_VIPS = Subnet(("203.0.113.", "2001:db8:f::"))


class Network:
    def __init__(self, case: Case, directory: Path, stack: ExitStack) -> None:
        self.case, self._stack = case, stack
        self._device_mtu = WIRE_MTU if case.black_hole else case.pod_mtu
        is_eth0_between = case.between in ("link", "routed")
        self.router = stack.enter_context(closing(Router(self._device_mtu if is_eth0_between else WIRE_MTU)))
        self.nodes = [
            stack.enter_context(
                closing(Node(f"node-{n}", n, self.router, directory, routed=case.between == "routed"))
            )
            for n in range(1, case.nodes + 1)
        ]
        # Each veth between a host and the router: the host, its end, and the router's end.
        self._cables = [(node, "eth0", node.port.name) for node in self.nodes]
        # The nodes that clients can reach, and at which addresses.
        self._entries = {node: node.addresses for node in self.nodes}
        self._link, self._subnet = ("front", FRONT) if case.has_cards else ("br0", SHARED)
        self.vips = (self._subnet if case.vip_by == "layer 2" else ROUTED_VIPS).host(200 + case.vip_number)

        if case.towards == "bridge":
            for node in self.nodes:
                node.move_uplink_to_bridge()
        if case.has_cards:
            self._add_front_cards()
        self._obstruct(self._join_nodes())
        self.client = stack.enter_context(closing(Namespace("client")))
        self.client_addresses = self._plug_client()
        self._configure_hosts()
        background = stack.enter_context(closing(Background(self.router)))
        self.pods = [self._add_pod(number, node, background) for number, node in enumerate(case.pod_nodes)]

    def target(self, vip: str) -> Target:
        pods = frozenset(pod.name for pod in self.pods)
        near = frozenset(pod.name for pod in self.pods if pod.node is self.nodes[0])
        is_sticky = self.case.affinity == "ClientIP"
        return Target(self.client, self.client_addresses[":" in vip], vip, pods, is_sticky, near)

    def lead_to_vips(self, *, announced: bool) -> None:
        """kube-proxy announces nothing, so on layer 2 a route stands in for an owner's answers."""
        entries = [
            addresses
            for node, addresses in self._entries.items()
            if self.case.external_policy == "Cluster" or any(pod.node is node for pod in self.pods)
        ] or list(self._entries.values())
        is_layer2 = self.case.vip_by == "layer 2"
        neighbour = self.client if is_layer2 and self.case.client != "behind router" else self.router
        for family, vip in enumerate(self.vips):
            chosen = entries if self.case.vip_by == "ECMP" else entries[:1]
            paths = " ".join(f"nexthop via {addresses[family]}" for addresses in chosen)
            neighbour.ip(f"route delete {vip}" if announced and is_layer2 else f"route replace {vip} {paths}")

    def forget_traffic(self) -> None:
        """So that the second run gains nothing from the path MTUs and connections of the first."""
        for host in {self.client, self.router, *self.nodes, *(pod.host for pod in self.pods)}:
            host.run("sh", "-c", "ip -4 route flush cache && ip -6 route flush cache && conntrack --flush")

    def _add_switch(self, name: str, mtu: int) -> None:
        self.router.ip(f"link add {name} mtu {mtu} up type bridge mcast_snooping 0")

    def _add_card(self, host: Namespace, device: str, switch: str, mtu: int = WIRE_MTU) -> str:
        port = f"{switch}-{host.name}"
        self.router.ip(
            f"link add {port} mtu {mtu} up master {switch} type veth peer name {device} mtu {mtu} "
            f"netns {host.pid}"
        )
        self._cables.append((host, device, port))
        return port

    def _add_front_cards(self) -> None:
        self._add_switch("front", WIRE_MTU)
        FRONT.join(self.router, "front", GATEWAY)
        self._entries = {}
        for node in self.nodes[: -1 if self.case.towards == "some cards" else None]:
            self._add_card(node, "eth2", "front")
            self._entries[node] = FRONT.join(node, "eth2", node.number)

    def _join_nodes(self) -> list[str]:
        """Gives the nodes their addresses and pod routes. Returns the router's devices between them."""
        ports = [node.port.name for node in self.nodes]
        if self.case.between == "cards":
            self._add_switch("back", self._device_mtu)
            ports = [self._add_card(node, "eth1", "back", self._device_mtu) for node in self.nodes]
        elif self.case.between == "vpn":
            ports = [self._add_vpn(node) for node in self.nodes]
        for node in self.nodes:
            if device := {"cards": "eth1", "vpn": "vpn"}.get(self.case.between):
                node.addresses = BACK.join(node, device, node.number)
            node.internal_addresses = node.addresses[self.case.node_family == "IPv6" :]
        for node in self.nodes if self.case.between != "routed" else ():
            for prefix, address in zip(pod_ranges(node), node.addresses, strict=True):
                if self.case.between != "vpn":
                    self.router.ip(f"route delete {prefix}")
                for other in set(self.nodes) - {node}:
                    other.ip(f"route add {prefix} via {address}")
        return ports

    def _add_vpn(self, node: Node) -> str:
        """The router is the hub. Each pair of tun devices is carried in UDP over eth0."""
        hub, port = f"vpn-{node.name}", VPN_PORT + node.number
        ends = ((node, "vpn", node.port.gateways[0]), (self.router, hub, node.port.addresses[0]))
        for host, device, peer in ends:
            _carry(host, [device], "tun", f"UDP4-DATAGRAM:{peer}:{port},bind=:{port},rcvbuf={2**22}")
            host.ip(f"link set {device} mtu {min(self._device_mtu, VPN_MTU)} up")
        behind = (*BACK.host(node.number), *pod_ranges(node))
        self.router.ip(*(f"route replace {prefix} dev {hub}" for prefix in behind))
        return hub

    def _obstruct(self, ports: Sequence[str]) -> None:
        rules = []
        for family, header in enumerate(("ip", "ip6")):
            nodes = ", ".join(node.addresses[family] for node in self.nodes)
            cluster = f"{nodes}, {CLUSTER_RANGES[family]}"
            between = f"{header} saddr {{ {nodes} }} {header} daddr {{ {nodes} }}"
            rules += [f"{between} meta l4proto {protocol} drop" for protocol in self.case.filtered]
            if self.case.black_hole:
                within = f"{header} saddr {{ {cluster} }} {header} daddr {{ {cluster} }}"
                rules.append(f"{within} meta length > {self.case.mtu} drop")
        hook = f"type filter hook ingress devices = {{ {', '.join(ports)} }} priority filter"
        self.router.nft(f"table netdev switch {{ chain rules {{ {'; '.join([hook, *rules])}; }}; }}")

    def _plug_client(self) -> Pair:
        if self.case.client == "behind router":
            port = self.router.plug(self.client, routed=True, mtu=WIRE_MTU)
            self._cables.append((self.client, "eth0", port.name))
            addresses = port.addresses
        elif self.case.client == "on link":
            self._add_card(
                self.client, "eth0", self._link, WIRE_MTU if self.case.has_cards else self.router.mtu
            )
        for node in self.nodes if self.case.towards == "bridge" else ():
            # As a virtual machine has it: a tap on the bridge, and a program behind that.
            _carry(node, ["tap0", "guest"], "tap")
            node.ip(f"link set tap0 mtu {self.router.mtu} master uplink up")
        if self.case.client == "guest":
            self.nodes[0].ip(f"link set guest mtu {self.router.mtu} netns {self.client.pid} name eth0")
        if self.case.client != "behind router":
            addresses = self._subnet.join(self.client, "eth0", CLIENT)
            gateways = FRONT.host(GATEWAY) if self.case.has_cards else self.nodes[0].port.gateways
            self.client.ip(*(f"route add default via {gateway}" for gateway in gateways))
        return addresses

    def _configure_hosts(self) -> None:
        case = self.case
        # A bridge that calls netfilter drops what kube-proxy sends back out of the port that it came by.
        turns_back = case.between in ("link", "routed") and case.client != "guest"
        for host in (self.router, *(self.nodes if turns_back else ())):
            if host.run("sh", "-c", "ls /proc/sys/net/bridge", check=False):
                host.sysctl({f"net.bridge.bridge-nf-call-{name}tables": 0 for name in ("ip", "ip6")})
        if case.stateful_router:
            chain = "type filter hook forward priority filter; ct state invalid drop"
            self.router.nft(f"table inet firewall {{ chain forward {{ {chain}; }}; }}")
        for node in self.nodes:
            node.sysctl({"net.ipv4.conf.all.rp_filter": int(case.strict_rp_filter)})
            node.settings |= {"xdp_mode": "native"} if case.native_xdp else {}
        for host, device, port in self._cables:
            if case.black_hole or case.native_xdp or not case.offloads:
                host.run("ethtool", "--features", device, "tx", "off")
                # A veth takes XDP frames only with GRO on.
                self.router.run("ethtool", "--features", port, "tx", "off", *["gro", "on"] * case.native_xdp)

    def _add_pod(self, number: int, node: int, background: Background) -> Pod:
        options = {"port": self.case.target_port, "host_network": self.case.host_network}
        pod = Pod(f"pod-{number}", self.nodes[node], 2 + number, background, **options)
        self._stack.callback(pod.delete)
        for host, device in ((pod.node, pod.link), (pod.host, "eth0")) if pod.link else ():
            host.ip(f"link set {device} mtu {self.case.pod_mtu}")
        return pod


def subnet_of(address: str) -> str:
    return str(ip_interface(f"{address}/{64 if ':' in address else 24}").network)


def _carry(host: Namespace, devices: Sequence[str], kind: str, *far_end: str) -> None:
    ends = [f"TUN,tun-type={kind},tun-name={device},iff-no-pi" for device in devices]
    # With -s it goes on after a write to a device that is down.
    host.spawn("socat", "-s", "-lf/dev/null", *ends, *far_end)
    wait_until(host.path(f"/sys/class/net/{devices[-1]}").exists, f"{host} has {devices[-1]}")
