"""The agent's side of its exchange with the node's speaker."""

import logging

from maglev.api.status import SessionState
from maglev.protocol.report import SessionReport
from maglev_agent.speaker.exchange import Exchange, Orders

log = logging.getLogger(__name__)

NO_SPEAKER = "no speaker runs on the node; see the DaemonSet maglev-speaker"


class SpeakerLink:
    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self._orders: Orders | None = None
        self._write_error: str | None = None

    def send(self, orders: Orders) -> None:
        if orders != self._orders:
            self._orders = orders
            self._write(orders)

    def retry_failed_write(self) -> None:
        if self._orders and self._write_error:
            self._write(self._orders)

    def sessions(self) -> tuple[SessionReport, ...]:
        """One for each session that was ordered, whether or not the speaker has reported it."""
        if self._orders is None or not self._orders.sessions:
            return ()
        reported = {report.peer: report for report in self._exchange.read_sessions()}
        error = self._write_error or NO_SPEAKER
        return tuple(
            reported.get(name) or SessionReport(peer=name, state=SessionState.FAILED, error=error)
            for name in (session.peer.name for session in self._orders.sessions)
        )

    def _write(self, orders: Orders) -> None:
        error_before, self._write_error = self._write_error, None
        try:
            self._exchange.write_orders(orders)
        except OSError as error:
            self._write_error = f"the agent cannot pass its routes to the speaker: {error}"
            if error_before is None:
                log.error("%s", self._write_error)
