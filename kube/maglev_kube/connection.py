"""Authenticated asyncio connections to the API server, which notice a dead peer."""

import math
import socket
import ssl
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote, urlsplit

import aiohttp
from aiohttp_socks import ProxyConnector
from kubernetes.client.configuration import Configuration

from maglev_kube.proxy import SOCKS_SCHEMES, endpoint_of

# A black-holed API server is noticed after 10 + 3 * 5 seconds, even on a quiet watch.
KEEPALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 3}
# Getting credentials is too slow to do for every request.
_SHORTEST_LIFE_SECONDS = 1


class NoCredentialsError(Exception):
    """Neither a kubeconfig nor a service account says where the cluster is, and who we are."""


@dataclass(frozen=True, slots=True)
class Credentials:
    # The header's value.
    authorization: str = field(default="", repr=False)
    # A client certificate and its key, in PEM.
    certificate: str = field(default="", repr=False)
    # As time.time() counts.
    expiry: float = math.inf


class Access:
    """Where the API server is, and who we are to it."""

    def __init__(
        self,
        configuration: Configuration,
        get_credentials: Callable[[], Credentials],
        namespace: str,
        impersonation: Sequence[tuple[str, str]] = (),
        proxy_url: str | None = None,
    ) -> None:
        self.server: str = configuration.host
        # For a command that names none.
        self.namespace = namespace
        self.proxy_url = proxy_url
        self._configuration = configuration
        self._impersonation = impersonation
        self._get_credentials = get_credentials
        self._credentials = get_credentials()
        self._renewed_at = time.monotonic()
        self._tls = _tls(configuration, self._credentials.certificate)

    def tls(self) -> ssl.SSLContext:
        """A renewed certificate comes in a new context, for which aiohttp opens new connections."""
        self._renew_if_expired()
        return self._tls

    async def authenticate(
        self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        self._renew_if_expired()
        if self._credentials.authorization:
            request.headers["Authorization"] = self._credentials.authorization
        request.headers.extend(self._impersonation)
        return await send(request)

    def _renew_if_expired(self) -> None:
        old = self._credentials
        if time.time() >= old.expiry and time.monotonic() - self._renewed_at >= _SHORTEST_LIFE_SECONDS:
            new = self._get_credentials()
            if new.certificate != old.certificate:
                self._tls = _tls(self._configuration, new.certificate)
            self._credentials, self._renewed_at = new, time.monotonic()


def open_session(
    access: Access, *middlewares: aiohttp.ClientMiddlewareType, proxy: str | None = None
) -> aiohttp.ClientSession:
    options: dict[str, Any] = {"ssl": access.tls(), "limit": 0}
    connector: aiohttp.TCPConnector
    if proxy and (url := urlsplit(proxy)).scheme in SOCKS_SCHEMES:
        user, password = (each and unquote(each) for each in (url.username, url.password))
        # The proxy looks up the server's name, which may be known only there.
        connector = ProxyConnector(*endpoint_of(url), username=user, password=password, rdns=True, **options)
        proxy = None
    else:
        connector = aiohttp.TCPConnector(socket_factory=_keepalive_socket, **options)
    return aiohttp.ClientSession(
        connector=connector,
        headers={"User-Agent": "maglev"},
        middlewares=(access.authenticate, *middlewares),
        proxy=proxy,
    )


class _NamedContext(ssl.SSLContext):
    """Applies a kubeconfig's tls-server-name. aiohttp has an option for that, which aiohttp-socks ignores."""

    server_name: str | None = None

    def wrap_bio(self, *arguments: Any, **options: Any) -> ssl.SSLObject:
        if self.server_name:
            options["server_hostname"] = self.server_name
        return super().wrap_bio(*arguments, **options)


def _tls(configuration: Configuration, certificate: str) -> ssl.SSLContext:
    context = _NamedContext(ssl.PROTOCOL_TLS_CLIENT)
    context.server_name = configuration.tls_server_name
    # As for kubectl, the authority need not be a root.
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    if not configuration.verify_ssl:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    try:
        if configuration.ssl_ca_cert:
            context.load_verify_locations(configuration.ssl_ca_cert)
        else:
            context.load_default_certs()
        if certificate:
            # OpenSSL takes it only from a file.
            with tempfile.NamedTemporaryFile("w") as file:
                print(certificate, file=file, flush=True)
                context.load_cert_chain(file.name)
        elif configuration.cert_file:
            context.load_cert_chain(configuration.cert_file, configuration.key_file)
    except ssl.SSLError as error:
        raise NoCredentialsError(f"a certificate or key for the cluster cannot be read: {error}") from error
    return context


def _keepalive_socket(address: aiohttp.AddrInfoType) -> socket.socket:
    family, kind, protocol, _, _ = address
    sock = socket.socket(family, kind, protocol)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in KEEPALIVE.items():
        if hasattr(socket, option):
            sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
    return sock
