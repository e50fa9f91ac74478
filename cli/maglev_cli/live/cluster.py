"""The cluster through the API server, with the user's own credentials."""

import asyncio
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from http import HTTPStatus
from typing import Generic, TypeVar

from pydantic import ValidationError

from maglev.api.backendset import BackendSet
from maglev.api.options import Forwarding
from maglev.api.query import QuerySpec
from maglev.base.problems import Refused
from maglev.base.wire import WireModel
from maglev.protocol.inspection import ServiceQuestion
from maglev_cli.live.queries import UnansweredError, ask_operator
from maglev_cli.live.unclaimed import find_unclaimed
from maglev_cli.output import CommandError, complain
from maglev_kube import resources
from maglev_kube.api import Api, ApiError, Selection
from maglev_kube.resources import Object

AGENTS_AT_ONCE = 32
ASK = ("python3", "-m", "maglev_agent.inspection.ask")

A = TypeVar("A", bound=WireModel)


class AgentsUnavailableError(CommandError):
    """No agent can be asked."""


@dataclass
class Answers(Generic[A]):
    by_node: dict[str, A] = field(default_factory=dict)
    # Why each of the other nodes gave none.
    failures: dict[str, str] = field(default_factory=dict)

    def add(self, node: str, result: A | str) -> None:
        if isinstance(result, str):
            self.failures[node] = result
        else:
            self.by_node[node] = result

    def warn_of_failures(self) -> None:
        messages = [f"no answer from {node}: {reason}" for node, reason in self.failures.items()]
        if messages and not self.by_node:
            raise AgentsUnavailableError(*messages)
        for message in messages:
            complain("warning", message)


