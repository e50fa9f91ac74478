"""Requests to the API server: JSON in and out, a timeout on each, and one kind of error."""

import asyncio
import json
import random
from collections import defaultdict
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass
from http import HTTPStatus
from typing import Self

import aiohttp
import aiohttp_socks

from maglev_kube.connection import Access, NoCredentialsError, open_session
from maglev_kube.kubeconfig import load_access
from maglev_kube.resources import PODS, Object, Resource

CONNECT_TIMEOUT_SECONDS = 5
REQUEST_TIMEOUT_SECONDS = 30
# How often a request is repeated at the server's own asking, as by kubectl.
MAX_RETRIES = 10
# A silent watch may have stalled, so it is opened anew. Bookmarks usually come every minute, but none
# does while the server's cache learns of no later version, so silence is no fault.
WATCH_SILENCE_SECONDS = 90
WATCH_SECONDS = (300, 600)
PAGE_SIZE = 500
EXEC_TIMEOUT_SECONDS = 90
# The API server accepts an exec once it has reached the kubelet, and would try a dead node for 30 s.
KUBELET_SECONDS = 3.5
# Each message of this protocol begins with its channel's number.
_EXEC_PROTOCOL = "v4.channel.k8s.io"
_STDOUT, _STDERR, _OUTCOME = 1, 2, 3


