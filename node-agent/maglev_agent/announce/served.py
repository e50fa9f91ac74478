"""The addresses that this node can forward for, followed service by service."""

from maglev.protocol.announcing import Origins, merge_origins
from maglev_agent.services.registry import Services


class Served:
    def __init__(self, services: Services) -> None:
        self.origins: dict[str, Origins] = {}
        self._services = services
        self._changed: set[str] = set()
        # For each address, the origins of each programmed service that lists it; and the other way round.
        self._listed_by: dict[str, dict[str, dict[str, Origins]]] = {}
        self._addresses_of: dict[str, tuple[str, ...]] = {}
        # What an earlier agent programmed, and this one cannot, is still forwarded.
        self._unlisted = set(services.frontends.vips)

    def note_change(self, key: str) -> None:
        self._changed.add(key)

    def catch_up(self) -> set[str]:
        """Returns the addresses whose origins have changed."""
        addresses, self._unlisted = self._unlisted, set()
        while self._changed:
            addresses.update(self._follow(self._changed.pop()))
        return set(filter(self._update, addresses))

    def _follow(self, key: str) -> list[str]:
        """Returns the addresses that the service had or has."""
        before, service = self._addresses_of.pop(key, ()), self._services.get(key)
        for address in set(before):
            del self._listed_by[address][key]
        if service and (programmed := service.programmed):
            self._addresses_of[key] = programmed.published.spec.addresses
            for address in self._addresses_of[key]:
                self._listed_by.setdefault(address, {})[key] = programmed.origins
        forwarded = (frontend.unpack()[0] for frontend in (service.frontends if service else ()))
        return [*before, *self._addresses_of.get(key, ()), *forwarded]

    def _update(self, address: str) -> bool:
        before = address in self.origins, self.origins.pop(address, None)
        if listing := self._listed_by.get(address):
            self.origins |= merge_origins(
                {address: each[address]} for each in listing.values() if address in each
            )
        else:
            self._listed_by.pop(address, None)
            if address in self._services.frontends.vips:
                self._unlisted.add(address)
                self.origins[address] = None
        return before != (address in self.origins, self.origins.get(address))