@dataclass
class LiveCluster:
    api: Api
    namespace: str
    system_namespace: str

    def beside(self, service: Object) -> "LiveCluster":
        return replace(self, namespace=service["metadata"]["namespace"])

    async def service(self, name: str) -> Object:
        found = await self.api.get(resources.MAGLEV_SERVICES, self.namespace, name) if name else None
        if found is None:
            message = f"there is no MaglevService {name!r} in the namespace {self.namespace}"
            hint = (await find_unclaimed(self.api, self.namespace)).get(f"{self.namespace}/{name}")
            raise CommandError(message, *([": ".join(hint)] if hint else []))
        return found

    async def backend_set(self, name: str) -> BackendSet | None:
        found = await self.api.get(resources.BACKEND_SETS, self.namespace, name)
        try:
            return BackendSet.model_validate(found["spec"]) if found else None
        except ValidationError:
            raise CommandError(
                f"the MaglevBackendSet {name} cannot be read: it was edited, or is a later release's"
            ) from None

    async def served_set(self, name: str) -> BackendSet:
        await self.service(name)
        if backend_set := await self.backend_set(name):
            return backend_set
        raise CommandError(f"{name} is not served: `maglev status -n {self.namespace} {name}` says why")

    async def pods(self, component: str) -> list[Object]:
        """Only in Maglev's own namespace: anyone can give a pod these labels in theirs."""
        labels = f"app.kubernetes.io/name=maglev,app.kubernetes.io/component={component}"
        return await self.api.list(Selection(resources.PODS, self.system_namespace, labels=labels))

    async def ask(self, question: WireModel, answer: type[A], nodes: Collection[str] | None) -> Answers[A]:
        """Asks those nodes' agents, or with None all."""
        try:
            return await self._ask_directly(question, answer, nodes)
        except ApiError as error:
            if error.status != HTTPStatus.FORBIDDEN:
                raise
        rights = (
            f"`list` on pods, and `get` and `create` on pods/exec, in the namespace {self.system_namespace}"
        )
        if isinstance(question, ServiceQuestion):
            try:
                return await self._ask_through_operator(question, answer, nodes)
            except UnansweredError as error:
                raise AgentsUnavailableError(*error.args) from None
            except ApiError as error:
                if error.status not in (HTTPStatus.FORBIDDEN, HTTPStatus.NOT_FOUND):
                    raise
            rights = f"an editor's rights on maglevqueries in the namespace {self.namespace}; or {rights}"
        raise AgentsUnavailableError(f"asking the agents needs {rights}")

    async def _ask_through_operator(
        self, question: ServiceQuestion, answer: type[A], nodes: Collection[str] | None
    ) -> Answers[A]:
        try:
            document = {"service": question.service.partition("/")[2], "question": question.model_dump_json()}
            spec = QuerySpec.parse(document | ({} if nodes is None else {"nodes": sorted(nodes)}))
        except Refused as refusal:
            raise CommandError(str(refusal)) from None
        status = await ask_operator(self.api, self.namespace, spec)
        answers: Answers[A] = Answers(failures=dict(status.failures))
        for node, text in sorted(status.answers.items()):
            answers.add(node, _read(answer, text))
        return answers

    async def _ask_directly(
        self, question: WireModel, answer: type[A], nodes: Collection[str] | None
    ) -> Answers[A]:
        answers: Answers[A] = Answers()
        concurrency = asyncio.Semaphore(AGENTS_AT_ONCE)
        command = (*ASK, question.model_dump_json())

        async def ask_one(pod: Object | None) -> A | str:
            if pod is None:
                return "there is no agent on such a node"
            if reason := _why_not_running(pod):
                return reason
            try:
                async with concurrency:
                    name = pod["metadata"]["name"]
                    printed = await self.api.execute(self.system_namespace, name, "agent", command)
                return _read(answer, printed)
            except ApiError as error:
                if error.status == HTTPStatus.FORBIDDEN:
                    raise
                return str(error)

        agents = await self._agents()
        chosen = sorted(agents if nodes is None else set(nodes))
        results = await asyncio.gather(*(ask_one(agents.get(node)) for node in chosen))
        for node, result in zip(chosen, results, strict=True):
            answers.add(node, result)
        return answers

    async def _agents(self) -> dict[str, Object]:
        """By node. Of an agent and its replacement, the one that runs."""
        pods = [pod for pod in await self.pods("agent") if pod["spec"].get("nodeName")]
        if not pods:
            raise AgentsUnavailableError(
                f"there is no agent in the namespace {self.system_namespace}: "
                "if Maglev runs in another, name it with --maglev-namespace"
            )
        pods.sort(key=lambda pod: _why_not_running(pod) is None)
        return {pod["spec"]["nodeName"]: pod for pod in pods}


def _read(answer: type[A], text: str | bytes) -> A | str:
    try:
        return answer.model_validate_json(text)
    except ValidationError:
        return "its answer cannot be read: use the `maglev` of the agent's release"


def holders_of(backend_set: BackendSet) -> set[str] | None:
    """The nodes that can hold the service's flows, or None if all can."""
    if backend_set.forwarding is Forwarding.NAT:
        return None
    return {backend.node for backend in backend_set.backends if backend.node}


def check_backend(pod: str | None, name: str, backend_set: BackendSet) -> None:
    if pod is not None and pod not in {each.pod or each.addresses[0] for each in backend_set.backends}:
        raise CommandError(f"{pod!r} is no backend of {name}")


def warn_of_outside_hosts(backend_set: BackendSet) -> None:
    if backend_set.forwarding is not Forwarding.NAT and backend_set.has_outside_host:
        complain(
            "warning", "no node holds the connections of hosts outside the cluster, so they are left out"
        )


def _why_not_running(pod: Object) -> str | None:
    status = pod.get("status", {})
    states = [each["state"] for each in status.get("containerStatuses", ()) if each["name"] == "agent"]
    state = states[0] if states else {}
    if "running" in state:
        return None
    # While an init container cannot start, the agent's own reason is only PodInitializing.
    initial = (each["state"] for each in status.get("initContainerStatuses", ()))
    state = next((each for each in initial if "waiting" in each), state)
    reason = next((each.get("reason") for each in state.values()), None) or status.get("phase")
    return f"its pod {pod['metadata']['name']} is not running ({reason})"
