"""Acts on what the operator says when it asks for a report."""

from dataclasses import dataclass

from maglev.protocol.report import ReportRequest
from maglev_agent.attach.attachments import Attachments
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.handoff.settling import apply_settlement
from maglev_agent.reconcile.reconciler import Reconciler
from maglev_agent.services.registry import Services


@dataclass(frozen=True)
class Instructions:
    plane: DataPlane
    services: Services
    attachments: Attachments
    reconciler: Reconciler
    hand_off: bool

    def follow(self, request: ReportRequest) -> None:
        standing = self.reconciler.programmer.standing
        if request.settlement and self.hand_off:
            apply_settlement(self.plane, self.services, standing, request.settlement)
        if request.laggards is not None and standing.use_laggards(frozenset(request.laggards)):
            self.reconciler.wake()
        if request.has_turn:
            self.attachments.take_turn()
