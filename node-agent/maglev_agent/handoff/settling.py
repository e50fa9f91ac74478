"""Acts on the operator's word that every node has claimed its flows."""

import itertools
import time

from maglev.protocol.report import Settlement
from maglev_agent.bpf.clock import now_nanoseconds
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.reconcile.standing import Standing
from maglev_agent.services.registry import Services

# A former table stays this long, for the handshakes that began under it.
HANDSHAKE_SECONDS = 4.0
# The data plane's clock is coarse, and a request takes time to arrive.
MARGIN_SECONDS = 0.5
# The others wait for the next request, so that no change waits long for this one.
MOST_SETTLED_AT_ONCE = 1000


def apply_settlement(
    plane: DataPlane, services: Services, standing: Standing, settlement: Settlement
) -> None:
    unsettled, now = set(settlement.unsettled), time.monotonic()
    for service in filter(None, map(services.get, unsettled.difference(standing.unsettled))):
        if service.programmed:
            standing.mark_settled(service.key, settled=False)
    due = (each for key, each in standing.unsettled.items() if key not in unsettled and not each.error)
    for service in list(itertools.islice(due, MOST_SETTLED_AT_ONCE)):
        if service.programmed and service.programmed.since < now - settlement.age_seconds:
            standing.confirm(service)
            if service.programmed.since < now - HANDSHAKE_SECONDS:
                standing.mark_settled(service.key, settled=True)
    certain_at = now_nanoseconds() - round((settlement.age_seconds + MARGIN_SECONDS) * 1e9)
    plane.settings["certain_at"] = max(certain_at, 0)
