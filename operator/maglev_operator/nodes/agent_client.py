"""Asks one agent for its report, or about a service."""

import errno
import json
import sys
from collections.abc import Callable
from functools import lru_cache
from http import HTTPStatus
from typing import Any, TypeVar

import aiohttp
from yarl import URL

from maglev.base.wire import WireModel
from maglev.protocol.auth import CLOCK_HEADER, AuthError
from maglev.protocol.inspection import INSPECT_PATH, ServiceQuestion
from maglev.protocol.report import NodeReport, ReportRequest, ServiceReport
from maglev.protocol.roster import RosterNode
from maglev_operator.nodes.keys import KeyKeeper

REPORT_PATH = "/v1/report"
TIMEOUT = aiohttp.ClientTimeout(total=10, sock_connect=2, sock_read=5)

T = TypeVar("T")


class ReportError(Exception):
    def __init__(self, message: str, *, host_answered: bool = True, is_stopped: bool = False) -> None:
        super().__init__(message)
        self.host_answered = host_answered
        # Whether the agent is known to follow no change just now.
        self.is_stopped = is_stopped


class AgentClient:
    def __init__(self, keys: KeyKeeper, port: int, *, keeps_connections: bool = True) -> None:
        """A new connection shows sooner than a kept one that a node has died."""
        self._keys = keys
        self._port = port
        seconds = 60 if keeps_connections else None
        connector = aiohttp.TCPConnector(
            limit=0, keepalive_timeout=seconds, force_close=not keeps_connections
        )
        self._session = aiohttp.ClientSession(connector=connector, timeout=TIMEOUT)

    async def aclose(self) -> None:
        await self._session.close()

    async def ask(self, node: RosterNode, request: ReportRequest) -> NodeReport:
        """Raises ReportError, whose text is fit for a status: it stays the same while the fault does."""
        report = await self._exchange(node, REPORT_PATH, request, _parse)
        if not report.cursor:
            # The agent is starting. What is pinned forwards as the last report said.
            raise ReportError(
                report.problems[0] if report.problems else "its agent is starting", is_stopped=True
            )
        return report

    async def inspect(self, node: RosterNode, question: ServiceQuestion) -> dict[str, Any]:
        """Raises ReportError."""
        reply = await self._exchange(node, INSPECT_PATH, question, json.loads)
        if "answer" not in reply:
            raise ReportError(reply.get("error", "its answer cannot be read"))
        return dict(reply["answer"])

    async def _exchange(
        self, node: RosterNode, path: str, request: WireModel, parse: Callable[[bytes], T]
    ) -> T:
        authenticator = self._keys.authenticator
        if authenticator is None:
            raise ReportError(self._keys.problem)
        body = request.model_dump_json().encode()
        message, reply = await self._post(node, path, lambda: authenticator.seal(path, node.name, body))
        try:
            return parse(authenticator.open_reply(message, reply))
        except (AuthError, ValueError, KeyError):
            raise ReportError(f"what answers on port {self._port} is not its agent") from None

    async def _post(self, node: RosterNode, path: str, seal: Callable[[], bytes]) -> tuple[bytes, bytes]:
        """Returns the message that was answered, and the answer."""
        failure = ReportError(
            f"no answer on TCP port {self._port}; check its link and firewall", host_answered=False
        )
        # The operator's pod may have only one of the node's families.
        for address in node.addresses:
            url = URL.build(scheme="http", host=address, port=self._port, path=path)
            # A slow agent may have had the last message, and would take it for a replay.
            message = seal()
            try:
                async with self._session.post(url, data=message, allow_redirects=False) as response:
                    body = await response.read()
            except (aiohttp.ClientError, TimeoutError) as error:
                refused = isinstance(error, OSError) and error.errno in (errno.ECONNREFUSED, errno.ECONNRESET)
                if refused or isinstance(error, aiohttp.ServerDisconnectedError):
                    failure = ReportError(
                        "its agent is not running; see the agent pod's events and log", is_stopped=True
                    )
                continue
            if response.status != HTTPStatus.OK:
                if self._keys.authenticator:
                    self._keys.authenticator.note_clock(response.headers.get(CLOCK_HEADER, ""))
                raise ReportError(f"its agent says: {body[:300].decode(errors='replace').strip()}")
            return message, body
        raise failure


def _parse(body: bytes) -> NodeReport:
    document = json.loads(body)
    services = {sys.intern(key): fields and _service(fields) for key, fields in document["services"].items()}
    return NodeReport.model_validate(document | {"services": {}}).model_copy(update={"services": services})


def _service(fields: dict[str, Any]) -> ServiceReport:
    """Most nodes hold no backend of a service and report alike: they share one object, parsed once."""
    if not fields.get("backends"):
        fields = {name: value for name, value in fields.items() if value != []}
        try:
            return _shared_service(tuple(fields.items()))
        except TypeError:
            pass  # A newer agent has added a list.
    return ServiceReport.model_validate(fields)


@lru_cache(maxsize=16_384)
def _shared_service(fields: tuple[tuple[str, Any], ...]) -> ServiceReport:
    return ServiceReport.model_validate(dict(fields))
