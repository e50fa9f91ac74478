"""The kinds of traffic. Each probe holds or fails, and knows nothing of who serves it."""

import errno
import hashlib
import socket
import struct
import time
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import ClassVar

from scapy.layers.inet import IP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment, fragment6

from tests.lab.harness.awkward import forget
from tests.lab.harness.client import Connection, UdpFlow, dial
from tests.lab.harness.forged import send_raw
from tests.lab.harness.namespace import Namespace
from tests.lab.harness.servers import Answer, noise

PORT = 80
# Time for a second SYN.
TIMEOUT_SECONDS = 2.0
TRANSFER_BYTES = 300_000
FRAGMENT_BYTES = 1200
BATCH_COUNT = 8
IP_MTU_DISCOVER, IP_PMTUDISC_OMIT, UDP_SEGMENT = 10, 5, 103
PATH_MTU = {socket.AF_INET: (socket.IPPROTO_IP, 14), socket.AF_INET6: (socket.IPPROTO_IPV6, 24)}


@dataclass(frozen=True)
class Target:
    """One address of the Service, as its client sees it."""

    client: Namespace
    source: str
    vip: str
    # Those that may answer, and whether all flows of one client go to one of them.
    pods: frozenset[str]
    sticky: bool
    # Those on the node that a route leads to.
    near: frozenset[str]
    # What is asked of every probe besides.
    must_spread: bool = False
    must_show_client: bool = False

    @property
    def udp_header_bytes(self) -> int:
        return 48 if ":" in self.vip else 28

    def connect(self, source_port: int = 0) -> Connection:
        return Connection(dial(self.client, self.vip, PORT, socket.SOCK_STREAM, source_port, TIMEOUT_SECONDS))

    def udp(self) -> UdpFlow:
        return UdpFlow(dial(self.client, self.vip, PORT, socket.SOCK_DGRAM, 0, TIMEOUT_SECONDS))


class Failed(Exception):
    pass


def expect(condition: object, otherwise: str) -> None:
    if not condition:
        raise Failed(otherwise)


@dataclass(frozen=True)
class Probe:
    protocol: ClassVar[str] = "TCP"

    def failure(self, target: Target) -> str | None:
        try:
            self.check(target)
        except (OSError, Failed) as error:
            return str(error)
        return None

    def check(self, target: Target) -> None:
        self.try_each_pod(target)

    def try_each_pod(self, target: Target) -> list[Answer]:
        """A client cannot choose its pod, so it opens flows until each has had one. All must succeed."""
        answers = list(self.attempt(target))
        while len(answers) < (6 if target.sticky else 20 * len(target.pods)) and (
            len(answers) < 6 or {answer.pod for answer in answers} < target.pods
        ):
            answers += self.attempt(target)
        for answer in answers if target.must_show_client else ():
            expect(answer.client == target.source, f"{answer.pod} sees {answer.client}, not the client")
        unused = target.pods - {answer.pod for answer in answers}
        expect(not (unused and target.must_spread), f"no flow reaches {', '.join(sorted(unused))}")
        return answers

    def attempt(self, target: Target) -> Iterable[Answer]:
        """Uses one new flow, or a few."""
        with target.connect() if self.protocol == "TCP" else target.udp() as flow:
            return [flow.ask()]


# What the Service's fields mean.


@dataclass(frozen=True)
class Request(Probe):
    protocol: str = "TCP"


@dataclass(frozen=True)
class EveryPod(Request):
    def check(self, target: Target) -> None:
        self.try_each_pod(replace(target, must_spread=True))


@dataclass(frozen=True)
class OnePod(Request):
    def check(self, target: Target) -> None:
        expect(len({answer.pod for answer in self.try_each_pod(target)}) == 1, "several pods answer")


@dataclass(frozen=True)
class NearPod(Request):
    def check(self, target: Target) -> None:
        answered = {answer.pod for answer in self.try_each_pod(target)}
        expect(answered <= (target.near or target.pods), "a pod on another node answers")


@dataclass(frozen=True)
class ShutOut(Request):
    def check(self, target: Target) -> None:
        with suppress(OSError):
            self.attempt(target)
            raise Failed("the client is served")


@dataclass(frozen=True)
class Refused(Request):
    def check(self, target: Target) -> None:
        with suppress(ConnectionRefusedError):
            self.attempt(target)
            raise Failed("the client is served")


# TCP


@dataclass(frozen=True)
class Transfer(Probe):
    def attempt(self, target: Target) -> Iterable[Answer]:
        payload = noise(TRANSFER_BYTES)
        with target.connect() as connection:
            digest = connection.ask("/upload", payload).body
            expect(digest == hashlib.sha256(payload).digest(), "the upload is garbled")
            return _intact([connection.ask(f"/download/{TRANSFER_BYTES}")], payload)


