"""Caches that kopf's watches feed.

After a 410 kopf lists again, but tells its handlers nothing of what was deleted meanwhile, nor when a list
is complete. So kopf gets an HTTP session of ours, which gives each list's objects to the cache instead.
"""

import time
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import aiohttp

from maglev_kube.resources import Object, Resource, version_of
from maglev_kube.store import Store

T = TypeVar("T")

# A watch from here is answered with a 410, which is the one way to make kopf list again.
_EXPIRED_VERSION = "1"


class Mirror(Store[T]):
    def __init__(self, resource: Resource, transform: Callable[[Object], T | None]) -> None:
        super().__init__(transform)
        self.resource = resource
        # A server that was away may have been restored. A watch would not tell what that undid.
        self.needs_list = True
        self._listed: dict[str, T | None] = {}
        self._lost_at: float | None = time.monotonic()

    @property
    def stale_seconds(self) -> float:
        return 0.0 if self._lost_at is None else time.monotonic() - self._lost_at

    def note_contact(self, succeeded: bool) -> None:
        self._lost_at = None if succeeded else self._lost_at or time.monotonic()
        if not succeeded:
            self.needs_list = True
            self.doubt_history()

    def note_page(self, page: Object, *, first: bool) -> None:
        if first:
            self._listed = {}
        self._listed |= self.convert_all(page.get("items") or ())
        if not page["metadata"].get("continue"):
            listed, self._listed = self._listed, {}
            self.replace(listed, version_of(page))
            self.needs_list = False


class Response(aiohttp.ClientResponse):
    """kopf would start a task for each listed object, only to tell us what we have."""

    emptied_page: Object | None = None

    async def json(self, **options: Any) -> Any:
        return self.emptied_page or await super().json(**options)


def observe_lists(mirrors: Iterable[Mirror[Any]]) -> aiohttp.ClientMiddlewareType:
    async def observe(
        request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        mirror = next((m for m in mirrors if request.url.path.endswith(m.resource.path())), None)
        if mirror is None:
            return await send(request)
        if mirror.needs_list and "watch" in request.url.query:
            request.url = request.url.update_query(resourceVersion=_EXPIRED_VERSION)
        try:
            response = await send(request)
            if response.ok and "watch" not in request.url.query:
                page = await response.json()
                mirror.note_page(page, first="continue" not in request.url.query)
                cast(Response, response).emptied_page = page | {"items": []}
        except (aiohttp.ClientError, TimeoutError):
            mirror.note_contact(False)
            raise
        if not (response.ok and mirror.needs_list):
            mirror.note_contact(response.ok)
        return response

    return observe
