"""Starts each of kopf's watches from a fresh list.

kopf would tell its handlers neither when a list is complete nor what was deleted while it could not watch.
So it is set to list nothing, and the cache does that whenever kopf has no version to go on from.
"""

from collections.abc import Mapping
from typing import Any

import aiohttp

from maglev_kube.api import ApiError
from maglev_kube.informer import Informer
from maglev_kube.resources import Resource


def list_before_watching(caches: Mapping[Resource, Informer[Any]]) -> aiohttp.ClientMiddlewareType:
    # The version from which a watch last failed. A server that was away may be back from a backup.
    failed_from: dict[Resource, str | None] = {}

    async def start_watch(
        request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        resource = next((each for each in caches if request.url.path.endswith(each.path())), None)
        if resource is None:
            return await send(request)
        cache, since = caches[resource], request.url.query.get("resourceVersion")

        def note_failure(status: int, message: str) -> None:
            failed_from[resource] = since
            cache.note_failure(ApiError(status, message))

        try:
            if since in (None, failed_from.get(resource)):
                url = request.url.without_query_params("sendInitialEvents", "resourceVersionMatch")
                request.url = url.update_query(resourceVersion=await cache.relist())
            response = await send(request)
        except (ApiError, aiohttp.ClientError, TimeoutError) as error:
            note_failure(0, str(error))
            # kopf retries after this one.
            raise aiohttp.ClientConnectionError(str(error)) from error
        if not response.ok:
            note_failure(response.status, response.reason or "")
        return response

    return start_watch
