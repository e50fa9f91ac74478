"""Stands in for the API server: it keeps objects, numbers their versions, and serves lists and watches."""

import asyncio
import itertools
import json
import uuid
from collections import Counter, defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from http import HTTPStatus

from maglev_kube.api import ApiError, Selection
from maglev_kube.resources import EVENTS, Object, Resource, key_of
from maglev_operator.runtime.events import timestamp


class MemoryApi:
    """Has the methods of `Api` that the operator and the agent call. tests/apiserver has the real one."""

    def __init__(self) -> None:
        self.objects: dict[Resource, dict[str, Object]] = defaultdict(dict)
        self.version = 1
        # By resource and key.
        self.writes: Counter[tuple[Resource, str]] = Counter()
        self._watches: list[tuple[Selection, asyncio.Queue[Object]]] = []

    def put(self, resource: Resource, obj: Object) -> Object:
        obj = json.loads(json.dumps(obj))
        metadata, old = obj["metadata"], self.objects[resource].get(key_of(obj))
        before = old["metadata"] if old else {"uid": metadata.get("uid") or str(uuid.uuid4())}
        is_changed = old is None or old.get("spec") != obj.get("spec")
        metadata["uid"] = before["uid"]
        metadata["creationTimestamp"] = before.get("creationTimestamp") or timestamp()
        metadata["generation"] = before.get("generation", 0) + is_changed
        self.objects[resource][key_of(obj)] = obj
        self.writes[resource, key_of(obj)] += 1
        self._tell(resource, old, obj)
        return obj

    def remove(self, resource: Resource, key: str) -> None:
        if old := self.objects[resource].pop(key, None):
            self._tell(resource, old, None)

    async def get(self, resource: Resource, namespace: str | None, name: str) -> Object | None:
        return self.objects[resource].get(_key(namespace, name))

    async def create(self, resource: Resource, obj: Object) -> Object:
        if resource == EVENTS:
            return obj
        if key_of(obj) in self.objects[resource]:
            raise ApiError(HTTPStatus.CONFLICT, "it exists already")
        return self.put(resource, obj)

    async def replace(self, resource: Resource, obj: Object, subresource: str = "") -> Object:
        old = self._current(resource, obj)
        return self.put(resource, old | {subresource: obj[subresource]} if subresource else obj)

    async def patch(self, resource: Resource, obj: Object, subresource: str = "") -> Object:
        return self.put(resource, _merged(self._current(resource, obj), obj))

    async def delete(
        self, resource: Resource, namespace: str | None, name: str, uid: str | None = None
    ) -> None:
        old = await self.get(resource, namespace, name)
        if old and uid not in (None, old["metadata"]["uid"]):
            raise ApiError(HTTPStatus.CONFLICT, "it has another UID")
        self.remove(resource, _key(namespace, name))

    async def pages(self, selection: Selection) -> AsyncIterator[Object]:
        items = [obj for obj in self.objects[selection.resource].values() if _selects(selection, obj)]
        yield {"metadata": {"resourceVersion": str(self.version)}, "items": items}

    @asynccontextmanager
    async def watch(self, selection: Selection, since: str) -> AsyncIterator[AsyncIterator[Object]]:
        if int(since) != self.version:
            raise ApiError(HTTPStatus.GONE, "no history is kept")
        self._watches.append(watch := (selection, asyncio.Queue()))
        try:
            yield (await watch[1].get() for _ in itertools.count())
        finally:
            self._watches.remove(watch)

    def _current(self, resource: Resource, obj: Object) -> Object:
        old = self.objects[resource].get(key_of(obj))
        if old is None:
            raise ApiError(HTTPStatus.NOT_FOUND, "it does not exist")
        for field in obj["metadata"].keys() & {"uid", "resourceVersion"}:
            if obj["metadata"][field] != old["metadata"][field]:
                raise ApiError(HTTPStatus.CONFLICT, f"its {field} has changed")
        return old

    def _tell(self, resource: Resource, old: Object | None, new: Object | None) -> None:
        self.version += 1
        last = new or old
        last["metadata"] = last["metadata"] | {"resourceVersion": str(self.version)}
        for selection, events in self._watches:
            if selection.resource == resource:
                if new and _selects(selection, new):
                    events.put_nowait({"type": "MODIFIED" if old else "ADDED", "object": new})
                elif old and _selects(selection, old):
                    events.put_nowait({"type": "DELETED", "object": last})


def _key(namespace: str | None, name: str) -> str:
    return f"{namespace}/{name}" if namespace else name


def _selects(selection: Selection, obj: Object) -> bool:
    labels = obj["metadata"].get("labels") or {}
    for name, has_value, value in (term.partition("=") for term in selection.labels.split(",") if term):
        if name not in labels or (has_value and labels[name] != value):
            return False
    if selection.fields:
        path, value = selection.fields.split("=")
        part, field = path.split(".")
        if obj[part].get(field) != value:
            return False
    return selection.namespace in (None, obj["metadata"].get("namespace"))


def _merged(target: object, patch: object) -> object:
    """RFC 7386."""
    if not isinstance(patch, dict):
        return patch
    kept = target if isinstance(target, dict) else {}
    merged = kept | {name: _merged(kept.get(name), value) for name, value in patch.items()}
    return {name: value for name, value in merged.items() if value is not None}
