"""Finds the services that a round must program, without looking at the others."""

import time
from collections.abc import Mapping

from maglev_agent.desired.snapshots import changed_keys
from maglev_agent.desired.wanted import PublishedSet, Wanted
from maglev_agent.handoff.freshness import ViewDigest
from maglev_agent.services.owners import FrontendOwners
from maglev_agent.services.registry import Services

RETRY_SECONDS = 3.0


class Changes:
    def __init__(self, services: Services, owners: FrontendOwners, digest: ViewDigest) -> None:
        """`owners` and `digest` are told of each set that comes, changes or goes."""
        self._services = services
        self._owners = owners
        self._digest = digest
        # Of the last view.
        self._sets: Mapping[str, PublishedSet] = {}
        self._unreadable: Mapping[str, str] = {}
        self._retry_due = 0.0

    def find(self, wanted: Wanted) -> set[str]:
        """The services whose sets have changed, that were given a frontend, or that failed a while ago."""
        changed = changed_keys(self._sets, wanted.sets)
        for key in changed:
            old, new = self._sets.get(key), wanted.sets.get(key)
            self._digest.note_set(old, new)
            self._owners.note_wanted(key, old.spec if old else None, new.spec if new else None)
        changed |= changed_keys(self._unreadable, wanted.unreadable) | self._owners.new_owners
        if time.monotonic() >= self._retry_due:
            changed.update(key for key in self._services.errors() if key in wanted.sets)
        self._sets, self._unreadable = wanted.sets, wanted.unreadable
        return changed

    def postpone_retries(self) -> None:
        self._retry_due = time.monotonic() + RETRY_SECONDS
