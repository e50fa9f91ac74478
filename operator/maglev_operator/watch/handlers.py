"""The kopf operator: its settings, its login, and a handler for each of our resources.

A handler puts the change into a cache, which wakes the leader's reconcilers. There are no change handlers,
timers or daemons, so kopf leaves no finalizer or annotation anywhere.
"""

import asyncio
import itertools
import json
from collections.abc import Callable, Coroutine, Iterable
from typing import Any

import kopf

from maglev_kube import api as kube
from maglev_kube.connection import open_session
from maglev_kube.resources import BGP_PEERS, MAGLEV_SERVICES, POOLS, Object, Resource
from maglev_operator.watch.cluster import WatchedCluster
from maglev_operator.watch.listing import list_before_watching

PREFIX = "maglev.lb"


class _EndlessBackoff:
    """kopf gives up when its list of delays ends; an API server can be away for longer than any list."""

    def __iter__(self) -> "itertools.chain[float]":
        return itertools.chain((0.2, 1, 2, 4), itertools.repeat(5))


class _NoDiffBase(kopf.DiffBaseStorage):
    """Only change handlers need one, but kopf would copy every object deeply to make it."""

    def build(self, **_: Any) -> kopf.BodyEssence:
        return {}

    def fetch(self, **_: Any) -> None:
        return None

    def store(self, **_: Any) -> None:
        raise NotImplementedError("a change handler would write annotations on users' objects")


def make_registry(
    api: kube.Api,
    cluster: WatchedCluster,
    reconcilers: Callable[[], Coroutine[Any, Any, None]],
    stop: asyncio.Event,
) -> kopf.OperatorRegistry:
    registry = kopf.OperatorRegistry()

    @kopf.on.event(MAGLEV_SERVICES.api_version, MAGLEV_SERVICES.plural, registry=registry)
    async def on_maglev_service(event: Any, **_: Any) -> None:
        cluster.maglev_services.note_event(event["type"], event["object"])

    @kopf.on.event(POOLS.api_version, POOLS.plural, registry=registry)
    async def on_pool(event: Any, **_: Any) -> None:
        cluster.pools.note_event(event["type"], event["object"])

    @kopf.on.event(BGP_PEERS.api_version, BGP_PEERS.plural, registry=registry)
    async def on_bgp_peer(event: Any, **_: Any) -> None:
        cluster.bgp_peers.note_event(event["type"], event["object"])

    @kopf.on.startup(registry=registry)
    async def configure(settings: kopf.OperatorSettings, **_: Any) -> None:
        _configure(settings)
        await _require_resources(api, cluster.fed_by_kopf)

    @kopf.on.startup(registry=registry)
    async def start_reconcilers(memo: kopf.Memo, **_: Any) -> None:
        memo.reconcilers = asyncio.create_task(reconcilers())
        # An operator without them would pass its probes and do nothing.
        memo.reconcilers.add_done_callback(lambda _: stop.set())

    @kopf.on.cleanup(registry=registry, errors=kopf.ErrorsMode.PERMANENT)
    async def stop_reconcilers(memo: kopf.Memo, **_: Any) -> None:
        memo.reconcilers.cancel()
        await asyncio.wait([memo.reconcilers])
        if not memo.reconcilers.cancelled():
            memo.reconcilers.result()

    @kopf.on.login(registry=registry)
    async def log_in(memo: kopf.Memo, **_: Any) -> kopf.AiohttpSession:
        # kopf logs in again after each 401, without a pause of its own.
        if memo.get("has_logged_in"):
            await asyncio.sleep(1)
        memo.has_logged_in = True
        session = open_session(api.access, list_before_watching(cluster.fed_by_kopf))
        return kopf.AiohttpSession(server=api.access.server, aiohttp_session=session)

    return registry


def _configure(settings: kopf.OperatorSettings) -> None:
    settings.scanning.disabled = True
    settings.posting.enabled = False
    settings.persistence.finalizer = f"{PREFIX}/finalizer"
    settings.persistence.progress_storage = kopf.AnnotationsProgressStorage(prefix=PREFIX)
    settings.persistence.diffbase_storage = _NoDiffBase()
    settings.networking.connect_timeout = kube.CONNECT_TIMEOUT_SECONDS
    settings.networking.request_timeout = kube.REQUEST_TIMEOUT_SECONDS
    settings.networking.error_backoffs = _EndlessBackoff()
    settings.watching.connect_timeout = kube.CONNECT_TIMEOUT_SECONDS
    settings.watching.server_timeout = kube.WATCH_SECONDS[0]
    settings.watching.client_timeout = kube.WATCH_SECONDS[0] + kube.REQUEST_TIMEOUT_SECONDS
    settings.watching.inactivity_timeout = kube.WATCH_SILENCE_SECONDS
    # With this, kopf makes no list of its own: see `listing.py`.
    settings.watching.initial_streaming = True
    # kopf keeps a task for each object that it has lately heard of.
    settings.queueing.idle_timeout = 0.5


async def _require_resources(api: kube.Api, resources: Iterable[Resource]) -> None:
    """kopf looks for resources once, and would never watch one whose CRD came later."""
    try:
        groups = {group["name"] for group in json.loads(await api.request("GET", "/apis"))["groups"]}
        for resource in resources:
            served: list[Object] = []
            if resource.group in groups:
                served = json.loads(await api.request("GET", f"/apis/{resource.api_version}"))["resources"]
            if not any(entry["name"] == resource.plural for entry in served):
                raise kopf.TemporaryError(f"the CRD {resource.plural}.{resource.group} is missing", delay=1)
    except kube.ApiError as error:
        raise kopf.TemporaryError(str(error), delay=2) from None
