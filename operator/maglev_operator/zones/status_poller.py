"""Reads what this site's name servers know of the other sites."""

import asyncio
import logging
from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path

import aiohttp
from yarl import URL

from maglev.protocol.sites import STATUS_PORT, VIEW_PATH, NameServerStatus
from maglev_kube.endpoints import token_headers
from maglev_operator.watch.cluster import WatchedCluster

logger = logging.getLogger(__name__)

POLL_SECONDS = 1.0
TIMEOUT_SECONDS = 3.0
# Failures in a row after which the last status no longer counts.
MAX_FAILURES = 5


class StatusPoller:
    def __init__(
        self, cluster: WatchedCluster, service_key: str, token_file: Path, on_change: Callable[[], None]
    ) -> None:
        self.status: NameServerStatus | None = None
        # Set once it is known whether there is one.
        self.asked = asyncio.Event()
        self._cluster = cluster
        self._service_key = service_key
        self._token_file = token_file
        self._on_change = on_change
        self._tag = ""

    @property
    def name_owners(self) -> dict[str, str]:
        zones = self.status.zones.values() if self.status else ()
        return {name: namespace for zone in zones for name, namespace in zone.holders.items()}

    async def run(self) -> None:
        failures, turn = 0, 0
        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=TIMEOUT_SECONDS)) as session:
            while True:
                status, addresses = self.status, self._addresses()
                try:
                    if not addresses:
                        raise ConnectionError
                    status, failures = await self._read(session, addresses[turn % len(addresses)]), 0
                except (aiohttp.ClientError, OSError, ValueError) as error:
                    failures, turn = failures + 1, turn + 1
                    if failures == MAX_FAILURES and addresses:
                        logger.warning("Cannot read a name server's status: %s", str(error) or "timed out")
                    if failures >= MAX_FAILURES:
                        status, self._tag = None, ""
                if status != self.status:
                    self.status = status
                    self._on_change()
                self.asked.set()
                await asyncio.sleep(POLL_SECONDS)

    def _addresses(self) -> list[str]:
        endpoints = (
            e for each in self._cluster.slices_of(self._service_key) for e in each.get("endpoints") or ()
        )
        return sorted(e["addresses"][0] for e in endpoints if (e.get("conditions") or {}).get("ready", True))

    async def _read(self, session: aiohttp.ClientSession, address: str) -> NameServerStatus | None:
        url = URL.build(scheme="http", host=address, port=STATUS_PORT, path=VIEW_PATH)
        headers = token_headers(self._token_file) | {"If-None-Match": self._tag}
        async with session.get(url, headers=headers, raise_for_status=True) as response:
            if response.status == HTTPStatus.NOT_MODIFIED:
                return self.status
            status = NameServerStatus.model_validate_json(await response.read())
            self._tag = response.headers.get("ETag", "")
            return status
