"""Turns the agent's four watches into `Wanted`."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from pydantic import ValidationError

from maglev.api.backendset import BackendSet
from maglev.base.waiting import wait_at_most
from maglev.protocol.keys import ClusterKeys
from maglev.protocol.roster import ROSTER_CONFIG_MAP, ROSTER_KEY, Roster
from maglev_agent.desired.absence import OperatorWatch
from maglev_agent.desired.snapshots import Snapshots
from maglev_agent.desired.stand_in import StandIn
from maglev_agent.desired.wanted import LocalPod, PublishedSet, Wanted
from maglev_agent.settings import AgentSettings
from maglev_kube import resources
from maglev_kube.api import Api, Selection
from maglev_kube.informer import Informer
from maglev_kube.resources import Object, Resource

log = logging.getLogger(__name__)

FIRST_LOOK_SECONDS = 30


class Source(Protocol):
    async def run(self, on_change: Callable[[Wanted], None]) -> None:
        """Runs for ever."""

    @property
    def stale_seconds(self) -> float:
        """For how long changes may have been missed."""

    def waiting_for(self) -> list[str]:
        """Why there has been no view yet."""

    def note_operator(self) -> None:
        """The operator has just asked for a report."""


@dataclass(frozen=True, slots=True)
class Unreadable:
    reason: str


class ClusterSource:
    def __init__(self, api: Api, settings: AgentSettings) -> None:
        def named(resource: Resource, name: str) -> Selection:
            return Selection(resource, settings.namespace, fields=f"metadata.name={name}")

        local_pods = Selection(resources.PODS, fields=f"spec.nodeName={settings.node_name}")
        self._sets = Informer(api, Selection(resources.BACKEND_SETS), read_set)
        self._pods = Informer(api, local_pods, read_pod)
        self._rosters = Informer(api, named(resources.CONFIG_MAPS, ROSTER_CONFIG_MAP), read_roster)
        self._secrets = Informer(api, named(resources.SECRETS, settings.keys_secret), read_keys)
        self._roster_name = f"the ConfigMap {settings.namespace}/{ROSTER_CONFIG_MAP}"
        self._keys_name = f"the Secret {settings.namespace}/{settings.keys_secret}"
        self._informers: dict[str, Informer[Any]] = {
            "MaglevBackendSets": self._sets,
            "this node's Pods": self._pods,
            self._roster_name: self._rosters,
            self._keys_name: self._secrets,
        }
        # The last good ones: deleting or spoiling either object must not stop a node.
        self._roster: Roster | None = None
        self._keys: ClusterKeys | None = None
        self._readable_sets = Snapshots[PublishedSet]()
        # The same, or in their place interim ones.
        self._sets_in_force = Snapshots[PublishedSet]()
        self._unreadable_sets = Snapshots[str]()
        self._pods_by_uid = Snapshots[LocalPod]()
        self._changed = asyncio.Event()
        self._operator = OperatorWatch(api, settings.namespace)
        self._stand_in = StandIn(api, self._operator, self._readable_sets.take, self._use_interim)
        self._interim_version = 0
        self._sets.subscribe(self._note_set)
        self._pods.subscribe(self._note_pod)

    @property
    def stale_seconds(self) -> float:
        return max(informer.stale_seconds for informer in self._informers.values())

    def waiting_for(self) -> list[str]:
        unlisted = [
            f"cannot list {name} yet: {informer.error or 'waiting for the API server'}"
            for name, informer in self._informers.items()
            if not informer.synced.is_set()
        ]
        needed = {self._roster_name: self._roster, self._keys_name: self._keys}
        return unlisted or [self._fault_of(name) for name, value in needed.items() if value is None]

    def note_operator(self) -> None:
        self._operator.note_heard()

    async def run(self, on_change: Callable[[Wanted], None]) -> None:
        changed = self._changed
        async with asyncio.TaskGroup() as tasks:
            for informer in self._informers.values():
                informer.subscribe(lambda *_: changed.set())
                tasks.create_task(informer.run())
            for informer in self._informers.values():
                await informer.synced.wait()
            # The published sets may be older than what the last agent has left in the maps.
            tasks.create_task(self._stand_in.run())
            await wait_at_most(self._stand_in.has_looked, FIRST_LOOK_SECONDS)
            while True:
                changed.clear()
                if wanted := self._view():
                    on_change(wanted)
                else:
                    log.warning("%s", "; ".join(self.waiting_for()))
                await changed.wait()

    def _view(self) -> Wanted | None:
        rosters = (found for found in self._rosters.items.values() if isinstance(found, Roster))
        keys = (found for found in self._secrets.items.values() if isinstance(found, ClusterKeys))
        self._roster, self._keys = next(rosters, self._roster), next(keys, self._keys)
        if self._roster is None or self._keys is None:
            return None
        self._stand_in.node_count = len(self._roster.nodes)
        return Wanted(
            keys=self._keys,
            roster=self._roster,
            sets=self._sets_in_force.take(),
            unreadable=self._unreadable_sets.take(),
            pods=self._pods_by_uid.take(),
            version=max(
                self._sets.changed_at_version, self._secrets.changed_at_version, self._interim_version
            ),
        )

    def _note_set(self, key: str, _: object, new: PublishedSet | Unreadable | None) -> None:
        for sets in (self._readable_sets, self._sets_in_force):
            sets.put(key, new if isinstance(new, PublishedSet) else None)
        self._unreadable_sets.put(key, new.reason if isinstance(new, Unreadable) else None)

    def _use_interim(self, sets: Mapping[str, PublishedSet], version: int) -> None:
        for key, each in sets.items():
            self._sets_in_force.put(key, each)
        self._interim_version = version
        self._changed.set()

    def _note_pod(self, _: str, old: LocalPod | None, new: LocalPod | None) -> None:
        if old:
            self._pods_by_uid.put(old.uid, None)
        if new:
            self._pods_by_uid.put(new.uid, new)

    def _fault_of(self, name: str) -> str:
        for found in self._informers[name].items.values():
            if isinstance(found, Unreadable):
                return f"{name} cannot be used: {found.reason}"
        return f"{name} does not exist yet: check that the operator runs"


def read_set(obj: Object) -> PublishedSet | Unreadable:
    metadata = obj["metadata"]
    try:
        # Served as if an unknown field were absent, a set could go where its owner has forbidden.
        spec = BackendSet.model_validate(obj.get("spec"), extra="forbid")
    except ValidationError as error:
        return _unreadable(
            obj, f"this agent cannot read the backend set, and may be too old: {_first(error)}"
        )
    return PublishedSet(
        metadata["namespace"], metadata["name"], metadata["uid"], metadata["generation"], spec
    )


def read_pod(obj: Object) -> LocalPod | None:
    metadata, status = obj["metadata"], obj.get("status") or {}
    # A finished pod still shows its addresses, which the next pod may already have.
    if status.get("phase") in ("Succeeded", "Failed"):
        return None
    addresses = tuple(entry["ip"] for entry in status.get("podIPs") or ())
    return LocalPod(metadata["namespace"], metadata["name"], metadata["uid"], addresses)


def read_roster(obj: Object) -> Roster | Unreadable:
    try:
        return Roster.model_validate_json((obj.get("data") or {}).get(ROSTER_KEY, ""))
    except ValidationError as error:
        return _unreadable(obj, f"{ROSTER_KEY}: {_first(error)}")


def read_keys(obj: Object) -> ClusterKeys | Unreadable:
    try:
        return ClusterKeys.of_secret(obj.get("data") or {})
    except ValueError as error:
        return _unreadable(obj, str(error))


def _unreadable(obj: Object, reason: str) -> Unreadable:
    log.error("%s: %s", resources.key_of(obj), reason)
    return Unreadable(reason)


def _first(error: ValidationError) -> str:
    fault = error.errors()[0]
    return ": ".join(filter(None, (".".join(map(str, fault["loc"])), fault["msg"])))
