"""Carries claims between agents, as signed HTTP."""

import asyncio
import io

import aiohttp
from aiohttp import web

from maglev.base.addresses import is_ipv6
from maglev.protocol.auth import CLOCK_HEADER, AuthError
from maglev_agent.dataplane.nodes import Peer
from maglev_agent.desired.latest import Latest
from maglev_agent.handoff.claims import CLAIMS_PATH, Message, Receipt
from maglev_agent.handoff.receiver import ClaimReceiver, NoSessionError
from maglev_agent.handoff.sender import DeliveryError
from maglev_kube.listening import mark_authenticated

_TIMEOUT = aiohttp.ClientTimeout(total=20, sock_connect=1)
_AT_ONCE = 32


class ClaimTransport:
    def __init__(self, port: int, latest: Latest, receiver: ClaimReceiver) -> None:
        self._port = port
        self._latest = latest
        self._receiver = receiver
        self._client = aiohttp.ClientSession(timeout=_TIMEOUT)
        self._turns = asyncio.Semaphore(_AT_ONCE)
        self.refused = 0

    async def aclose(self) -> None:
        await self._client.close()

    async def post(self, peer: Peer, message: Message) -> Receipt:
        host = f"[{peer.address}]" if is_ipv6(peer.address) else peer.address
        try:
            async with self._turns:
                sealed = self._latest.authenticator.seal(CLAIMS_PATH, peer.name, message.pack())
                async with self._client.post(
                    f"http://{host}:{self._port}{CLAIMS_PATH}", data=io.BytesIO(sealed)
                ) as response:
                    body = await response.read()
            if not response.ok:
                self._latest.authenticator.note_clock(response.headers.get(CLOCK_HEADER, ""))
                raise DeliveryError(f"{response.status}: {body[:200].decode(errors='replace')}")
            return Receipt.unpack(self._latest.authenticator.open_reply(sealed, body))
        except (aiohttp.ClientError, TimeoutError, AuthError) as error:
            raise DeliveryError(str(error) or repr(error)) from error

    async def answer(self, request: web.Request) -> web.Response:
        sealed = await request.read()
        try:
            receipt = self._receiver.receive(
                Message.unpack(self._latest.authenticator.open(CLAIMS_PATH, sealed))
            )
        except AuthError as error:
            self.refused += 1
            raise web.HTTPUnauthorized(text=str(error), headers=error.headers) from None
        except NoSessionError as error:
            raise web.HTTPConflict(text=str(error)) from None
        except ValueError as error:
            raise web.HTTPBadRequest(text=str(error)) from None
        mark_authenticated(request)
        return web.Response(body=self._latest.authenticator.seal_reply(sealed, receipt.pack()))
