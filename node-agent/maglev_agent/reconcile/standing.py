"""Edits what a frontend's record says of its past: former tables, whom to ask, and whether it is settled."""

import itertools
import time
from collections.abc import Callable, Set

from maglev.protocol.keys import ClusterKeys
from maglev_agent.bpf.layout import C, Records
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.desired.wanted import PublishedSet
from maglev_agent.reconcile.holders import TOO_MANY_UNCONFIRMED, Holders
from maglev_agent.services.entries import prepare_for_another_key
from maglev_agent.services.record import ServiceRecord
from maglev_agent.services.registry import Services

# That takes about 10 ms.
_SERVICES_A_STEP = 100


class Standing:
    def __init__(self, plane: DataPlane, services: Services) -> None:
        self.keys: ClusterKeys | None = None
        # The programmed services that are not settled, those that have waited longest first.
        self.unsettled: dict[str, ServiceRecord] = {}
        self._plane = plane
        self._services = services
        # The nodes that may hold flows that they have not claimed.
        self._laggards: Set[str] = frozenset()
        # The services whose frontends may still list the holders as they were under other laggards.
        self._to_list: dict[str, ServiceRecord] = {}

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
                    self._list_holders(service)
        self._plane.use_keys(keys)
        self.keys = keys
        return hashes_anew

    def holders_for(self, service: ServiceRecord, published: PublishedSet) -> Holders:
        """For a set that is to be programmed. Generations that this node never saw count too."""
        before = service.programmed
        if before is None:
            unconfirmed = published.generation - 1
        elif before.published.uid != published.uid or before.published.generation > published.generation:
            unconfirmed = TOO_MANY_UNCONFIRMED
        else:
            unconfirmed = before.unconfirmed + published.generation - before.published.generation
        return Holders(published.spec, self._services.nodes, self._laggards, unconfirmed)

    def mark_settled(self, key: str, *, settled: bool) -> None:
        """A settled frontend asks no former owner, and may reset the flows that nobody has claimed."""
        service = self._services.record(key)
        if service.programmed:
            service.programmed.settled = settled
            self.unsettled[key] = service
        if settled:
            self.unsettled.pop(key, None)
            self.confirm(service)

        def mark(record: Records) -> None:
            record["flags"] = int(record["flags"]) & ~C.FRONTEND_SETTLED | C.FRONTEND_SETTLED * settled
            if settled:
                record["tables"][1:] = 0

        self._edit(service, mark)

    def mark_outdated(self, service: ServiceRecord) -> None:
        """Other nodes have later tables, so they are left to judge the flows that this one does not know."""
        self.mark_settled(service.key, settled=False)
        self._edit(service, lambda record: record["is_outdated"].fill(True))

    def confirm(self, service: ServiceRecord) -> None:
        """Every node has claimed its flows under the service's present tables."""
        if service.programmed and service.programmed.unconfirmed:
            service.programmed.unconfirmed = 0
            self._list_holders(service)

    def use_laggards(self, names: Set[str]) -> bool:
        """Returns whether some services are left for `list_more_holders`."""
        if turned := names ^ self._laggards:
            self._laggards = names
            self._to_list |= {
                service.key: service
                for service, programmed in self._services.programmed()
                if any(backend.node in turned for backend in programmed.published.spec.backends)
            }
        return self.list_more_holders()

    def list_more_holders(self) -> bool:
        """Returns whether some services are still left."""
        for key in list(itertools.islice(self._to_list, _SERVICES_A_STEP)):
            self._list_holders(self._to_list.pop(key))
        return bool(self._to_list)

    def _list_holders(self, service: ServiceRecord) -> None:
        if programmed := service.programmed:
            self._edit(service, self.holders_for(service, programmed.published).write_into)

    def _edit(self, service: ServiceRecord, change: Callable[[Records], None]) -> None:
        for frontend in service.frontends:
            record = self._services.frontends.get(frontend)
            assert record is not None
            before = record.tobytes()
            change(record)
            if record.tobytes() != before:
                self._services.frontends.publish(record)