@dataclass(frozen=True)
class HalfClosed(Probe):
    def attempt(self, target: Target) -> Iterable[Answer]:
        with target.connect() as connection:
            connection.send(f"/download/{TRANSFER_BYTES}")
            connection.socket.shutdown(socket.SHUT_WR)
            return _intact([connection.receive()], noise(TRANSFER_BYTES))


@dataclass(frozen=True)
class Silent(Probe):
    """Nothing follows the handshake for a while."""

    seconds: int

    def attempt(self, target: Target) -> Iterable[Answer]:
        with ExitStack() as stack:
            connections = [stack.enter_context(target.connect()) for _ in range(20 * len(target.pods) or 1)]
            time.sleep(self.seconds)
            return [connection.ask() for connection in connections]


@dataclass(frozen=True)
class ReusedPort(Probe):
    ENDINGS: ClassVar = ("FIN", "RST", "no word")

    after: str

    def attempt(self, target: Target) -> Iterable[Answer]:
        with target.connect() as first:
            first.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            first.ask()
            if self.after == "FIN":
                first.socket.shutdown(socket.SHUT_WR)
                expect(first.socket.recv(1) == b"", "the pod does not close")
            elif self.after == "RST":
                first.abort()
            else:
                forget(first.socket)
        with target.connect(first.source_port) as second:
            return [second.ask()]


# UDP. Sizes are those of whole IP packets, and the pod's echo is a little longer.


@dataclass(frozen=True)
class Sized(Probe):
    """With DF, which IPv6 always has, "too big" is an answer if the second try gets through."""

    protocol: ClassVar = "UDP"

    size: int

    def attempt(self, target: Target) -> Iterable[Answer]:
        with target.udp() as flow:
            try:
                return self.exchange(flow, target.udp_header_bytes)
            except OSError as error:
                if error.errno != errno.EMSGSIZE:
                    raise
                return self.exchange(flow, target.udp_header_bytes)

    def exchange(self, flow: UdpFlow, header_bytes: int) -> list[Answer]:
        raise NotImplementedError


@dataclass(frozen=True)
class Datagram(Sized):
    df: bool = True

    def exchange(self, flow: UdpFlow, header_bytes: int) -> list[Answer]:
        payload = noise(self.size - header_bytes)
        if not self.df:
            flow.socket.setsockopt(socket.IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_OMIT)
        return _intact([flow.ask(payload)], payload)


@dataclass(frozen=True)
class Batch(Sized):
    """One packet that stands for several datagrams, as QUIC stacks send it and GRO makes it."""

    def exchange(self, flow: UdpFlow, header_bytes: int) -> list[Answer]:
        path_mtu = flow.socket.getsockopt(*PATH_MTU[flow.socket.family])
        payload = noise(min(self.size, path_mtu) - header_bytes)
        segment = (socket.IPPROTO_UDP, UDP_SEGMENT, struct.pack("H", len(payload)))
        flow.socket.sendmsg([payload * BATCH_COUNT], [segment])
        return _intact([Answer.decode(flow.socket.recv(65536)) for _ in range(BATCH_COUNT)], payload)[:1]


@dataclass(frozen=True)
class Fragments(Probe):
    """One datagram, whose pieces leave in this order."""

    protocol: ClassVar = "UDP"

    order: tuple[int, ...]

    @property
    def is_in_order(self) -> bool:
        return list(self.order) == sorted(self.order)

    def attempt(self, target: Target) -> Iterable[Answer]:
        payload = noise(FRAGMENT_BYTES * len(self.order) - 100)
        with target.udp() as flow:
            datagram, ends = UDP(sport=flow.source_port, dport=PORT) / payload, {"src": target.source}
            if ":" in target.vip:
                whole = IPv6(**ends, dst=target.vip) / IPv6ExtHdrFragment(id=flow.source_port) / datagram
                pieces = fragment6(whole, FRAGMENT_BYTES + 48)
            else:
                pieces = fragment(IP(**ends, dst=target.vip, id=flow.source_port) / datagram, FRAGMENT_BYTES)
            send_raw(target.client, target.vip, [bytes(pieces[index]) for index in self.order])
            return _intact([Answer.decode(flow.socket.recv(65536))], payload)


def _intact(answers: list[Answer], payload: bytes) -> list[Answer]:
    expect(all(answer.body == payload for answer in answers), "the answer is garbled")
    return answers