class ApiError(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        # The HTTP status; 0 if the server did not answer.
        self.status = status

    @property
    def is_rejection(self) -> bool:
        """Whether the server found fault with the object or forbids it: a quick retry will not help."""
        return self.status in (
            HTTPStatus.BAD_REQUEST,
            HTTPStatus.FORBIDDEN,
            HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
            HTTPStatus.UNPROCESSABLE_ENTITY,
        )


@dataclass(frozen=True, slots=True)
class Selection:
    """Which objects of a resource to list or watch. The server does the filtering."""

    resource: Resource
    namespace: str | None = None
    labels: str = ""
    fields: str = ""

    @property
    def query(self) -> dict[str, str]:
        selectors = {"labelSelector": self.labels, "fieldSelector": self.fields}
        return {name: value for name, value in selectors.items() if value}


class Api:
    """Use as `async with Api() as api`."""

    def __init__(self, access: Access | None = None, *, proxy: str | None = None) -> None:
        """Proxies are for the command. One that a cluster injects into every pod must not cut off a node."""
        self.access = access or load_access()
        self._server = self.access.server
        self._proxy = proxy

    async def __aenter__(self) -> Self:
        self._session = open_session(self.access, proxy=self._proxy)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._session.close()

    async def request(
        self,
        method: str,
        path: str,
        *,
        query: Mapping[str, str] | None = None,
        body: bytes | None = None,
        content_type: str = "application/json",
    ) -> bytes:
        timeout = aiohttp.ClientTimeout(total=REQUEST_TIMEOUT_SECONDS, sock_connect=CONNECT_TIMEOUT_SECONDS)
        retries = 0
        while True:
            with _as_api_error():
                async with self._session.request(
                    method,
                    self._server + path,
                    params=query,
                    data=body,
                    headers={"Content-Type": content_type},
                    timeout=timeout,
                    ssl=self.access.tls(),
                ) as response:
                    if (pause := _retry_after(response)) is None or retries == MAX_RETRIES:
                        await _raise_for_status(response)
                        return await response.read()
            retries += 1
            await asyncio.sleep(pause)

    async def get(self, resource: Resource, namespace: str | None, name: str) -> Object | None:
        try:
            return _decode(await self.request("GET", resource.path(namespace, name)))
        except ApiError as error:
            if error.status == HTTPStatus.NOT_FOUND:
                return None
            raise

    async def pages(self, selection: Selection) -> AsyncIterator[Object]:
        """One consistent list, a page at a time. A page may be empty and still not be the last."""
        query = {**selection.query, "limit": str(PAGE_SIZE)}
        while True:
            path = selection.resource.path(selection.namespace)
            page = _decode(await self.request("GET", path, query=query))
            page["items"] = page.get("items") or []
            yield page
            if not page["metadata"].get("continue"):
                return
            query["continue"] = page["metadata"]["continue"]

    async def list(self, selection: Selection) -> list[Object]:
        return [item async for page in self.pages(selection) for item in page["items"]]

    async def create(self, resource: Resource, obj: Object) -> Object:
        path = resource.path(obj["metadata"].get("namespace"))
        return _decode(await self.request("POST", path, body=_encode(resource, obj)))

    async def replace(self, resource: Resource, obj: Object, subresource: str = "") -> Object:
        """Fails with 409 unless `metadata.resourceVersion` is the current one."""
        path = resource.path(obj["metadata"].get("namespace"), obj["metadata"]["name"], subresource)
        return _decode(await self.request("PUT", path, body=_encode(resource, obj)))

    async def patch(self, resource: Resource, obj: Object, subresource: str = "") -> Object:
        """A JSON merge patch, named by its own metadata. A `uid` or `resourceVersion` there must match."""
        path = resource.path(obj["metadata"].get("namespace"), obj["metadata"]["name"], subresource)
        body = _encode(resource, obj)
        return _decode(
            await self.request("PATCH", path, body=body, content_type="application/merge-patch+json")
        )

    async def delete(
        self, resource: Resource, namespace: str | None, name: str, uid: str | None = None
    ) -> None:
        """Succeeds if the object is gone already. With `uid`, a namesake is left alone (409)."""
        options = {"propagationPolicy": "Background", "preconditions": {"uid": uid} if uid else {}}
        try:
            await self.request("DELETE", resource.path(namespace, name), body=json.dumps(options).encode())
        except ApiError as error:
            if error.status != HTTPStatus.NOT_FOUND:
                raise

    async def execute(self, namespace: str, pod: str, container: str, command: Sequence[str]) -> bytes:
        """Runs a command, with no shell, and returns its output. If it fails, the error is what it said."""
        query = [("container", container), ("stdout", "true"), ("stderr", "true")]
        query += [("command", word) for word in command]
        url = self._server + PODS.path(namespace, pod, "exec")
        channels: defaultdict[int, bytearray] = defaultdict(bytearray)
        with _as_api_error():
            tls = self.access.tls()
            try:
                async with asyncio.timeout(KUBELET_SECONDS):
                    stream = await self._session.ws_connect(
                        url, params=query, protocols=[_EXEC_PROTOCOL], ssl=tls
                    )
            except TimeoutError:
                raise ApiError(0, f"its kubelet does not answer within {KUBELET_SECONDS} s") from None
            except aiohttp.WSServerHandshakeError as error:
                raise ApiError(error.status, f"exec in {pod} was refused (HTTP {error.status})") from error
            async with stream, asyncio.timeout(EXEC_TIMEOUT_SECONDS):
                async for message in stream:
                    if message.type is aiohttp.WSMsgType.BINARY and message.data:
                        channels[message.data[0]] += message.data[1:]
        outcome = _decode(channels[_OUTCOME]) if channels[_OUTCOME] else {"message": "exec was cut off"}
        if outcome.get("status") != "Success":
            said = channels[_STDERR].decode(errors="replace").strip()[-500:]
            raise ApiError(0, said or outcome.get("message", ""))
        return bytes(channels[_STDOUT])

    @asynccontextmanager
    async def watch(self, selection: Selection, since: str) -> AsyncIterator[AsyncIterator[Object]]:
        """Entered once the server has accepted the watch. The events end when it closes or falls silent."""
        seconds = random.randint(*WATCH_SECONDS)
        query = {
            **selection.query,
            "watch": "true",
            "allowWatchBookmarks": "true",
            "resourceVersion": since,
            "timeoutSeconds": str(seconds),
        }
        timeout = aiohttp.ClientTimeout(
            total=seconds + REQUEST_TIMEOUT_SECONDS,
            connect=CONNECT_TIMEOUT_SECONDS,
            sock_read=WATCH_SILENCE_SECONDS,
        )
        url = self._server + selection.resource.path(selection.namespace)
        with _as_api_error():
            async with self._session.get(
                url, params=query, timeout=timeout, ssl=self.access.tls()
            ) as response:
                await _raise_for_status(response)
                yield _events(response)


async def _events(response: aiohttp.ClientResponse) -> AsyncIterator[Object]:
    # aiohttp's own line reader refuses lines as long as a large object's.
    pending = bytearray()
    while chunk := await _read_unless_silent(response):
        pending += chunk
        if b"\n" not in chunk:
            continue
        *lines, pending = pending.split(b"\n")
        for line in filter(None, lines):
            event = _decode(line)
            if event["type"] == "ERROR":
                raise ApiError(event["object"].get("code", 0), event["object"].get("message", ""))
            yield event


async def _read_unless_silent(response: aiohttp.ClientResponse) -> bytes:
    try:
        return await response.content.readany()
    except aiohttp.SocketTimeoutError:
        return b""


def _encode(resource: Resource, obj: Object) -> bytes:
    whole = {"apiVersion": resource.api_version, "kind": resource.kind, **obj}
    return json.dumps(whole, separators=(",", ":")).encode()


def _decode(data: bytes | bytearray) -> Object:
    try:
        obj: Object = json.loads(data)
    except ValueError as error:
        raise ApiError(0, f"the API server's answer is not JSON: {bytes(data[:80])!r}") from error
    return obj


def _retry_after(response: aiohttp.ClientResponse) -> int | None:
    """The seconds after which a server that is too busy wants the request again."""
    seconds = response.headers.get("Retry-After", "")
    is_busy = response.status == HTTPStatus.TOO_MANY_REQUESTS or response.status >= 500
    return int(seconds) if is_busy and seconds.isdecimal() else None


async def _raise_for_status(response: aiohttp.ClientResponse) -> None:
    if response.ok:
        return
    text = await response.text(errors="replace")
    try:
        message = json.loads(text)["message"]
    except (ValueError, KeyError, TypeError):
        message = text.strip()[:500] or response.reason
    raise ApiError(response.status, message)


@contextmanager
def _as_api_error() -> Iterator[None]:
    try:
        yield
    except aiohttp.ClientHttpProxyError as error:
        # The error's own text has the proxy's URL, with its password.
        raise ApiError(0, f"no way through the proxy: {error.status} {error.message}") from None
    except (aiohttp_socks.ProxyError, aiohttp_socks.ProxyTimeoutError, asyncio.IncompleteReadError) as error:
        raise ApiError(0, f"no way through the proxy: {error}") from error
    except (aiohttp.ClientProxyConnectionError, aiohttp_socks.ProxyConnectionError) as error:
        raise ApiError(0, f"no answer from the proxy: {error}") from error
    except NoCredentialsError as error:
        raise ApiError(0, str(error)) from error
    except (aiohttp.ClientError, OSError) as error:
        raise ApiError(0, f"no answer from the API server: {str(error) or 'timed out'}") from error
