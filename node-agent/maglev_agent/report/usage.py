"""Reads what the data plane has done, and how full its tables are."""

from dataclasses import dataclass

from maglev_agent.dataplane.pinned.maps import STATE_VERSION
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.handoff.claimer import Claimer
from maglev_agent.handoff.receiver import ClaimReceiver
from maglev_agent.report.statistics import DataPlaneFigures, Fill
from maglev_agent.services.registry import Services
from maglev_agent.slowpath.path import SlowPath


@dataclass(frozen=True)
class DataPlaneUsage:
    plane: DataPlane
    services: Services
    claimer: Claimer
    receiver: ClaimReceiver
    slow_path: SlowPath

    @property
    def state_version(self) -> int | None:
        return None if self.plane.migration.is_under_way else STATE_VERSION

    def read(self) -> DataPlaneFigures:
        return DataPlaneFigures(
            outcomes=self.plane.counters(),
            slow_path=dict(self.slow_path.events),
            tables=self._fills(),
            slot_bytes=self.services.frontends.arena.size,
        )

    def _fills(self) -> dict[str, Fill]:
        maps, tracking = self.plane.maps, self.services.tracking
        fills = {
            table: Fill(entries, self.plane.flows.capacity(table))
            for table, entries in self.claimer.findings.entries.items()
        }
        fills["tracking"] = Fill(tracking.live_entries, tracking.capacity)
        fills["quic_keys"] = Fill(self.claimer.findings.quic_keys, maps["quic_keys"].capacity)
        fills["claims"] = Fill(self.receiver.count(), maps["claims"].capacity)
        return fills
