"""Credentials from the `kubernetes` client, on asyncio connections that notice a dead peer."""

import functools
import os
import socket
import ssl
import time
from typing import Any

import aiohttp
from kubernetes import config
from kubernetes.client.configuration import Configuration

# A black-holed API server is noticed after 10 + 3 * 5 seconds, even on a quiet watch.
KEEPALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 3}


class NoCredentialsError(Exception):
    """Neither a kubeconfig nor a service account says where the cluster is."""


def load_configuration(context: str | None = None) -> Configuration:
    """The pod's service account, unless KUBECONFIG or a context is given or there is no pod."""
    configuration = Configuration()
    loader: Any = config  # These functions have no annotations.
    try:
        if _uses_service_account(context):
            loader.load_incluster_config(configuration)
        else:
            loader.load_kube_config(os.environ.get("KUBECONFIG"), context, configuration)
    except loader.ConfigException as error:
        raise NoCredentialsError(f"cannot find the cluster: {error}") from error
    return configuration


def proxy_url_of(context: str | None) -> str | None:
    """The kubeconfig's own. The client's older versions drop it, and its newer mix in the environment."""
    if _uses_service_account(context):
        return None
    loader: Any = config.kube_config
    merged = loader.KubeConfigMerger(
        os.environ.get("KUBECONFIG") or loader.KUBE_CONFIG_DEFAULT_LOCATION
    ).config
    chosen = merged["contexts"].get_with_name(context or merged["current-context"])["context"]
    url: str | None = merged["clusters"].get_with_name(chosen["cluster"])["cluster"].safe_get("proxy-url")
    return url


def _uses_service_account(context: str | None) -> bool:
    return "KUBERNETES_SERVICE_HOST" in os.environ and not (context or os.environ.get("KUBECONFIG"))


def open_session(
    configuration: Configuration,
    *middlewares: aiohttp.ClientMiddlewareType,
    proxy: str | None = None,
    response_class: type[aiohttp.ClientResponse] = aiohttp.ClientResponse,
) -> aiohttp.ClientSession:
    @functools.lru_cache(maxsize=1)
    def credentials(_second: int) -> dict[str, Any]:
        """The client rereads a token before it expires. That is too slow to ask for at every request."""
        return dict(configuration.auth_settings())

    async def authenticate(
        request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        for setting in credentials(int(time.monotonic())).values():
            if setting["value"]:
                request.headers[setting["key"]] = setting["value"]
        request.server_hostname = configuration.tls_server_name
        return await send(request)

    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(ssl=_tls(configuration), limit=0, socket_factory=_keepalive_socket),
        headers={"User-Agent": "maglev"},
        middlewares=(authenticate, *middlewares),
        proxy=proxy,
        response_class=response_class,
    )


def _tls(configuration: Configuration) -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=configuration.ssl_ca_cert)
    # Python 3.13 turned this on, and older clusters' authorities do not pass it.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if not configuration.verify_ssl:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    if configuration.cert_file:
        context.load_cert_chain(configuration.cert_file, configuration.key_file)
    return context


def _keepalive_socket(address: aiohttp.AddrInfoType) -> socket.socket:
    family, kind, protocol, _, _ = address
    sock = socket.socket(family, kind, protocol)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in KEEPALIVE.items():
        if hasattr(socket, option):
            sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
    return sock
