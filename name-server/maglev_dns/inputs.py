"""What a name server is told by its own cluster."""

import asyncio
from collections.abc import Callable
from typing import Protocol, TypeVar

from maglev.base.wire import WireModel
from maglev.protocol.sites import REPORTS_CONFIG_MAP, ZONES_CONFIG_MAP, AcceptedZones, OwnReports
from maglev_dns.settings import NameServerSettings
from maglev_kube.api import Api, Selection
from maglev_kube.informer import Informer
from maglev_kube.resources import CONFIG_MAPS, SECRETS, Object, Resource

T = TypeVar("T")


class Inputs(WireModel):
    accepted: AcceptedZones = AcceptedZones()
    own: OwnReports = OwnReports()
    # The `data` of the sites' Secret.
    secret: dict[str, str] = {}  # noqa: RUF012


class Source(Protocol):
    async def run(self, on_change: Callable[[Inputs], None]) -> None: ...


class ClusterSource:
    def __init__(self, api: Api, settings: NameServerSettings) -> None:
        def watch(resource: Resource, name: str, read: Callable[[Object], T]) -> Informer[T]:
            return Informer(
                api, Selection(resource, settings.namespace, fields=f"metadata.name={name}"), read
            )

        self._zones = watch(CONFIG_MAPS, ZONES_CONFIG_MAP, AcceptedZones.unpack)
        self._reports = watch(CONFIG_MAPS, REPORTS_CONFIG_MAP, OwnReports.unpack)
        self._secret = watch(SECRETS, settings.sites_secret, lambda obj: obj.get("data") or {})

    async def run(self, on_change: Callable[[Inputs], None]) -> None:
        def tell(*_: object) -> None:
            # The operator puts back a ConfigMap that was deleted. Until then the last answers stand.
            for zones in self._zones.items.values():
                for reports in self._reports.items.values():
                    secret: dict[str, str] = next(iter(self._secret.items.values()), {})
                    on_change(Inputs(accepted=zones, own=reports, secret=secret))

        informers = (self._zones, self._reports, self._secret)
        async with asyncio.TaskGroup() as tasks:
            for informer in informers:
                tasks.create_task(informer.run())
            for informer in informers:
                await informer.synced.wait()
            for informer in informers:
                informer.subscribe(tell)
            tell()
