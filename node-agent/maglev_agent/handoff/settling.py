"""Follows each service from a change of its table until it is settled.

A service is settled once every node has claimed its flows under the new table, which the operator tells us.
Until then its frontends keep their former tables, and list the other nodes that may hold unclaimed flows.
"""

import itertools
import time
from collections.abc import Callable, Set

from maglev.protocol.keys import ClusterKeys
from maglev.protocol.report import Settlement
from maglev_agent.bpf.clock import now_nanoseconds
from maglev_agent.bpf.layout import C, Records
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.desired.wanted import PublishedSet
from maglev_agent.handoff.former_tables import prepare_for_another_key
from maglev_agent.handoff.nodes_to_ask import TOO_MANY_UNCONFIRMED, NodesToAsk
from maglev_agent.services.record import ServiceRecord
from maglev_agent.services.registry import Services

# A former table stays this long, for the handshakes that began under it.
HANDSHAKE_SECONDS = 4.0
# The data plane's clock is coarse, and a request takes time to arrive.
MARGIN_SECONDS = 0.5
# Any more services are settled at the next request, so that a change never waits long behind this work.
MOST_SETTLED_AT_ONCE = 1000
# That takes about 10 ms.
_SERVICES_A_STEP = 100


class Settling:
    def __init__(self, plane: DataPlane, services: Services) -> None:
        self.keys: ClusterKeys | None = None
        # The programmed services that are not settled, those that have waited longest first.
        self.unsettled: dict[str, ServiceRecord] = {}
        self._plane = plane
        self._services = services
        # The nodes that may hold flows that they have not claimed.
        self._laggards: Set[str] = frozenset()
        # The services whose nodes to ask have not been updated since the laggards changed.
        self._to_update: dict[str, ServiceRecord] = {}

    def use_keys(self, keys: ClusterKeys) -> bool:
        """Returns whether flows now hash to other slots."""
        if keys == self.keys:
            return False
        hashes_anew = not self._plane.hashes_with(keys)
        if hashes_anew:
            self._plane.keep_hash_key_as_former()
            for service in self._services:
                self._edit(service, prepare_for_another_key)
                if programmed := service.programmed:
                    programmed.since, programmed.settled = time.monotonic(), False
                    programmed.unconfirmed += 1
                    self.unsettled[service.key] = service
                    self._update_nodes_to_ask(service)
        self._plane.use_keys(keys)
        self.keys = keys
        return hashes_anew

    def nodes_to_ask(self, service: ServiceRecord, published: PublishedSet) -> NodesToAsk:
        """For a set that is about to be programmed. Generations that this node missed are unconfirmed too."""
        before = service.programmed
        if before is None:
            unconfirmed = TOO_MANY_UNCONFIRMED if published.generation != 1 else 0
        elif (
            before.published.uid != published.uid
            or not 0 < before.published.generation <= published.generation
        ):
            unconfirmed = TOO_MANY_UNCONFIRMED
        else:
            unconfirmed = before.unconfirmed + published.generation - before.published.generation
        return NodesToAsk(published.spec, self._services.nodes, self._laggards, unconfirmed)

    def apply(self, settlement: Settlement) -> None:
        """Acts on the operator's word of which services still have flows to claim."""
        unsettled, now = set(settlement.unsettled), time.monotonic()
        for service in filter(None, map(self._services.get, unsettled.difference(self.unsettled))):
            if service.programmed:
                self.mark_settled(service.key, settled=False)
        due = (each for key, each in self.unsettled.items() if key not in unsettled and not each.error)
        for service in list(itertools.islice(due, MOST_SETTLED_AT_ONCE)):
            if service.programmed and service.programmed.since < now - settlement.age_seconds:
                self._confirm(service)
                if service.programmed.since < now - HANDSHAKE_SECONDS:
                    self.mark_settled(service.key, settled=True)
        all_claimed_at = now_nanoseconds() - round((settlement.age_seconds + MARGIN_SECONDS) * 1e9)
        self._plane.settings["all_claimed_at"] = max(all_claimed_at, 0)

    def mark_settled(self, key: str, *, settled: bool) -> None:
        """A settled frontend asks no former owner, and may reset the flows that nobody has claimed."""
        service = self._services.record(key)
        if service.programmed:
            service.programmed.settled = settled
            self.unsettled[key] = service
        if settled:
            self.unsettled.pop(key, None)
            self._confirm(service)

        def mark(record: Records) -> None:
            record["flags"] = int(record["flags"]) & ~C.FRONTEND_SETTLED | C.FRONTEND_SETTLED * settled
            if settled:
                record["tables"][1:] = 0

        self._edit(service, mark)

    def mark_outdated(self, service: ServiceRecord) -> None:
        """Its newest set could not be programmed here, so other nodes must judge the flows that we lack."""
        self.mark_settled(service.key, settled=False)
        self._edit(service, lambda record: record["is_outdated"].fill(True))

    def _confirm(self, service: ServiceRecord) -> None:
        """Every node has claimed its flows under the service's present tables."""
        if service.programmed and service.programmed.unconfirmed:
            service.programmed.unconfirmed = 0
            self._update_nodes_to_ask(service)

    def use_laggards(self, names: Set[str]) -> bool:
        """Returns whether some services are left for `update_more_nodes_to_ask`."""
        if changed := names ^ self._laggards:
            self._laggards = names
            self._to_update |= {
                service.key: service
                for service, programmed in self._services.programmed()
                if any(backend.node in changed for backend in programmed.published.spec.backends)
            }
        return self.update_more_nodes_to_ask()

    def update_more_nodes_to_ask(self) -> bool:
        """Returns whether some services are still left."""
        for key in list(itertools.islice(self._to_update, _SERVICES_A_STEP)):
            self._update_nodes_to_ask(self._to_update.pop(key))
        return bool(self._to_update)

    def _update_nodes_to_ask(self, service: ServiceRecord) -> None:
        if programmed := service.programmed:
            self._edit(service, self.nodes_to_ask(service, programmed.published).write_into)

    def _edit(self, service: ServiceRecord, change: Callable[[Records], None]) -> None:
        for frontend in service.frontends:
            record = self._services.frontends.get(frontend)
            assert record is not None
            before = record.tobytes()
            change(record)
            if record.tobytes() != before:
                self._services.frontends.publish(record)
