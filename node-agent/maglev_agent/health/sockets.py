"""Bounds the connections that the agent has open to pods, so that one namespace cannot take them all."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Hashable
from weakref import WeakValueDictionary


class SocketLimit:
    def __init__(self, most: int) -> None:
        self._all = asyncio.Semaphore(most)
        self._most_for_one = most * 3 // 4
        self._by_namespace: WeakValueDictionary[Hashable, asyncio.Semaphore] = WeakValueDictionary()

    @contextlib.asynccontextmanager
    async def taken_by(self, namespace: Hashable) -> AsyncIterator[None]:
        own = self._by_namespace.setdefault(namespace, asyncio.Semaphore(self._most_for_one))
        async with own, self._all:
            yield
