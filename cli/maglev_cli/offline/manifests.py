"""Sorts documents into the Kubernetes objects that we know, as if they had been applied in order."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from maglev.api.kinds import API_VERSION, GROUP
from maglev.base.problems import Problem, Refused
from maglev.base.schema import SpecModel, suggestion
from maglev_cli.offline import shapes
from maglev_cli.offline.documents import read_documents
from maglev_cli.output import CommandError

DEFAULT_NAMESPACE = "default"

# Each kind's API group and shape.
_KINDS: dict[str, tuple[str, type[SpecModel]]] = {
    "MaglevService": (GROUP, shapes.OwnObject),
    "MaglevPool": (GROUP, shapes.OwnObject),
    "MaglevBackendSet": (GROUP, shapes.OwnObject),
    "MaglevBGPPeer": (GROUP, shapes.OwnObject),
    "MaglevZone": (GROUP, shapes.OwnObject),
    "Service": ("", shapes.Service),
    "EndpointSlice": ("discovery.k8s.io", shapes.EndpointSlice),
    "Endpoints": ("", shapes.Endpoints),
    "Pod": ("", shapes.PodShape),
    "Node": ("", shapes.Node),
    "Namespace": ("", shapes.Object),
}
_CLUSTER_SCOPED = ("MaglevPool", "MaglevBGPPeer", "MaglevZone", "Node", "Namespace")


@dataclass(frozen=True, slots=True)
class Manifest:
    file: str
    kind: str
    # Empty for a cluster-scoped kind.
    namespace: str
    name: str
    body: dict[str, Any]

    @property
    def labels(self) -> dict[str, str]:
        return self.body["metadata"].get("labels") or {}

    def is_owned_by(self, kind: str) -> bool:
        return any(owner.get("kind") == kind for owner in self.body["metadata"].get("ownerReferences") or ())

    def describe(self, problem: Problem) -> str:
        return f"{self.file}: {self.kind} {self.namespace}{'/' * bool(self.namespace)}{self.name}: {problem}"


class Manifests:
    def __init__(self, documents: Iterable[tuple[str, object]]) -> None:
        """Raises CommandError for what is no Kubernetes object, or has a field of the wrong type."""
        self.warnings: list[str] = []
        self._errors: list[str] = []
        self._objects: dict[str, dict[tuple[str, str], Manifest]] = {kind: {} for kind in _KINDS}
        for file, document in documents:
            self._add(file, document)
        if self._errors:
            raise CommandError(*self._errors)

    def of_kind(self, kind: str) -> list[Manifest]:
        return [manifest for _, manifest in sorted(self._objects[kind].items())]

    def get(self, kind: str, namespace: str, name: str) -> Manifest | None:
        return self._objects[kind].get((namespace, name))

    def labels_of_namespace(self, name: str) -> dict[str, str]:
        found = self.get("Namespace", "", name)
        return (found.labels if found else {}) | {"kubernetes.io/metadata.name": name}

    def _add(self, file: str, document: object) -> None:
        if isinstance(document, list):
            document = {"kind": "List", "items": document}
        if not isinstance(document, dict):
            self._errors.append(f"{file}: {document!r:.60} is not a Kubernetes object")
        elif not isinstance(kind := document.get("kind"), str):
            if document.keys() & {"apiVersion", "metadata", "spec"}:
                self._errors.append(
                    f"{file}: object {_stated(document, 'name') or 'without a name'}: kind: is required"
                )
            elif document:
                self.warnings.append(f"{file}: skipped a document that has no kind")
        elif kind.endswith("List") and isinstance(document.get("items"), list):
            for item in _items(document):
                self._add(file, item)
        else:
            self._add_object(file, kind, document)

    def _add_object(self, file: str, kind: str, body: dict[str, Any]) -> None:
        api_version = body.get("apiVersion")
        group = str(api_version).rpartition("/")[0]
        if kind not in _KINDS:
            meant = (k for k, (own, _) in _KINDS.items() if k.lower() == kind.lower() and group == own)
            if known := next(meant, None):
                name = _stated(body, "name") or "without a name"
                self._errors.append(
                    f"{file}: object {name}: kind: there is no kind {kind}; did you mean {known}?"
                )
            elif group == GROUP:
                hint = suggestion(kind, [each for each in _KINDS if _KINDS[each][0] == GROUP])
                self.warnings.append(f"{file}: skipped the unknown kind {kind}; {hint}")
            return
        known_group, shape = _KINDS[kind]
        if group and known_group not in (group, GROUP):
            return

        namespace = "" if kind in _CLUSTER_SCOPED else _stated(body, "namespace") or DEFAULT_NAMESPACE
        name = _stated(body, "name")
        if not name and (prefix := _stated(body, "generateName")):
            name = f"{prefix}{len(self._objects[kind])}"
        manifest = Manifest(file, kind, namespace, name or "(no name)", body)
        try:
            shape.parse(body, path="")
            if not name:
                raise Refused(Problem("InvalidSpec", "is required", "metadata.name"))
            if known_group == GROUP and api_version not in (None, API_VERSION):
                raise Refused(
                    Problem("InvalidSpec", f"must be {API_VERSION}, not {api_version}", "apiVersion")
                )
        except Refused as refusal:
            self._errors += map(manifest.describe, refusal.problems)
        else:
            body["metadata"] = _with_text_values(body["metadata"]) | {"name": name}
            self._objects[kind][namespace, name] = manifest


def read_manifests(arguments: Iterable[str]) -> Manifests:
    """Reads what `-f` named. Of two objects with one kind and name, the later counts."""
    return Manifests(document for argument in arguments for document in read_documents(argument))


def _stated(body: dict[str, Any], field: str) -> str:
    metadata = body.get("metadata")
    return str(metadata.get(field) or "") if isinstance(metadata, dict) else ""


def _items(listing: dict[str, Any]) -> Iterator[object]:
    """The items of a typed list, such as a ServiceList, need not repeat their kind."""
    kind = listing["kind"].removesuffix("List")
    implied = {"kind": kind, "apiVersion": listing.get("apiVersion")} if kind else {}
    for item in listing["items"]:
        if item is not None:
            yield implied | item if isinstance(item, dict) else item


def _with_text_values(metadata: dict[str, Any]) -> dict[str, Any]:
    """A label or annotation such as `maglev.lb/weight: 3` has one meaning, even without its quotes."""
    return metadata | {
        field: {
            key: "" if value is None else str(value) for key, value in (metadata.get(field) or {}).items()
        }
        for field in ("labels", "annotations")
    }
