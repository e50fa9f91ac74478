"""Sorts documents into the objects that an import reads, and warns of each other one."""

from dataclasses import dataclass
from typing import Any

from maglev_cli.importing.fields import Fields
from maglev_cli.importing.files import Documents
from maglev_cli.importing.kinds import NOT_READ, READ
from maglev_cli.importing.report import Report

_BOOKKEEPING = (
    *("annotations", "creationTimestamp", "deletionGracePeriodSeconds", "deletionTimestamp", "finalizers"),
    *("generateName", "generation", "managedFields", "ownerReferences", "resourceVersion", "selfLink", "uid"),
)


@dataclass(frozen=True)
class Source:
    namespace: str
    name: str
    labels: dict[str, str]
    body: Fields


class Objects:
    def __init__(self, documents: Documents, report: Report) -> None:
        self._report = report
        self._by_kind: dict[str, dict[tuple[str, str], Source]] = {kind: {} for kind in READ}
        # Documents that are no Kubernetes object, as the contents of MetalLB's ConfigMap are.
        self.bare: list[Fields] = []
        for file, document in documents:
            self._add(file, document)

    def of_kind(self, kind: str) -> list[Source]:
        return [source for _, source in sorted(self._by_kind[kind].items())]

    def warn_of_unread(self) -> None:
        # Services and Namespaces stay as they are, and most of a pod's fields are no settings of kube-vip.
        kinds = (kind for kind in READ if kind not in ("Service", "Namespace", "DaemonSet", "Pod"))
        for body in (*(each.body for kind in kinds for each in self.of_kind(kind)), *self.bare):
            body.warn_of_unread()

    def _add(self, file: str, document: object) -> None:
        if isinstance(document, list):
            document = {"kind": "List", "items": document}
        if not isinstance(document, dict):
            self._report.errors.append(f"{file}: holds something that is not a Kubernetes object")
            return
        kind = document.get("kind")
        if isinstance(kind, str) and kind.endswith("List") and isinstance(document.get("items") or [], list):
            # The items of a typed list need not repeat their kind.
            implied = {"kind": kind.removesuffix("List"), "apiVersion": document.get("apiVersion")}
            for item in filter(None, document.get("items") or ()):
                self._add(file, implied | item if isinstance(item, dict) else item)
        elif document.keys() & {"kind", "apiVersion", "metadata", "spec"}:
            self._add_object(file, document)
        elif document:
            self.bare.append(Fields(self._report, file, document))

    def _add_object(self, file: str, document: dict[str, Any]) -> None:
        body = Fields(self._report, ": ".join(filter(None, (file, _title(document)))), document)
        body.require("kind")
        if not (kind := body.text("kind")):
            return
        group, _, version = body.text("apiVersion").rpartition("/")
        # Calico, for one, also has a kind BGPPeer.
        if kind not in READ or (group and group != READ[kind].group):
            cure = f": {NOT_READ[kind]}" if kind in NOT_READ else ""
            body.warn("kind", f"{kind} of {body.text('apiVersion') or 'no apiVersion'} is not imported{cure}")
            return
        if group != READ[kind].group or version not in READ[kind].versions:
            known = " or ".join(f"{READ[kind].group}/{each}".lstrip("/") for each in READ[kind].versions)
            body.fail("apiVersion", f"must be {known}, not {body.text('apiVersion') or 'empty'}")
            return

        body.ignore("status")
        metadata = body.child("metadata")
        metadata.require("name")
        metadata.ignore(*_BOOKKEEPING)
        source = Source(metadata.text("namespace"), metadata.text("name"), _labels(metadata), body)
        earlier = self._by_kind[kind].get((source.namespace, source.name))
        if earlier and earlier.body.values != document:
            earlier.body.warn("metadata.name", "is given again later, and only the later one is imported")
        if source.name:
            self._by_kind[kind][source.namespace, source.name] = source


def _title(document: dict[str, Any]) -> str:
    metadata = document["metadata"] if isinstance(document.get("metadata"), dict) else {}
    parts = (document.get("kind"), metadata.get("namespace"), metadata.get("name"))
    kind, namespace, name = (str(part) if isinstance(part, str | int) else "" for part in parts)
    return f"{kind or 'object'} {namespace}{'/' * bool(namespace)}{name or '(no name)'}"


def _labels(metadata: Fields) -> dict[str, str]:
    labels = metadata.child("labels")
    labels.ignore_the_rest()
    return {
        str(key): str(value).lower() if isinstance(value, bool) else "" if value is None else str(value)
        for key, value in labels.values.items()
    }
