"""What a node learns by connecting to a pod itself."""

import asyncio
import socket
import time

from maglev.protocol.report import HandshakeFault
from maglev_agent.health import handshakes


def test_an_agent_that_was_busy_does_not_call_a_pod_silent(monkeypatch):
    monkeypatch.setattr(handshakes, "CONNECT_SECONDS", 0.02)

    async def while_busy(address):
        asyncio.get_running_loop().call_soon(time.sleep, 0.05)
        return await handshakes.find_cause(*address)

    with socket.create_server(("127.0.0.1", 0)) as pod:
        address = pod.getsockname()
        assert asyncio.run(while_busy(address)) is HandshakeFault.LOST
    assert asyncio.run(handshakes.find_cause(*address)) is HandshakeFault.REFUSED
