"""HTTP/3 connections from the lab's client, and a NAT in front of them that can forget its mappings."""

import asyncio
import itertools
import socket
import ssl
from collections.abc import Iterable
from contextlib import suppress
from typing import Self

from aioquic.asyncio import QuicConnectionProtocol
from aioquic.h3.connection import H3_ALPN, H3Connection
from aioquic.h3.events import DataReceived
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.events import QuicEvent

from tests.lab.harness.lab import Lab
from tests.lab.harness.namespace import family_of
from tests.lab.harness.quic_servers import IDLE_SECONDS

# Ports that the NAT gives out each time. It uses none twice.
NAT_PORTS = 2000
_FIRST_NAT_PORTS = itertools.cycle(range(2000, 62000, NAT_PORTS))


class Http3(QuicConnectionProtocol):
    def __init__(self, vip: str, version: int) -> None:
        configuration = QuicConfiguration(
            alpn_protocols=H3_ALPN,
            verify_mode=ssl.CERT_NONE,
            supported_versions=[version],
            idle_timeout=IDLE_SECONDS,
        )
        super().__init__(QuicConnection(configuration=configuration))
        self.vip = vip
        # The one that answered first.
        self.pod: str | None = None
        self._http = H3Connection(self._quic)
        self._answers: dict[int, asyncio.Future[str]] = {}

    def __repr__(self) -> str:
        return (
            f"<QUIC {self.server_id.hex()} to {self.pod} at {self.vip}: {self._quic._close_event or 'open'}>"
        )

    @property
    def server_id(self) -> bytes:
        return self._quic._peer_cid.cid

    async def ask(self, seconds: float) -> str | None:
        if self._quic._close_event:
            return None
        stream = self._quic.get_next_available_stream_id()
        answer = self._answers[stream] = asyncio.get_running_loop().create_future()
        request = {b":method": b"GET", b":scheme": b"https", b":authority": b"lab", b":path": b"/name"}
        self._http.send_headers(stream, list(request.items()), end_stream=True)
        self.transmit()
        with suppress(TimeoutError):
            return await asyncio.wait_for(answer, seconds)
        return None

    def quic_event_received(self, event: QuicEvent) -> None:
        for each in self._http.handle_event(event):
            if isinstance(each, DataReceived) and each.data and not self._answers[each.stream_id].done():
                self._answers[each.stream_id].set_result(each.data.decode())

    def end(self) -> None:
        self.close()
        self._transport.close()
        if self._timer:
            self._timer.cancel()


class QuicHerd:
    def __init__(self, lab: Lab) -> None:
        self.held: list[Http3] = []
        self._lab = lab

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._lab.background.call(lambda: [each.end() for each in self.held])

    def grow(self, vip: str, count: int, versions: Iterable[int]) -> list[Http3]:
        async def open_all() -> list[Http3]:
            at_once = asyncio.Semaphore(10)
            chosen = itertools.islice(itertools.cycle(versions), count)
            return await asyncio.gather(*(self._open(vip, version, at_once) for version in chosen))

        self.held += (opened := self._lab.background.run(open_all()))
        return opened

    def broken(self, seconds: float = 30) -> list[Http3]:
        """Uses every connection, and returns those that their pod does not answer."""

        async def ask_twice(each: Http3) -> str | None:
            # ngtcp2 takes two round trips to validate a new path, and closes if the second fails.
            return await each.ask(seconds) and await each.ask(seconds)

        async def ask_all() -> list[str | None]:
            asking = []
            for each in self.held:
                asking.append(asyncio.create_task(ask_twice(each)))
                # All at once, they would keep this loop from answering the servers in time.
                await asyncio.wait(asking[-10:][:1], timeout=0.02)
            answers = await asyncio.gather(*asking)
            # The servers' last challenges are answered before the NAT forgets again.
            await asyncio.sleep(0.2)
            return answers

        answers = self._lab.background.run(ask_all())
        return [each for each, answer in zip(self.held, answers, strict=True) if answer != each.pod]

    async def _open(self, vip: str, version: int, at_once: asyncio.Semaphore) -> Http3:
        async with at_once, asyncio.timeout(60):
            unbound = self._lab.client.socket(family_of(vip), socket.SOCK_DGRAM)
            loop = asyncio.get_running_loop()
            _, connection = await loop.create_datagram_endpoint(lambda: Http3(vip, version), sock=unbound)
            connection.connect((vip, 80, 0, 0) if ":" in vip else (vip, 80))
            connection.transmit()
            await connection.wait_connected()
            connection.pod = await connection.ask(60)
            return connection


class Nat:
    """The kernel's, in the client's namespace. It has two addresses of each family."""

    def __init__(self, lab: Lab) -> None:
        self._client = client = lab.client
        others = tuple(address.removesuffix("2") + "3" for address in client.addresses)
        self._addresses = (client.addresses, others)
        client.ip(
            f"address replace {others[0]}/24 dev eth0",
            f"address replace {others[1]}/64 dev eth0 nodad preferred_lft 0",
        )
        self.rebind()
        # A mapping that expired by itself could get the port of another connection's flow.
        client.sysctl(
            {f"net.netfilter.nf_conntrack_udp_timeout{kind}": IDLE_SECONDS for kind in ("", "_stream")}
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._client.nft("delete table inet nat")

    def rebind(self, address: int = 0) -> None:
        """Gives every flow a new port, at the first or the second address."""
        four, six = self._addresses[address]
        ports = f"{(first := next(_FIRST_NAT_PORTS))}-{first + NAT_PORTS - 1}"
        self._client.nft(f"""
            table inet nat {{ chain out {{ type nat hook postrouting priority srcnat; }}; }}
            flush chain inet nat out
            add rule inet nat out ip saddr {self._client.addresses[0]} udp dport 80 snat ip to {four}:{ports}
            add rule inet nat out udp dport 80 snat ip6 to [{six}]:{ports}
        """)
        self._client.run("conntrack", "--flush")
