"""The HTTP server that all programs share, over real sockets on loopback."""

import asyncio
import gc
import http.client
import logging
import random
import socket
from contextlib import closing, suppress

import pytest
from aiohttp import web

from maglev_kube.endpoints import token_route
from maglev_kube.listening import listening
from tests.apiserver.harness.server import free_port
from tests.malformed_http import CHUNKED, MALFORMED_REQUESTS, exchange


class Server:
    def __init__(self, token_file):
        self.token_file = token_file
        self.port = free_port()
        self.malformed = []

    def run(self, client):
        """Serves until the function returns."""

        async def echo(request):
            return web.Response(body=await request.read())

        async def fail(_):
            raise ZeroDivisionError

        async def serve():
            routes = [web.post("/", echo), web.get("/bug", fail), token_route("/page", echo, self.token_file)]
            async with listening(self.port, routes, lambda: self.malformed.append(1), address="127.0.0.1"):
                result = await asyncio.to_thread(client)
            # A failed task is logged when it is collected.
            gc.collect()
            return result

        return asyncio.run(serve())

    def connect(self):
        return socket.create_connection(("127.0.0.1", self.port))

    def status(self, path, authorization=None):
        with closing(http.client.HTTPConnection("127.0.0.1", self.port)) as connection:
            connection.request("GET", path, headers={"Authorization": authorization} if authorization else {})
            return connection.getresponse().status


@pytest.fixture
def server(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    return Server(tmp_path / "token")


@pytest.mark.parametrize(
    ("stored", "given", "status"),
    [
        ("secret", "Bearer secret", 200),
        ("secret\r\n", "bearer  secret", 200),
        ("secret", None, 401),
        ("secret", "Bearer secre", 401),
        ("secret", "Bearer s\xe9cret", 401),
        ("secret", "Basic secret", 401),
        ("\n", "Bearer ", 401),
        (None, "Bearer ", 401),
        (None, None, 401),
    ],
)
def test_only_the_stored_token_opens_a_page(server, stored, given, status):
    if stored:
        server.token_file.write_text(stored)
    assert server.run(lambda: server.status("/page", given)) == status


def test_a_new_token_takes_effect_with_no_restart(server):
    def statuses(stored):
        server.token_file.write_text(stored)
        return [server.status("/page", f"Bearer {given}") for given in ("old", "new")]

    assert server.run(lambda: [statuses("old"), statuses("new")]) == [[200, 401], [401, 200]]


@pytest.mark.parametrize("fault", MALFORMED_REQUESTS)
def test_a_malformed_request_is_counted_once_and_not_logged(server, caplog, fault):
    response = server.run(lambda: exchange(server.connect(), MALFORMED_REQUESTS[fault]))

    assert (response.split()[1], len(server.malformed), caplog.text) == (b"400", 1, "")


def test_a_bad_chunk_that_comes_while_the_body_is_read_is_counted_too(server, caplog, monkeypatch):
    monkeypatch.setattr("maglev_kube.listening.UNAUTHENTICATED_SECONDS", 1)

    def send_in_two_parts():
        connection = server.connect()
        connection.sendall(CHUNKED.replace(b"Host", b"Expect: 100-continue\r\nHost"))
        assert b"100 Continue" in connection.recv(100)
        exchange(connection, b"zz\r\n")

    server.run(send_in_two_parts)
    assert (len(server.malformed), caplog.text) == (1, "")


def test_no_damage_to_a_request_gets_into_the_log(server, caplog):
    draw = random.Random(1)
    valid = [
        b"POST / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nTransfer-Encoding: chunked\r\n\r\n"
        b"1;a=b\r\na\r\n0\r\n\r\n",
        b"GET http://a:1/page?a=%20 HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer a\r\n\r\n",
        b"CONNECT a:1 HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: tcp\r\n\r\n"
        b"OPTIONS * HTTP/1.0\r\n\r\n",
    ]

    def send_damaged():
        for _ in range(800):
            request = bytearray(draw.choice(valid))
            for _ in range(draw.randint(1, 2)):
                at = draw.randrange(len(request))
                request[at : at + draw.randint(0, 2)] = [draw.choice(b"\0\r\n []:/@%;-9z\xff")]
            with server.connect() as connection, suppress(ConnectionError):
                connection.sendall(request)
                connection.shutdown(socket.SHUT_WR)
                connection.recv(1000)

    server.run(send_damaged)
    assert caplog.text == "" and len(server.malformed) > 200


def test_a_handlers_own_failure_is_still_logged(server, caplog):
    assert server.run(lambda: server.status("/bug")) == 500
    assert "ZeroDivisionError" in caplog.text and not server.malformed
