"""Passes a frontend from one service to another. Two sets may list one while it changes hands."""

from maglev.api.backendset import BackendSet
from maglev_agent.dataplane.tables.frontends import FrontendKey
from maglev_agent.services.entries import service_tag
from maglev_agent.services.record import ServiceRecord
from maglev_agent.services.registry import Services


class FrontendOwners:
    def __init__(self, services: Services) -> None:
        # The services that were given another's frontend, until they are programmed again.
        self.new_owners: set[str] = set()
        self._services = services
        # The wanted sets, by address and service.
        self._listing: dict[str, dict[str, BackendSet]] = {}

    def note_wanted(self, key: str, old: BackendSet | None, new: BackendSet | None) -> None:
        for address in set(old.addresses if old else ()):
            del self._listing[address][key]
            if not self._listing[address]:
                del self._listing[address]
        if new:
            for address in new.addresses:
                self._listing.setdefault(address, {})[key] = new

    def take(self, service: ServiceRecord, key: FrontendKey) -> None:
        """The address may have passed to this service while its former owner's update is still to come."""
        self._services.note_frontends(service)
        if former := self._services.owner_of(key):
            self._pass_on(former, key, service)

    def give_up(self, service: ServiceRecord, key: FrontendKey) -> None:
        self._services.note_frontends(service)
        address, protocol, number = key.unpack()
        for other, spec in self._listing.get(address, {}).items():
            if any((port.protocol, port.port) == (protocol, number) for port in spec.ports):
                self.new_owners.add(other)
                return self._pass_on(service, key, self._services.record(other))
        return self._remove(service, key)

    def _pass_on(self, former: ServiceRecord, key: FrontendKey, owner: ServiceRecord) -> None:
        """Within a namespace the targets stay, and with them the flows."""
        if former.namespace != owner.namespace:
            self._remove(former, key)
            return
        record = self._services.frontends.get(key)
        assert record is not None
        record["service"] = service_tag(owner.key)
        self._services.frontends.publish(record)
        former.frontends.remove(key)
        owner.frontends.add(key)

    def _remove(self, service: ServiceRecord, key: FrontendKey) -> None:
        self._services.frontends.remove(key)
        self._services.targets.retire_frontend(key)
        self._services.note_frontends(service)
        service.frontends.remove(key)
