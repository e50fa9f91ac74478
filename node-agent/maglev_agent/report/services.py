"""Tells the operator of each service, and after the first time only of those that changed."""

import secrets
import time
from collections.abc import Mapping

import numpy as np

from maglev.protocol.report import BackendReport, ServiceReport
from maglev_agent.bpf.layout import C
from maglev_agent.dataplane.tables.targets import frontend_of_target
from maglev_agent.handoff.claimer import Claimer
from maglev_agent.health.handshakes import HandshakeWatch
from maglev_agent.health.loads import Loads
from maglev_agent.reconcile.direct import DirectDelivery
from maglev_agent.report.canaries import Canaries
from maglev_agent.report.obstacles import Obstacles
from maglev_agent.report.statistics import ServiceFigures
from maglev_agent.services.record import Programmed, ServiceRecord
from maglev_agent.services.registry import Services

# A backend set can name a pod a moment before this node's own watch sees it, so a backend that the node
# refuses is reported only after this long.
REFUSAL_SECONDS = 2.0
# Removed services that are remembered. A reader further behind than that is told everything.
_MAX_REMOVED = 1024


class ServiceReports:
    def __init__(
        self,
        services: Services,
        claimer: Claimer,
        health: Mapping[tuple[str, int], bool],
        handshakes: HandshakeWatch,
        loads: Loads,
        direct: DirectDelivery,
        obstacles: Obstacles,
        canaries: Canaries,
    ) -> None:
        self._services = services
        self._claimer = claimer
        self._health = health
        self._handshakes = handshakes
        self._loads = loads
        self._services_with_loads: set[str] = set()
        self._direct = direct
        self._obstacles = obstacles
        self._canaries = canaries
        # A cursor from another process, or from before removed services were forgotten, has another id.
        self._history_id = secrets.token_hex(4)
        self._revision = 0
        # Each service's report and the revision at which it last changed, oldest first.
        self._reports: dict[str, tuple[int, ServiceReport | None]] = {}
        self._outdated: set[str] = set()
        # For each target, as last seen: its connections, bytes, open connections and serial.
        self._counts = np.zeros((4, C.TARGETS), np.int64)
        self._last_health: dict[tuple[str, int], bool] = {}
        self._health_by_service: dict[str, dict[int, bool]] = {}

    def note_change(self, key: str) -> None:
        self._outdated.add(key)

    def note_targets(self, numbers: list[int]) -> None:
        records = self._services.targets.records
        for frontend in {frontend_of_target(records[number]) for number in numbers}:
            if service := self._services.owner_of(frontend):
                self._outdated.add(service.key)

    def read(self, since: str | None) -> tuple[dict[str, ServiceReport | None], bool, str]:
        """Returns the reports, whether they are all of them, and the next cursor."""
        self._refresh()
        history_id, _, revision = (since or "").partition(":")
        cursor = f"{self._history_id}:{self._revision}"
        if history_id != self._history_id or not revision.isdecimal():
            return {key: report for key, (_, report) in self._reports.items() if report}, True, cursor
        changed: dict[str, ServiceReport | None] = {}
        for key, (changed_at, report) in reversed(self._reports.items()):
            if changed_at <= int(revision):
                break
            changed[key] = report
        return changed, False, cursor

    def figures(self) -> tuple[ServiceFigures, ...]:
        self._refresh()
        reports = {key: report for key, (_, report) in self._reports.items() if report}
        return tuple(
            ServiceFigures(
                namespace=programmed.published.namespace,
                name=programmed.published.name,
                frontends=programmed.figures,
                open_connections=sum(backend.open_connections for backend in reports[service.key].backends),
            )
            for service, programmed in self._services.programmed()
        )

    @property
    def failed(self) -> int:
        """How many services' newest generation could not be programmed."""
        return len(self._services.errors())

    def _refresh(self) -> None:
        self._claimer.check_progress()
        self._find_changed_counts()
        self._find_changed_health()
        self._outdated.update(self._services_with_loads, self._loads)
        self._services_with_loads = set(self._loads)
        outdated, self._outdated = self._outdated, set()
        for key in outdated:
            report = self._report_of(key)
            if report != self._reports.get(key, (0, None))[1]:
                self._revision += 1
                self._reports.pop(key, None)
                self._reports[key] = (self._revision, report)
        if len(self._reports) > _MAX_REMOVED + self._services.count:
            self._reports = {key: entry for key, entry in self._reports.items() if entry[1]}
            self._history_id = secrets.token_hex(4)

    def _find_changed_counts(self) -> None:
        records = self._services.targets.in_use
        sent = self._services.targets.bytes_sent()
        columns = (records["connections"], sent, self._claimer.findings.open_flows[: len(records)])
        differs = np.zeros(len(records), bool)
        for seen, column in zip(self._counts[:, : len(records)], (*columns, records["serial"]), strict=True):
            # A copy, since the programs go on counting.
            counted = column.astype(np.int64)
            differs |= seen != counted
            seen[:] = counted
        self.note_targets(np.flatnonzero(differs).tolist())

    def _find_changed_health(self) -> None:
        if self._health != self._last_health:
            for key, backend in {each for each, _ in self._health.items() ^ self._last_health.items()}:
                health = self._health_by_service.pop(key, {})
                health.pop(backend, None)
                if (key, backend) in self._health:
                    health[backend] = self._health[key, backend]
                if health:
                    self._health_by_service[key] = health
                self._outdated.add(key)
            self._last_health = dict(self._health)

    def _report_of(self, key: str) -> ServiceReport | None:
        service = self._services.get(key)
        if service is None:
            return None
        programmed, error = service.programmed, service.error or self._canaries.errors.get(key)
        if programmed is None:
            return ServiceReport(uid="", generation=0, digest="", error=error) if error else None
        settled = programmed.since < self._claimer.delivered_sweep
        if not settled or programmed.refused:
            # Time alone will change this report.
            self._outdated.add(key)
        return ServiceReport(
            uid=programmed.published.uid,
            generation=programmed.published.generation,
            digest=programmed.digest,
            settled=settled,
            error=error,
            backends=self._backends_of(service, programmed),
            obstacles=self._obstacles.found.get(key, ()),
        )

    def _backends_of(self, service: ServiceRecord, programmed: Programmed) -> tuple[BackendReport, ...]:
        health, loads = self._health_by_service.get(service.key, {}), self._loads.get(service.key, {})
        shown_before = time.monotonic() - REFUSAL_SECONDS
        refused = {
            backend: each.reason for backend, each in programmed.refused.items() if each.since < shown_before
        }
        numbers: dict[int, list[int]] = {backend: [] for backend in (*health, *refused)}
        for frontend in service.frontends:
            for backend, number in self._services.targets.by_frontend.get(frontend, {}).items():
                numbers.setdefault(backend, []).append(number)
        ids = sorted(numbers)
        totals = np.zeros((len(ids), len(self._counts)), np.int64)
        rows = [row for row, backend in enumerate(ids) for _ in numbers[backend]]
        np.add.at(totals, rows, self._counts.T[[number for backend in ids for number in numbers[backend]]])
        return tuple(
            BackendReport(
                id=backend,
                connections=connections,
                bytes=size,
                open_connections=open_connections,
                healthy=health.get(backend),
                refused=refused.get(backend),
                load=loads.get(backend),
                not_direct=next(
                    filter(None, map(self._direct.obstacles.get, sorted(numbers[backend]))), None
                ),
                handshakes=tuple(filter(None, map(self._handshakes.report, sorted(numbers[backend])))),
            )
            for backend, (connections, size, open_connections, _) in zip(ids, totals.tolist(), strict=True)
        )
