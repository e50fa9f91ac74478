"""Answers questions. The answers name clients, so they go only to a socket file, and to the operator."""

import asyncio
import contextlib
import json
import logging
import socket
from collections.abc import Callable

from pydantic import TypeAdapter, ValidationError

from maglev.base.wire import WireModel
from maglev.protocol.inspection import (
    CheckupQuestion,
    DisconnectQuestion,
    ExplainQuestion,
    FlowsQuestion,
    Question,
    TrafficQuestion,
)
from maglev_agent.desired.source import Source
from maglev_agent.inspection.checkup import examine
from maglev_agent.inspection.inspected import Inspected
from maglev_agent.inspection.service import ServiceView, UnanswerableError
from maglev_agent.report.node import Reporter
from maglev_agent.settings import AgentSettings

log = logging.getLogger(__name__)

_QUESTION: TypeAdapter[Question] = TypeAdapter(Question)


class Inspector:
    def __init__(
        self,
        settings: AgentSettings,
        source: Source,
        reporter: Callable[[], Reporter],
        inspected: Callable[[], Inspected | None],
    ) -> None:
        """`inspected` gives None until the programs are loaded."""
        self._settings = settings
        self._source = source
        self._reporter = reporter
        self._inspected = inspected

    async def run(self) -> None:
        path = self._settings.inspection_socket
        with socket.socket(socket.AF_UNIX) as listener:
            try:
                path.unlink(missing_ok=True)
                listener.bind(str(path))
                path.chmod(0o600)
            except OSError as error:
                log.warning("cannot listen on %s, so `maglev` cannot inspect this node: %s", path, error)
                return
            async with await asyncio.start_unix_server(self._converse, sock=listener) as server:
                await server.serve_forever()

    async def reply_to(self, question: bytes) -> bytes:
        try:
            answer = await self._answer(_QUESTION.validate_json(question))
            reply = f'{{"answer":{answer.model_dump_json()}}}'
        except ValidationError as error:
            fault = error.errors()[0]["msg"]
            reply = json.dumps({"error": f"this agent's release does not take that question: {fault}"})
        except UnanswerableError as error:
            reply = json.dumps({"error": str(error)})
        except Exception as error:
            log.exception("an inspection failed")
            reply = json.dumps({"error": f"the agent failed to answer ({error!r}); see its log"})
        return reply.encode()

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(ConnectionError, ValueError):
            writer.write(await self.reply_to(await reader.readline()))
            await writer.drain()

    async def _answer(self, question: Question) -> WireModel:
        match question:
            case CheckupQuestion():
                return await examine(
                    self._reporter(), self._source, self._inspected(), self._settings.agent_port
                )
            case TrafficQuestion():
                return await self._view_of(question.service).measure_traffic()
            case ExplainQuestion():
                return await self._view_of(question.service).explain(question)
            case FlowsQuestion():
                return await self._view_of(question.service).list_flows(question)
            case DisconnectQuestion():
                return await self._view_of(question.service).disconnect(question)

    def _view_of(self, service: str) -> ServiceView:
        if (node := self._inspected()) is None:
            raise UnanswerableError("the data plane is not loaded; `maglev doctor` says why")
        return ServiceView(self._settings.node_name, node, service)
