"""Acts on what the operator says when it asks for a report."""

from dataclasses import dataclass

from maglev.protocol.report import ReportRequest
from maglev_agent.attach.attachments import Attachments
from maglev_agent.reconcile.reconciler import Reconciler


@dataclass(frozen=True)
class Instructions:
    attachments: Attachments
    reconciler: Reconciler
    hand_off: bool

    def follow(self, request: ReportRequest) -> None:
        settling = self.reconciler.programmer.settling
        if request.settlement and self.hand_off:
            settling.apply(request.settlement)
        if request.laggards is not None and settling.use_laggards(frozenset(request.laggards)):
            self.reconciler.wake()
        if request.has_turn:
            self.attachments.take_turn()
