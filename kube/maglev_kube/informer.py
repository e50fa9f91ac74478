"""Keeps a store current by listing and watching, for ever."""

import asyncio
import logging
import random
import time
from collections.abc import Callable
from http import HTTPStatus
from typing import NoReturn, TypeVar

from maglev_kube.api import Api, ApiError, Selection
from maglev_kube.resources import Object
from maglev_kube.store import Store

logger = logging.getLogger(__name__)

T = TypeVar("T")

FIRST_RETRY_SECONDS = 0.2
LONGEST_RETRY_SECONDS = 8.0


class Informer(Store[T]):
    def __init__(self, api: Api, selection: Selection, transform: Callable[[Object], T | None]) -> None:
        super().__init__(transform)
        self._api = api
        self._selection = selection
        self._version: str | None = None
        self._lost_at: float | None = time.monotonic()
        # Why the last attempt failed; None while the watch is open.
        self.error: str | None = None

    @property
    def stale_seconds(self) -> float:
        """For how long changes may have been missed. 0 while the watch is open."""
        return 0.0 if self._lost_at is None else time.monotonic() - self._lost_at

    async def run(self) -> NoReturn:
        delay = FIRST_RETRY_SECONDS
        while True:
            started = time.monotonic()
            try:
                await self._watch(self._version or await self.relist())
            except ApiError as error:
                self.note_failure(error)
            if time.monotonic() - started > LONGEST_RETRY_SECONDS:
                delay = FIRST_RETRY_SECONDS
                if self.error is None:
                    continue
            # The jitter keeps all nodes from returning to a restarted server at once.
            await asyncio.sleep(delay * random.uniform(0.5, 1))
            delay = min(2 * delay, LONGEST_RETRY_SECONDS)

    def note_failure(self, error: ApiError) -> None:
        # A server that was away may have been restored. A watch would not tell what that undid.
        if error.status != HTTPStatus.TOO_MANY_REQUESTS:
            self._version = None
            self.doubt_history()
        if self.error is None and error.status != HTTPStatus.GONE:
            logger.warning("Cannot watch %s, retrying: %s", self._selection.resource.plural, error)
        self._lost_at = self._lost_at or time.monotonic()
        self.error = str(error)

    async def relist(self) -> str:
        """Replaces the items. Returns the version to watch from."""
        listed: dict[str, T | None] = {}
        version = ""
        async for page in self._api.pages(self._selection):
            listed |= self.convert_all(page["items"])
            version = page["metadata"]["resourceVersion"]
        self._lost_at = self.error = None
        self.replace(listed, int(version))
        self._version = version
        return version

    async def _watch(self, since: str) -> None:
        async with self._api.watch(self._selection, since) as events:
            self._lost_at = self.error = None
            async for event in events:
                obj = event["object"]
                if event["type"] != "BOOKMARK":
                    self.note_event(event["type"], obj)
                self._version = obj["metadata"]["resourceVersion"]
