"""What this node has: the parts of the data plane, and a record of each service."""

from collections import Counter
from collections.abc import Iterator, Set

import numpy as np

from maglev.api.options import Forwarding, Protocol
from maglev.base.counting import recount
from maglev_agent.dataplane.nodes import Nodes
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.dataplane.tables.frontends import FrontendKey, Frontends
from maglev_agent.dataplane.tables.targets import Targets
from maglev_agent.dataplane.tables.tracking import TrackingUpkeep
from maglev_agent.services.entries import service_tag
from maglev_agent.services.record import Programmed, ServiceRecord
from maglev_agent.services.surroundings import Surroundings


class Services:
    def __init__(self, plane: DataPlane, node_name: str, largest_packet: int | None = None) -> None:
        self.nodes = Nodes(plane, node_name, largest_packet)
        self.surroundings = Surroundings(node_name)
        self.frontends = Frontends(plane)
        self.targets = Targets(plane)
        self.tracking = TrackingUpkeep(plane, self.frontends)
        # The programmed services, by namespace and key.
        self.namespaces: dict[str, dict[str, ServiceRecord]] = {}
        # The numbers of a namespace's frontends, until one of them comes or goes.
        self._numbers_in: dict[str, list[int]] = {}
        # How many of the programmed services have each.
        self.forwarding_modes: Counter[Forwarding] = Counter()
        self.udp_idle_seconds: Counter[int] = Counter()
        self._errors: dict[str, str] = {}
        # By `service_tag`, which is all that the maps tell a restarted agent of a frontend's service.
        self._records: dict[int, ServiceRecord] = {}
        for key in self.frontends.numbers:
            self._records.setdefault(self._tag_of(key), ServiceRecord()).frontends.add(key)

    def __iter__(self) -> Iterator[ServiceRecord]:
        return iter(self._records.values())

    @property
    def count(self) -> int:
        return len(self._records)

    @property
    def programmed_count(self) -> int:
        return self.forwarding_modes.total()

    def get(self, key: str) -> ServiceRecord | None:
        return self._records.get(service_tag(key))

    def record(self, key: str) -> ServiceRecord:
        """The service's record, which is made if it has none."""
        service = self.get(key) or self._records.setdefault(service_tag(key), ServiceRecord())
        service.key = key
        return service

    def owner_of(self, frontend: FrontendKey) -> ServiceRecord | None:
        return self._records[self._tag_of(frontend)] if frontend in self.frontends.numbers else None

    def programmed(self) -> Iterator[tuple[ServiceRecord, Programmed]]:
        return ((service, service.programmed) for service in self if service.programmed)

    def errors(self) -> dict[str, str]:
        return dict(self._errors)

    def frontend_numbers_by_namespace(self) -> dict[str, list[int]]:
        for namespace in self.namespaces.keys() - self._numbers_in.keys():
            owned = (key for service in self.namespaces[namespace].values() for key in service.frontends)
            self._numbers_in[namespace] = sorted(map(self.frontends.numbers.__getitem__, owned))
        return self._numbers_in

    def note_frontends(self, service: ServiceRecord) -> None:
        """Call when the service gains or loses a frontend."""
        self._numbers_in.pop(service.namespace, None)

    def note_error(self, service: ServiceRecord, error: str | None) -> None:
        service.error = error
        if error:
            self._errors[service.key] = error
        else:
            self._errors.pop(service.key, None)

    def note_programmed(self, service: ServiceRecord, programmed: Programmed | None) -> None:
        both = [[each.published] if each else [] for each in (service.programmed, programmed)]
        service.programmed = programmed
        if bool(both[0]) != bool(both[1]):
            self.note_frontends(service)
            members = self.namespaces.setdefault(service.namespace, {})
            if programmed:
                members[service.key] = service
            else:
                del members[service.key]
            if not members:
                del self.namespaces[service.namespace]
        recount(self.forwarding_modes, *([each.spec.forwarding for each in sets] for sets in both))
        ports = ([port for each in sets for port in each.spec.ports] for sets in both)
        timeouts = ([p.idle_timeout_seconds for p in each if p.protocol is Protocol.UDP] for each in ports)
        recount(self.udp_idle_seconds, *timeouts)

    def take_out(self, key: str) -> list[ServiceRecord]:
        """Returns its record, if it had one. The frontends are left to the caller."""
        return self._take_out({service_tag(key)} & self._records.keys())

    def take_out_all_but(self, keys: Set[str]) -> list[ServiceRecord]:
        return self._take_out(self._records.keys() - map(service_tag, keys))

    def _take_out(self, tags: Set[int]) -> list[ServiceRecord]:
        taken = list(map(self._records.pop, tags))
        for service in taken:
            self.note_error(service, None)
            self.note_programmed(service, None)
        return taken

    def _tag_of(self, key: FrontendKey) -> int:
        return int(self.frontends.field("service", np.array(self.frontends.numbers[key])))
