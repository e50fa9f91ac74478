"""Runs the real operator's leader, and each agent's real watches, on a stand-in for the API server."""

import asyncio
import time
from collections.abc import Mapping
from typing import Any
from unittest import mock

from maglev.api.backendset import Backend, BackendState
from maglev.api.status import ServiceStatus
from maglev.protocol.report import BackendReport, ServiceReport
from maglev.protocol.roster import RosterNode
from maglev.protocol.settlement import Reading
from maglev_agent.desired.source import ClusterSource
from maglev_agent.desired.wanted import Wanted
from maglev_agent.settings import AgentSettings
from maglev_kube.resources import MAGLEV_SERVICES
from maglev_operator.leader import Leader
from maglev_operator.nodes import reports
from maglev_operator.publish.publisher import Outcome
from maglev_operator.settings import OperatorSettings
from maglev_operator.watch.cluster import WatchedCluster
from maglev_operator.watch.objects import PublishedSet, parse_spec
from tests.lab.harness.agent_entry import write_view
from tests.lab.harness.kubernetes import NAMESPACE, Kubernetes
from tests.lab.harness.node import Node
from tests.metrics_token import TOKEN_FILE

ROUND_SECONDS = 0.25
HURRIED_ROUND_SECONDS = 0.03
# More turns of the event loop than any change takes from one watch to the next write.
QUIET_TURNS = 20
SETTINGS = OperatorSettings(namespace=NAMESPACE, in_cluster_services=False, metrics_token_file=TOKEN_FILE)


