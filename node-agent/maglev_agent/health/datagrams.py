"""Signed datagrams between agents. They may be lost, and nothing depends on any one of them."""

import asyncio
import contextlib
import socket
from collections.abc import Callable, Mapping
from enum import IntEnum

from maglev.base.addresses import is_ipv6
from maglev.protocol.auth import AuthError
from maglev_agent.dataplane.nodes import Peer
from maglev_agent.desired.latest import Latest

_PURPOSE = "datagram"
# Begins the answer to a datagram that was dated wrongly. Any other begins with eight random bytes.
_CLOCK = b"my clock"
_RECEIVE_BUFFER_BYTES = 4 << 20
_SO_RCVBUFFORCE = 33
# Datagrams read in one go, so that a flood cannot keep the agent from its other work.
_BURST = 64


class Topic(IntEnum):
    SUSPECT = 1
    FRAGMENT = 2
    LINKS = 3
    CANARIES = 4


class Datagrams:
    def __init__(self, port: int, latest: Latest, handlers: Mapping[Topic, Callable[[bytes], None]]) -> None:
        self._port = port
        self._latest = latest
        self._handlers = {int(topic): handler for topic, handler in handlers.items()}
        self.refused = 0
        try:
            self._socket = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
            self._socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        except OSError:
            self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _RECEIVE_BUFFER_BYTES)
        self._socket.bind(("", port))
        asyncio.get_running_loop().add_reader(self._socket, self._receive)

    def send(self, peer: Peer, topic: Topic, body: bytes) -> bool:
        """Returns whether the kernel took it."""
        mapped = self._socket.family == socket.AF_INET6 and not is_ipv6(peer.address)
        message = self._latest.authenticator.seal(_PURPOSE, peer.name, bytes([topic]) + body)
        with contextlib.suppress(OSError):
            self._socket.sendto(message, (f"::ffff:{peer.address}" if mapped else peer.address, self._port))
            return True
        return False

    def _receive(self) -> None:
        for _ in range(_BURST):
            try:
                message, sender = self._socket.recvfrom(65535)
                if message.startswith(_CLOCK):
                    self._latest.authenticator.note_clock(
                        message.removeprefix(_CLOCK).decode(errors="replace")
                    )
                    continue
                body = self._latest.authenticator.open(_PURPOSE, message)
            except AuthError as error:
                self.refused += 1
                if error.clock:
                    with contextlib.suppress(OSError):
                        self._socket.sendto(_CLOCK + error.clock.encode(), sender)
            except OSError:
                return
            else:
                # A topic of a later release is ignored.
                if body and (handler := self._handlers.get(body[0])):
                    handler(body[1:])
