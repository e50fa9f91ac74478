"""Two HTTP/3 servers for pods, of independent make and unmodified. Each answers /name with its pod's name."""

import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from aioquic.asyncio import QuicConnectionProtocol
from aioquic.asyncio.server import QuicServer
from aioquic.h3.connection import H3_ALPN, H3Connection
from aioquic.h3.events import HeadersReceived
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.events import ProtocolNegotiated, QuicEvent

from devtools import tools
from tests.lab.harness.lab import Lab
from tests.lab.harness.namespace import Namespace, family_of
from tests.lab.harness.pod import Pod

IDLE_SECONDS = 600


def spawn_ngtcp2(
    host: Namespace, side: str, *arguments: object, **options: object
) -> "subprocess.Popen[bytes]":
    return host.spawn(tools.server(f"ngtcp2-{side}") / f"gtls{side}", "--quiet", *arguments, **options)


@contextmanager
def ngtcp2_server(lab: Lab, pod: Pod, address: str, *, retry: bool) -> Iterator[None]:
    (files := lab.directory / pod.name).mkdir(exist_ok=True)
    (files / "name").write_text(pod.name)
    options = [f"--htdocs={files}", f"--timeout={IDLE_SECONDS}s", *["--validate-addr"] * retry]
    # It closes a connection whose new path takes nine times this to validate, as it may on a busy machine.
    options += ["--initial-rtt=2s", "--handshake-timeout=60s"]
    certificate = _certificate(lab)
    arguments = (*options, address, pod.port, certificate, certificate)
    with spawn_ngtcp2(pod.host, "server", *arguments, stderr=subprocess.DEVNULL) as process:
        try:
            lab.wait_until(lambda: f":{pod.port} " in pod.host.run("ss", "-uln"), f"{pod} listens")
            yield
        finally:
            process.kill()


@contextmanager
def aioquic_server(lab: Lab, pod: Pod, address: str, *, retry: bool) -> Iterator[None]:
    class Application(QuicConnectionProtocol):
        http: H3Connection | None = None

        def quic_event_received(self, event: QuicEvent) -> None:
            if isinstance(event, ProtocolNegotiated):
                self.http = H3Connection(self._quic)
            for request in self.http.handle_event(event) if self.http else ():
                if isinstance(request, HeadersReceived):
                    self.http.send_headers(request.stream_id, [(b":status", b"200")])
                    self.http.send_data(request.stream_id, pod.name.encode(), end_stream=True)

    configuration = QuicConfiguration(is_client=False, alpn_protocols=H3_ALPN, idle_timeout=IDLE_SECONDS)
    configuration.load_cert_chain(_certificate(lab), _certificate(lab))
    bound = pod.host.socket(family_of(address), socket.SOCK_DGRAM)
    bound.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**22)
    bound.bind((address, pod.port))
    serving = lab.background.loop.create_datagram_endpoint(
        lambda: QuicServer(configuration=configuration, create_protocol=Application, retry=retry), sock=bound
    )
    _, server = lab.background.run(serving)
    try:
        yield
    finally:
        lab.background.call(server.close)


SERVERS = {"aioquic": aioquic_server, "ngtcp2": ngtcp2_server}


def _certificate(lab: Lab) -> Path:
    """With its key."""
    if not (path := lab.directory / "quic.pem").exists():
        making = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=lab"
        subprocess.run([*making.split(), "-keyout", path, "-out", path], check=True, capture_output=True)
    return path
