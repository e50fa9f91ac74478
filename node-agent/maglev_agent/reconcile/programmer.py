"""Writes one backend set after another into the maps, and takes out those that are gone."""

from collections.abc import Iterator, Set

from maglev.api.backendset import BackendSet
from maglev.api.options import Forwarding
from maglev.tables import build_frontends, digest_of
from maglev.tables.frontend import Frontend, Target
from maglev_agent.bpf.layout import C
from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.dataplane.shares import Shares
from maglev_agent.dataplane.tables.source_ranges import SourceRanges
from maglev_agent.desired.wanted import PublishedSet
from maglev_agent.reconcile.holders import Holders
from maglev_agent.reconcile.standing import Standing
from maglev_agent.services.admissions import Admissions
from maglev_agent.services.deliveries import Delivery
from maglev_agent.services.entries import EncodedTable, encode_frontend, key_of
from maglev_agent.services.figures import FrontendFigures, figures_of
from maglev_agent.services.owners import Handover
from maglev_agent.services.record import Programmed, ServiceRecord
from maglev_agent.services.registry import Services, service_tag


class Programmer:
    def __init__(self, plane: DataPlane, services: Services) -> None:
        self.standing = Standing(plane, services)
        self.admissions = Admissions(services)
        self.handover = Handover(services)
        self._services = services
        self._source_ranges = SourceRanges(plane)
        self._shares = Shares(plane)
        # How many sets were begun and not finished since `tidy`.
        self._unfinished = 0

    def program(self, key: str, published: PublishedSet) -> None:
        for _ in self.program_in_steps(key, published, build_frontends(published.spec)):
            pass

    def program_in_steps(
        self, key: str, published: PublishedSet, frontends: tuple[Frontend, ...]
    ) -> Iterator[None]:
        """`frontends` are those of the set. Only the last step changes where packets go."""
        service, spec = self._services.record(key), published.spec
        self._unfinished += 1
        deliveries = [delivery for frontend in frontends for delivery in self._deliveries_of(spec, frontend)]
        yield from self.admissions.admit_ahead(service, published.namespace, deliveries)

        keys = set(map(key_of, frontends))
        for added in keys - service.frontends:
            self.handover.take(service, added)
        # Targets come first, so that no table ever names a local backend that cannot be delivered to.
        refused = self.admissions.admit(service, published.namespace, deliveries)
        holders = self.standing.holders_for(service, published)
        figures = tuple(self._write(service, published, frontends, holders))
        for dropped in service.frontends - keys:
            self.handover.give_up(service, dropped)

        programmed = Programmed(
            published, digest_of(frontends), figures, deliveries, refused, unconfirmed=holders.unconfirmed
        )
        self._services.note_programmed(service, programmed)
        self.standing.unsettled[key] = service
        self.admissions.retire_unlisted(service)
        self._unfinished -= 1

    def remove(self, key: str) -> None:
        self._clear_out(self._services.take_out(key))

    def keep_only(self, keys: Set[str]) -> None:
        """Also removes what an earlier agent has left."""
        self._clear_out(self._services.take_out_all_but(keys))

    def tidy(self) -> None:
        """After a round of changes, gives back what no frontend uses, and shares out the slow path anew."""
        self._source_ranges.keep_only(self._services.frontends.source_lists.keys())
        if self._unfinished:
            self._unfinished = 0
            self.admissions.retire_strays()
        self._shares.divide_among(self._services.namespaces.keys())

    def _write(
        self, service: ServiceRecord, published: PublishedSet, wanted: tuple[Frontend, ...], holders: Holders
    ) -> Iterator[FrontendFigures]:
        spec, frontends = published.spec, self._services.frontends
        encoded: dict[int, EncodedTable] = {}
        for frontend in wanted:
            if id(frontend.table) not in encoded:
                encoded[id(frontend.table)] = EncodedTable(
                    spec, frontend, lambda each: self._holder(spec, each)
                )
            key, table = key_of(frontend), encoded[id(frontend.table)]
            record = encode_frontend(spec, frontend, table, frontends.arena, frontends.get(key))
            record["service"] = service_tag(service.key)
            record["source_ranges"] = self._source_ranges.store(spec.source_ranges, frontend.address)
            holders.write_into(record)
            frontends.publish(record)
            frontends.use_share(key, self._shares.number_of(published.namespace))
            service.frontends.add(key)
            self._services.tracking.note_change(frontends.numbers[key])
            yield figures_of(spec, frontend, table)

    def _clear_out(self, removed: list[ServiceRecord]) -> None:
        for service in removed:
            self.standing.unsettled.pop(service.key, None)
            self.admissions.forget(service.key)
            for frontend in list(service.frontends):
                self.handover.give_up(service, frontend)

    def _node_of(self, target: Target) -> int:
        nodes, name = self._services.nodes, target.backend.node
        return nodes.number_of_outside_host(target.address) if name is None else nodes.number_of_node(name)

    def _holder(self, spec: BackendSet, target: Target) -> int:
        return C.THIS_NODE if spec.forwarding is Forwarding.NAT else self._node_of(target)

    def _deliveries_of(self, spec: BackendSet, frontend: Frontend) -> list[Delivery]:
        key = key_of(frontend)
        return [
            Delivery(key, target, self._node_of(target) if target.backend.node else C.THIS_NODE)
            for target in frontend.targets
            if self._holder(spec, target) == C.THIS_NODE
        ]
