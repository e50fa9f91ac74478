"""Answers MaglevQueries. Each learns only of its own namespace, whatever it asks."""

import asyncio
import json
import time
from contextlib import aclosing
from typing import Annotated, Any

from pydantic import Field, TypeAdapter, ValidationError

from maglev.api import query as limits
from maglev.api.query import OpenPool, QuerySpec, QueryStatus
from maglev.base.problems import Refused
from maglev.protocol.inspection import FlowsQuestion, ServiceQuestion
from maglev_kube.api import Api, Selection
from maglev_kube.informer import Informer
from maglev_kube.resources import QUERIES, Object
from maglev_operator.nodes.agent_client import AgentClient, ReportError
from maglev_operator.nodes.keys import KeyKeeper
from maglev_operator.nodes.reports import CONCURRENT_REPORTS, Reports
from maglev_operator.publish.addressbook import AddressBook
from maglev_operator.runtime.workqueue import WorkQueue
from maglev_operator.settings import OperatorSettings
from maglev_operator.status.pools import MAX_COUNT
from maglev_operator.watch.cluster import WatchedCluster

# More than one namespace can occupy.
WORKERS = 2 * limits.MAX_QUERIES_AT_ONCE

_QUESTION: TypeAdapter[ServiceQuestion] = TypeAdapter(Annotated[ServiceQuestion, Field(discriminator="kind")])


class QueryAnswerer:
    def __init__(
        self,
        api: Api,
        settings: OperatorSettings,
        cluster: WatchedCluster,
        keys: KeyKeeper,
        reports: Reports,
        book: AddressBook,
    ) -> None:
        self._api = api
        self._cluster = cluster
        self._reports = reports
        self._allocator = book.allocator
        self._agents = AgentClient(keys, settings.agent_port, keeps_connections=False)
        self._queries = Informer(api, Selection(QUERIES), _without_answers)
        self._queue = WorkQueue("query", self._reconcile, workers=WORKERS)
        self._turns = asyncio.Semaphore(CONCURRENT_REPORTS)
        # The namespace of each query that is being answered.
        self._asking: list[str] = []
        self._first_seen: dict[str, float] = {}

    async def run(self) -> None:
        with self._queries.subscribed(lambda key, *_: self._queue.add(key)):
            async with aclosing(self._agents), asyncio.TaskGroup() as tasks:
                tasks.create_task(self._queries.run())
                await self._queue.run()

    async def _reconcile(self, key: str) -> None:
        if (query := self._queries.items.get(key)) is None:
            self._first_seen.pop(key, None)
            return
        metadata = query["metadata"]
        left = limits.QUERY_LIFE_SECONDS - (
            time.monotonic() - self._first_seen.setdefault(key, time.monotonic())
        )
        if left <= 0:
            await self._api.delete(QUERIES, metadata["namespace"], metadata["name"], metadata["uid"])
            return
        self._queue.add_after(key, left)
        if not query["answered"]:
            status = (await self._answer(metadata["namespace"], query["spec"])).model_dump(
                mode="json", exclude_none=True
            )
            if len(json.dumps(status)) > limits.MAX_ANSWER_BYTES:
                status = {"refusal": "the answer is too large: ask fewer nodes, with --node"}
            named = {name: metadata[name] for name in ("namespace", "name", "uid")}
            patch = {"metadata": named, "status": status | {"answered": True}}
            self._queries.note_write(await self._api.patch(QUERIES, patch, "status"))

    async def _answer(self, namespace: str, document: object) -> QueryStatus:
        try:
            spec = QuerySpec.parse(document)
            if spec.service is None:
                return QueryStatus(pools=self._pools_open_to(namespace))
            question = _QUESTION.validate_json(spec.question)
        except Refused as refusal:
            return QueryStatus(refusal=str(refusal))
        except ValidationError as error:
            return QueryStatus(refusal=f"that is no question about a service: {error.errors()[0]['msg']}")
        if (key := f"{namespace}/{spec.service}") not in self._cluster.maglev_services.items:
            return QueryStatus(
                refusal=f"there is no MaglevService {spec.service} in the namespace {namespace}"
            )
        if self._asking.count(namespace) >= limits.MAX_QUERIES_AT_ONCE:
            return QueryStatus(
                refusal=f"the namespace has {limits.MAX_QUERIES_AT_ONCE} queries under way: try again"
            )
        self._asking.append(namespace)
        try:
            return await self._ask_agents(_confined(question, key), spec.nodes)
        finally:
            self._asking.remove(namespace)

    async def _ask_agents(self, question: ServiceQuestion, nodes: tuple[str, ...] | None) -> QueryStatus:
        answers, failures, room = {}, {}, limits.MAX_FLOWS_IN_QUERY

        async def ask(name: str) -> None:
            nonlocal room
            try:
                if name not in self._reports.nodes:
                    raise ReportError("there is no agent on such a node")
                node = self._reports.nodes[name].node
                async with self._turns:
                    answer: dict[str, Any] = await self._agents.inspect(node, question)
            except ReportError as error:
                failures[name] = str(error)
                return
            if "flows" in answer:
                answer["flows"] = answer["flows"][:room]
                room -= len(answer["flows"])
            answers[name] = json.dumps(answer, separators=(",", ":"))

        await asyncio.gather(*map(ask, set(self._reports.nodes if nodes is None else nodes)))
        return QueryStatus(answers=answers, failures=failures)

    def _pools_open_to(self, namespace: str) -> tuple[OpenPool, ...]:
        labels = self._cluster.namespaces.items.get(namespace, {})
        return tuple(
            OpenPool(
                name=name,
                addresses=pool.addresses,
                auto_assign=pool.auto_assign,
                available=min(self._allocator.usage(pool)[1], MAX_COUNT),
                announced_by=tuple(sorted({each.type for each in pool.announcements})),
            )
            for name, pool in sorted(self._allocator.pools.items())
            if pool.namespace_selector.matches(labels)
        )


def _confined(question: ServiceQuestion, key: str) -> ServiceQuestion:
    limit = (
        {"limit": min(question.limit, limits.MAX_FLOWS_IN_QUERY)}
        if isinstance(question, FlowsQuestion)
        else {}
    )
    return question.model_copy(update={"service": key, **limit})


def _without_answers(query: Object) -> Object:
    metadata = {name: query["metadata"][name] for name in ("namespace", "name", "uid")}
    return {"metadata": metadata, "spec": query["spec"], "answered": query.get("status", {}).get("answered")}
