"""`maglev plan --against`: what a change would move."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, StrictInt, StrictStr, model_validator

from maglev.base.problems import Refused
from maglev.base.schema import FieldError
from maglev.tables.movement import movement_between
from maglev_cli.offline.documents import read_documents
from maglev_cli.offline.manifests import Manifests
from maglev_cli.offline.planning import PlannedService, plan_manifests
from maglev_cli.offline.shapes import Shape
from maglev_cli.output import CommandError, complain
from maglev_cli.plan.document import Document, describe

_DIGITS = 6
_NOTHING: Document = {"backends": [], "table": []}
_Key = tuple[object, ...]


class _SavedBackend(Shape):
    address: StrictStr
    port: StrictInt


class _SavedFrontend(Shape):
    address: StrictStr | None = None
    port: StrictInt
    protocol: StrictStr
    backends: list[_SavedBackend]
    table: list[Annotated[StrictInt, Field(ge=0)]] | None = None

    @model_validator(mode="after")
    def _check_table(self) -> Self:
        if self.table is None or max(self.table, default=-1) >= len(self.backends):
            raise FieldError("table", "is missing or damaged: save the plan with --table -o json")
        return self


class _SavedService(Shape):
    namespace: StrictStr
    name: StrictStr
    frontends: list[_SavedFrontend]


class _SavedPlan(Shape):
    services: list[_SavedService]


class Baseline:
    """The old side. Planned services are kept as backend sets, which are far smaller than their tables."""

    def __init__(self, planned: Sequence[PlannedService] = (), saved: Iterable[Document] = ()) -> None:
        self.backend_sets = {(each.namespace, each.name): each.backend_set for each in planned}
        self._services: dict[tuple[str, str], PlannedService | Document] = {
            **{(each.namespace, each.name): each for each in planned},
            **{(each["namespace"], each["name"]): each for each in saved},
        }
        self._removed: list[_Key] = []

    def add_movement(self, service: Document) -> Document:
        """Gives each of its frontends a `movement`."""
        remaining = self._take((service["namespace"], service["name"]))
        for key, frontend in _by_key(service).items():
            frontend["movement"] = _movement(remaining.pop(key, _NOTHING), frontend)
        self._removed += remaining
        return service

    def removed(self) -> Iterator[Document]:
        """The frontends that would go. To be read after `add_movement` has seen every service."""
        for name in list(self._services):
            self._removed += self._take(name)
        for key in sorted(self._removed, key=lambda each: each[:2]):
            yield dict(zip(("namespace", "name", "address", "port", "protocol"), key, strict=False))

    def _take(self, name: tuple[str, str]) -> dict[_Key, Document]:
        old = self._services.pop(name, {"frontends": []})
        return _by_key(describe(old) if isinstance(old, PlannedService) else old)


def read_baseline(arguments: list[str]) -> Baseline:
    documents = [document for argument in arguments for document in read_documents(argument)]
    match documents:
        case [(file, {"services": _} as saved)]:
            try:
                return Baseline(saved=_SavedPlan.parse(saved, path="").model_dump()["services"])
            except Refused as refusal:
                raise CommandError(f"{file}: {refusal}") from None
        case []:
            complain("warning", f"{', '.join(arguments)}: is empty, so every frontend counts as new")
    outcome = plan_manifests(Manifests(documents))
    if outcome.errors:
        raise CommandError(*outcome.errors)
    return Baseline(outcome.services)


def _by_key(service: Document) -> dict[_Key, Document]:
    frontends: dict[_Key, Document] = {}
    for each in service["frontends"]:
        key = service["namespace"], service["name"], each["address"], each["port"], each["protocol"]
        # A port has two frontends with no address if both families wait for a pool.
        frontends[(*key, "second") if key in frontends else key] = each
    return frontends


def _movement(old: Document, new: Document) -> Document:
    numbers: dict[tuple[str, int], int] = {}

    def renumbered(frontend: Document) -> NDArray[np.int64]:
        own = [
            numbers.setdefault((each["address"], each["port"]), len(numbers)) for each in frontend["backends"]
        ]
        return np.array(own, np.int64)[np.asarray(frontend["table"], np.int64)]

    new_table, old_table = renumbered(new), renumbered(old)
    movement = movement_between(old_table, new_table, len(numbers))
    columns = {
        "before": movement.before,
        "after": movement.after,
        "lost": movement.before - movement.kept,
        "gained": movement.after - movement.kept,
        "least": abs(movement.after - movement.before),
    }
    return {
        "moved": round(movement.moved, _DIGITS),
        "least": round(movement.least, _DIGITS),
        "backends": [
            {"address": address, "port": port}
            | {name: round(float(column[number]), _DIGITS) for name, column in columns.items()}
            for (address, port), number in numbers.items()
        ],
    }
