"""HTTP/3 servers for pods, of independent make. Each answers /name with its pod's name."""

import json
import os
import signal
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
from aioquic.quic.connection import QuicConnection
from aioquic.quic.events import ProtocolNegotiated, QuicEvent

from devtools import apt, cache, tools
from tests.lab.harness.lab import Lab
from tests.lab.harness.namespace import Namespace, family_of
from tests.lab.harness.pod import Pod

IDLE_SECONDS = 600
_QUIET = {"stderr": subprocess.DEVNULL, "start_new_session": True}
_NGINX_TEMPORARIES = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")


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
    with _serving(lab, pod, address, spawn_ngtcp2(pod.host, "server", *arguments, **_QUIET)):
        yield


@contextmanager
def nginx_server(lab: Lab, pod: Pod, address: str, *, retry: bool) -> Iterator[None]:
    """With quic_bpf, each id has 20 bytes, and begins with the cookie of its worker's socket."""
    (config := lab.directory / f"{pod.name}.nginx").write_text(f"""
        daemon off; user root; pid {config}.pid; worker_processes 2; quic_bpf on;
        events {{}}
        http {{
            {" ".join(f"{each}_temp_path {config}.temp;" for each in _NGINX_TEMPORARIES)}
            access_log off; keepalive_timeout {IDLE_SECONDS}s;
            server {{
                listen {_endpoint(address, pod.port)} quic reuseport; quic_retry {"on" if retry else "off"};
                ssl_certificate {_certificate(lab)}; ssl_certificate_key {_certificate(lab)};
                return 200 {pod.name};
            }}
        }}
    """)
    # Debian 13's is the first with HTTP/3. It runs on that release's C library.
    root = cache.entry(
        "nginx",
        "trixie",
        lambda root: apt.unpack_with_dependencies(root, ["nginx"], suite="trixie", architecture=""),
    )
    [loader] = root.glob("usr/lib/*-linux-gnu/ld-linux*")
    nginx = (loader, "--library-path", loader.parent, root / "usr/sbin/nginx", "-e", "stderr", "-c", config)
    with _serving(lab, pod, address, pod.host.spawn(*nginx, start_new_session=True)):
        yield


@contextmanager
def quic_go_server(lab: Lab, pod: Pod, address: str, *, retry: bool) -> Iterator[None]:
    """Caddy, which decides by its load whether to send Retry. Its ids have 4 bytes."""
    server = {
        "listen": [_endpoint(address, pod.port)],
        "protocols": ["h1", "h3"],
        "automatic_https": {"disable": True},
        "tls_connection_policies": [{"default_sni": "lab", "certificate_selection": {"any_tag": ["lab"]}}],
        "routes": [{"handle": [{"handler": "static_response", "body": pod.name}]}],
    }
    files = {"certificate": str(_certificate(lab)), "key": str(_certificate(lab)), "tags": ["lab"]}
    apps = {"http": {"servers": {"lab": server}}, "tls": {"certificates": {"load_files": [files]}}}
    (config := lab.directory / f"{pod.name}.json").write_text(
        json.dumps({"admin": {"disabled": True}, "apps": apps})
    )
    # Debian 12's is too old to answer a client at its new address.
    caddy = (tools.conda_environment("caddy") / "bin/caddy", "run", "--config", config)
    environment = {"PATH": os.environ["PATH"], "HOME": str(lab.directory)}
    with _serving(lab, pod, address, pod.host.spawn(*caddy, env=environment, **_QUIET)):
        yield


@contextmanager
def aioquic_server(lab: Lab, pod: Pod, address: str, *, retry: bool, prefix: bytes = b"") -> Iterator[None]:
    """With a `prefix`, a connection's first id has 20 bytes and begins with it."""

    class Application(QuicConnectionProtocol):
        http: H3Connection | None = None

        def __init__(self, quic: QuicConnection, **options: object) -> None:
            first_id = prefix + quic.host_cid[len(prefix) :]
            quic.host_cid = quic._host_cids[0].cid = quic._local_initial_source_connection_id = first_id
            super().__init__(quic, **options)

        def quic_event_received(self, event: QuicEvent) -> None:
            if isinstance(event, ProtocolNegotiated):
                self.http = H3Connection(self._quic)
            for request in self.http.handle_event(event) if self.http else ():
                if isinstance(request, HeadersReceived):
                    self.http.send_headers(request.stream_id, [(b":status", b"200")])
                    self.http.send_data(request.stream_id, pod.name.encode(), end_stream=True)

    configuration = QuicConfiguration(is_client=False, alpn_protocols=H3_ALPN, idle_timeout=IDLE_SECONDS)
    configuration.connection_id_length = 20 if prefix else 8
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


@contextmanager
def _serving(lab: Lab, pod: Pod, address: str, leader: "subprocess.Popen[bytes]") -> Iterator[None]:
    """For a process that leads a group of its own."""
    with leader:
        try:
            listener = _endpoint(address, pod.port) + " "
            lab.wait_until(lambda: listener in pod.host.run("ss", "-uln"), f"{pod} listens")
            yield
        finally:
            os.killpg(leader.pid, signal.SIGKILL)


def _endpoint(address: str, port: int) -> str:
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"


def _certificate(lab: Lab) -> Path:
    """With its key."""
    if not (path := lab.directory / "quic.pem").exists():
        making = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=lab"
        subprocess.run([*making.split(), "-keyout", path, "-out", path], check=True, capture_output=True)
    return path
