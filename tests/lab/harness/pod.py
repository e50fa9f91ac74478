"""A pod: a namespace on a veth of its node, with a server that lives in the test's process."""

import socket
import struct
import uuid
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from tests.lab.harness.namespace import Namespace, family_of
from tests.lab.harness.node import Node
from tests.lab.harness.waiting import Background

TARGET_PORT = 8080
UDP_CHECKSUM_OFFSET = 6


class Wire(NamedTuple):
    # The node's end of the pod's veth.
    link: str
    addresses: tuple[str, str]


def route_to_pod(node: Node, pod: Namespace, number: int) -> Wire:
    """The lab's own pod network: a route to each pod's veth."""
    link, mtu = f"veth{number}", node.router.mtu
    addresses = pod_addresses(node, number)
    gateways = (f"10.244.{node.number}.1", "fe80::1")
    node.ip(
        f"link add {link} mtu {mtu} up type veth peer name eth0 mtu {mtu} netns {pod.pid}",
        f"address add {gateways[0]}/32 dev {link}",
        f"address add {gateways[1]}/64 dev {link} nodad",
        *(f"route add {address} dev {link}" for address in addresses),
    )
    configure_pod(pod, addresses, gateways)
    return Wire(link, addresses)


def pod_addresses(node: Node, number: int) -> tuple[str, str]:
    return (f"10.244.{node.number}.{number}", f"fd00:244:{node.number}::{number}")


def configure_pod(pod: Namespace, addresses: tuple[str, str], gateways: tuple[str, str]) -> None:
    pod.ip(
        "link set eth0 up",
        f"address add {addresses[0]}/32 dev eth0",
        f"address add {addresses[1]}/128 dev eth0 nodad",
        *(f"route add default via {gateway} dev eth0 onlink" for gateway in gateways),
    )


class Pod:
    """Set `ready`, `terminating` or `labels`, and the lab's operator follows."""

    def __init__(
        self,
        name: str,
        node: Node,
        number: int,
        background: Background,
        *,
        namespace: str = "default",
        port: int = TARGET_PORT,
        ready: bool = True,
        host_network: bool = False,
        connect: Callable[[Node, Namespace, int], Wire] = route_to_pod,
    ) -> None:
        self.name = name
        self.uid = str(uuid.uuid5(uuid.NAMESPACE_DNS, name))
        self.node = node
        self.namespace = namespace
        self.port = port
        self._ports = {port}
        self.ready = ready
        self.terminating = False
        self.gone = False
        self.labels: dict[str, str] = {}
        self.link: str | None = None
        if host_network:
            self.host: Namespace = node
            self.addresses = node.addresses
        else:
            self.host = node.new_host(name)
            self.link, self.addresses = connect(node, self.host, number)
        self.server = node.new_server(name, background)
        self.server.listen(self.host, self.addresses, port)

    def __repr__(self) -> str:
        return f"{self.name}@{self.node.name}"

    def delete(self) -> None:
        """The pod vanishes without a word to its clients."""
        if self.gone:
            return
        self.gone = True
        if self.link:
            self.node.ip(f"link delete {self.link}")
        self.server.close()
        if self.link:
            self.host.close()

    def move_to_port(self, port: int) -> None:
        """As an edit of `targetPort` does. The pod goes on listening on its earlier ports."""
        if port not in self._ports:
            self._ports.add(port)
            self.server.listen(self.host, self.addresses, port)
        self.port = port

    def send_from_served_port(self, body: bytes, to: tuple[str, int]) -> None:
        """One UDP datagram that answers nothing. The socket is raw because the server has the port."""
        with self.host.socket(family_of(to[0]), socket.SOCK_RAW, socket.IPPROTO_UDP) as raw:
            if raw.family == socket.AF_INET6:
                raw.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_CHECKSUM, UDP_CHECKSUM_OFFSET)
            raw.sendto(struct.pack("!4H", self.port, to[1], 8 + len(body), 0) + body, (to[0], 0))

    def as_object(self) -> dict[str, Any]:
        return {
            "metadata": {
                "namespace": self.namespace,
                "name": self.name,
                "uid": self.uid,
                "labels": self.labels,
            },
            "spec": {"nodeName": self.node.name, "hostNetwork": self.host is self.node},
            "status": {"phase": "Running", "podIPs": [{"ip": address} for address in self.addresses]},
        }

    def as_endpoint(self, address: str) -> dict[str, Any]:
        conditions = {
            "ready": self.ready and not self.terminating,
            "serving": self.ready,
            "terminating": self.terminating,
        }
        reference = {"kind": "Pod", "namespace": self.namespace, "name": self.name, "uid": self.uid}
        return {
            "addresses": [address],
            "conditions": conditions,
            "nodeName": self.node.name,
            "targetRef": reference,
        }


def names(pods: Iterable[Pod]) -> set[str]:
    return {pod.name for pod in pods}