class Operator:
    """Its coroutines and `publish` run in the lab's background loop. Tests may use the rest."""

    def __init__(self, kubernetes: Kubernetes, nodes: list[Node], settings: Mapping[str, object]) -> None:
        # While False, it is as if the operator and the API server were down. A new leader follows.
        self.running = True
        self.hurried = False
        # When a node was last told something new.
        self.changed_at = 0.0
        self._kubernetes, self._nodes = kubernetes, nodes
        self._settings = SETTINGS.model_copy(update=settings)
        self._api: Any = kubernetes.api
        self._cluster = WatchedCluster(self._api, self._settings)
        self._leader = Leader(self._api, self._settings, self._cluster, "lab")
        self._views: dict[Node, Wanted] = {}
        self._written: dict[Node, Wanted] = {}
        self._warming_since: dict[tuple[str, int], float] = {}

    @property
    def sets(self) -> dict[str, PublishedSet]:
        return dict(self._leader.sets.items)

    @property
    def outcomes(self) -> dict[str, Outcome]:
        return dict(self._leader.publisher.outcomes)

    @property
    def roster(self) -> dict[str, RosterNode]:
        return {node.name: node for node in self._leader.reports.roster.nodes}

    def status(self, key: str) -> ServiceStatus:
        return ServiceStatus.model_validate(self._api.objects[MAGLEV_SERVICES][key].get("status", {}))

    def reading(self, node: str | None) -> Reading | None:
        """The node's last report, if it answered when it was last asked."""
        state = self._leader.reports.nodes.get(node or "")
        return state.reading if state and state.is_answering else None

    def failure(self, node: Node) -> str:
        """Why the node's report could not be read."""
        state = self._leader.reports.nodes.get(node.name)
        return str((state and state.error) or "")

    def service_report(self, node: str | None, key: str) -> ServiceReport | None:
        reading, published = self.reading(node), self.sets.get(key)
        report = reading and reading.report.services.get(key)
        return report if report and published and report.uid == published.uid else None

    def backend_reports(self, key: str, backend: Backend) -> list[BackendReport]:
        """A pod's holder speaks for it, and any node for an outside host."""
        nodes = [backend.node] if backend.node else [node.name for node in self._nodes]
        found = filter(None, (self.service_report(node, key) for node in nodes))
        return [each for report in found for each in report.backends if each.id == backend.id]

    def publish(self) -> None:
        if self.running:
            self._kubernetes.apply()
            self._write_views()

    async def unfinished_work(self) -> list[str]:
        """What the operator has yet to do about the objects as they are."""
        now, version = time.monotonic(), self._api.version
        for _ in range(QUIET_TURNS):
            await asyncio.sleep(0)
        leader, work = self._leader, []
        if version != self._api.version or leader.roster._queue.is_pending(leader.roster._key):
            work.append("the operator is writing")
        for key, service in self._cluster.maglev_services.items.items():
            outcome = leader.publisher.outcomes.get(key)
            is_current = outcome and (outcome.uid, outcome.generation) == (service.uid, service.generation)
            if not is_current or leader.publisher.is_busy_with(key) or self._is_about_to_plan(key):
                work.append(f"{key} is not published")
            elif outcome.refusal:
                raise RuntimeError(f"{key} is refused: {outcome.refusal}")
        work += [
            f"{key} is not withdrawn" for key in self.sets.keys() - self._cluster.maglev_services.items.keys()
        ]
        # Backends that stay Warming past their warm-up are unready or standing by.
        warming = {key for (key, _), since in self._warming_since.items() if now < since + self._warm_up(key)}
        return work + [f"{key} is warming" for key in warming]

    def _is_about_to_plan(self, key: str) -> bool:
        """The publisher lets reports add up for a moment."""
        timer = self._leader.publisher._queue._timers.get(key)
        soon = asyncio.get_running_loop().time() + self._leader.reports.gathering_seconds
        return timer is not None and timer.when() <= soon

    async def run(self) -> None:
        self._kubernetes.apply()
        with mock.patch.object(reports, "HURRIED_POLL_SECONDS", HURRIED_ROUND_SECONDS):
            async with asyncio.TaskGroup() as tasks:
                # No kopf runs here, so its caches watch for themselves.
                for watcher in (self._cluster, *self._cluster.fed_by_kopf.values()):
                    tasks.create_task(watcher.run())
                for node in self._nodes:
                    tasks.create_task(self._watch_for(node))
                await self._cluster.wait_until_synced()
                while True:
                    await self._lead(tasks)
                    while not self.running:
                        await asyncio.sleep(HURRIED_ROUND_SECONDS)
                    self._leader = Leader(self._api, self._settings, self._cluster, "lab")

    async def _lead(self, tasks: asyncio.TaskGroup) -> None:
        self._leader.sets.subscribe(self._note_set)
        term, published_at = tasks.create_task(self._leader.run()), 0.0
        while self.running:
            if self.hurried or time.monotonic() > published_at + ROUND_SECONDS:
                published_at = time.monotonic()
                self.publish()
            for state in self._leader.reports.nodes.values() if self.hurried else ():
                state.hurry.set()
            await asyncio.sleep(HURRIED_ROUND_SECONDS)
        term.cancel()
        await asyncio.wait([term])

    async def _watch_for(self, node: Node) -> None:
        def note(view: Wanted) -> None:
            self._views[node] = view
            self._write_views()

        await ClusterSource(self._api, AgentSettings(node_name=node.name, namespace=NAMESPACE)).run(note)

    def _write_views(self) -> None:
        for node, view in self._views.items():
            if node.watching and (view is not self._written.get(node) or not node.view_file.exists()):
                write_view(node.view_file, view)
                self._written[node], self.changed_at = view, time.monotonic()

    def _note_set(self, key: str, _: PublishedSet | None, new: PublishedSet | None) -> None:
        backends = new.spec.backends if new and new.spec else ()
        warming = {(key, each.id) for each in backends if each.state is BackendState.WARMING}
        kept = {it: since for it, since in self._warming_since.items() if it[0] != key or it in warming}
        # The operator starts its own clock a moment later.
        self._warming_since = dict.fromkeys(warming, time.monotonic() + HURRIED_ROUND_SECONDS) | kept

    def _warm_up(self, key: str) -> float:
        service = self._cluster.maglev_services.items.get(key)
        return parse_spec(service.spec).warm_up_seconds if service else 0
