"""Requests that are not valid HTTP, for the tests of every listener."""

CHUNKED = b"POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n"
MALFORMED_REQUESTS = {
    "chunk size": CHUNKED + b"zz\r\n",
    "chunk too long": CHUNKED + b"1\r\nabc\r\n",
    "length": b"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: -1\r\n\r\n",
    "header too long": b"GET / HTTP/1.1\r\nHost: " + 10_000 * b"a" + b"\r\n\r\n",
    "host": b"GET http://[/ HTTP/1.1\r\nHost: a\r\n\r\n",
    "port": b"GET http://a:port/ HTTP/1.1\r\nHost: a\r\n\r\n",
    "TLS": b"\x16\x03\x01\x02\x00\x01\x00\x01\xfc\x03\x03\r\n\r\n",
}


def exchange(connection, request):
    """Returns all that the server sends before it closes the connection."""
    with connection, connection.makefile("rb") as response:
        connection.sendall(request)
        return response.read()


def send_malformed_requests(connect):
    """Returns their number."""
    for request in MALFORMED_REQUESTS.values():
        assert exchange(connect(), request).split()[1] == b"400"
    return len(MALFORMED_REQUESTS)
