import asyncio
from contextlib import aclosing
from types import SimpleNamespace

from aiohttp import web

from maglev.protocol.auth import Authenticator, AuthError
from maglev.protocol.inspection import INSPECT_PATH, TrafficQuestion
from maglev.protocol.keys import ClusterKeys
from maglev.protocol.roster import RosterNode
from maglev_operator.nodes.agent_client import AgentClient

KEYS = ClusterKeys(b"a key that guards nothing, for a test")
ADDRESSES = ("127.0.0.1", "127.0.0.2")


def test_an_agent_whose_answer_is_lost_at_one_address_is_sent_no_replay_at_the_next():
    agent = Authenticator(KEYS, "node")

    async def answer(request):
        message = await request.read()
        try:
            agent.open(INSPECT_PATH, message)
        except AuthError as error:
            return web.Response(status=403, text=str(error))
        if request.url.host == ADDRESSES[0]:
            request.transport.abort()
        return web.Response(body=agent.seal_reply(message, b'{"answer": {"heard": true}}'))

    async def ask():
        app = web.Application()
        app.router.add_post(INSPECT_PATH, answer)
        runner, port = web.AppRunner(app), 0
        await runner.setup()
        try:
            for address in ADDRESSES:
                await web.TCPSite(runner, address, port).start()
                port = runner.addresses[0][1]
            keys = SimpleNamespace(authenticator=Authenticator(KEYS, "operator"))
            async with aclosing(AgentClient(keys, port)) as client:
                node = RosterNode(name="node", addresses=ADDRESSES)
                return await client.inspect(node, TrafficQuestion(service="default/web"))
        finally:
            await runner.cleanup()

    assert asyncio.run(ask()) == {"heard": True}
