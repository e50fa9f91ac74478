"""Writes crds/ and the chart's copy. After changing a model or KINDS, run `python -m devtools.crds`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel

from maglev.api.backendset import BackendSet
from maglev.api.bgp import PeerSpec
from maglev.api.kinds import GROUP, VERSION
from maglev.api.pool import PoolSpec
from maglev.api.query import QuerySpec, QueryStatus
from maglev.api.service import ServiceSpec
from maglev.api.status import PeerStatus, PoolStatus, ServiceStatus, ZoneStatus
from maglev.api.zone import ZoneSpec
from maglev.base.schema import SpecModel

DIRECTORY = Path(__file__).parent.parent / "crds"
# A copy, since Flux follows no link out of a chart.
CHART_DIRECTORY = DIRECTORY.parent / "charts/maglev/crds"
HEADER = "# Generated from the models in core/maglev by `python -m devtools.crds`.\n"

Schema = dict[str, Any]


@dataclass(frozen=True)
class Column:
    name: str
    path: str
    type: str = "string"
    # Shown only by `kubectl get -o wide`.
    wide: bool = False


@dataclass(frozen=True)
class Kind:
    name: str
    short_name: str
    description: str
    spec: type[BaseModel]
    status: type[BaseModel] | None
    columns: tuple[Column, ...]
    namespaced: bool = True
    # Lists in the spec that only our programs check.
    unchecked: tuple[str, ...] = ()
    # The API server then need not note an owner for each field of the spec.
    has_one_writer: bool = False

    @property
    def plural(self) -> str:
        return re.sub("y$", "ie", self.name.lower()) + "s"


def _condition(kind: str, field: str = "status") -> str:
    return f'.status.conditions[?(@.type=="{kind}")].{field}'


KINDS = (
    Kind(
        "MaglevService",
        "mgs",
        "A virtual IP that every node balances over the pods of some Services.",
        ServiceSpec,
        ServiceStatus,
        (
            Column("Addresses", ".status.addresses"),
            Column("Backends", ".status.backends.active", "integer"),
            Column("Nodes", ".status.nodes.summary"),
            Column("Ready", _condition("Ready")),
            Column("Reason", _condition("Ready", "reason")),
            Column("Degraded", _condition("Degraded")),
            Column("Cause", _condition("Degraded", "reason")),
            Column("Algorithm", ".spec.algorithm", wide=True),
            Column("Forwarding", ".spec.forwarding", wide=True),
            Column("Draining", ".status.backends.draining", "integer", wide=True),
            Column("Oversubscription", ".status.balance.maxOversubscription", "number", wide=True),
        ),
    ),
    Kind(
        "MaglevPool",
        "mgp",
        "Addresses that MaglevServices may use. For the cluster's administrator.",
        PoolSpec,
        PoolStatus,
        (
            Column("Addresses", ".spec.addresses"),
            Column("Auto-assign", ".spec.autoAssign", "boolean"),
            Column("Assigned", ".status.assigned", "integer"),
            Column("Available", ".status.available", "integer"),
            Column("Accepted", _condition("Accepted")),
            Column("Degraded", _condition("Degraded")),
        ),
        namespaced=False,
    ),
    Kind(
        "MaglevBGPPeer",
        "mgbp",
        "A router that nodes announce addresses to. For the cluster's administrator.",
        PeerSpec,
        PeerStatus,
        (
            Column("Address", ".spec.address"),
            Column("Interface", ".spec.interface"),
            Column("ASN", ".spec.asn", "integer"),
            Column("Sessions", ".status.summary"),
            Column("Established", _condition("Established")),
            Column("Message", _condition("Established", "message"), wide=True),
        ),
        namespaced=False,
    ),
    Kind(
        "MaglevZone",
        "mgz",
        "A DNS zone that steers clients between sites. For the clusters' administrator.",
        ZoneSpec,
        ZoneStatus,
        (
            Column("Domain", ".spec.domain"),
            Column("Site", ".status.site"),
            Column("Heard", ".status.summary"),
            Column("Names", ".status.names", "integer"),
            Column("Ready", _condition("Ready")),
            Column("Reason", _condition("Ready", "reason")),
            Column("Degraded", _condition("Degraded")),
            Column("Cause", _condition("Degraded", "reason")),
        ),
        namespaced=False,
    ),
    Kind(
        "MaglevBackendSet",
        "mgbs",
        "What every node forwards by, for the MaglevService of the same name. Only the operator writes it.",
        BackendSet,
        None,
        (
            Column("Addresses", ".spec.addresses"),
            Column("Algorithm", ".spec.algorithm"),
            Column("Generation", ".metadata.generation", "integer"),
        ),
        unchecked=("backends",),
        has_one_writer=True,
    ),
    Kind(
        "MaglevQuery",
        "mgq",
        "A question about its own namespace, from the `maglev` command. It is answered, and soon deleted.",
        QuerySpec,
        QueryStatus,
        (Column("Service", ".spec.service"), Column("Answered", ".status.answered", "boolean")),
    ),
)


def render(kind: Kind) -> str:
    properties = {"spec": _schema_of(kind.spec)}
    for name in kind.unchecked:
        properties["spec"]["properties"][name] = _unchecked(properties["spec"]["properties"][name])
    if kind.has_one_writer:
        properties["spec"]["x-kubernetes-map-type"] = "atomic"
    if kind.status:
        properties["status"] = {"description": "What the operator last observed.", **_schema_of(kind.status)}
        conditions = properties["status"]["properties"].get("conditions", {})
        conditions |= {"x-kubernetes-list-type": "map", "x-kubernetes-list-map-keys": ["type"]}
    root = {"description": kind.description, "type": "object", "required": ["spec"], "properties": properties}
    columns = [
        {"name": column.name, "type": column.type, "jsonPath": column.path, "priority": int(column.wide)}
        for column in (*kind.columns, Column("Age", ".metadata.creationTimestamp", "date"))
    ]
    version = {
        "name": VERSION,
        "served": True,
        "storage": True,
        **({"subresources": {"status": {}}} if kind.status else {}),
        "additionalPrinterColumns": columns,
        "schema": {"openAPIV3Schema": root},
    }
    names = {
        "kind": kind.name,
        "plural": kind.plural,
        "singular": kind.name.lower(),
        "shortNames": [kind.short_name],
        "categories": ["maglev"],
    }
    document = {
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": f"{kind.plural}.{GROUP}"},
        "spec": {
            "group": GROUP,
            "scope": "Namespaced" if kind.namespaced else "Cluster",
            "names": names,
            "versions": [version],
        },
    }
    return HEADER + yaml.dump(document, Dumper=_PlainDumper, sort_keys=False, width=110)


def path_of(kind: Kind) -> Path:
    return DIRECTORY / f"{kind.plural}.yaml"


class _PlainDumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True


def _schema_of(model: type[BaseModel]) -> Schema:
    schema = model.model_json_schema()
    return _structural(schema, schema.pop("$defs", {}), with_defaults=issubclass(model, SpecModel))


def _unchecked(listing: Schema) -> Schema:
    """Checking thousands of objects takes the API server three times as long as storing them."""
    fields = (f"- {name}: {field['description']}" for name, field in listing["items"]["properties"].items())
    description = "\n".join((f"{listing['description']} It is a list, and each item has:", *fields))
    return {"description": description, "x-kubernetes-preserve-unknown-fields": True}


def _structural(node: Schema, definitions: Mapping[str, Schema], *, with_defaults: bool) -> Schema:
    """Rewrites JSON Schema as Kubernetes wants it: no references, no null types, no titles."""
    node = dict(node)
    if "anyOf" in node:
        (present,) = (option for option in node.pop("anyOf") if option != {"type": "null"})
        node = present | node
    if "$ref" in node:
        node = definitions[node.pop("$ref").rpartition("/")[2]] | node
    if "const" in node:
        node["enum"] = [node.pop("const")]
    node.pop("title", None)
    # Empty defaults would only clutter `kubectl get`, and the server would put back what a program left out.
    default = node.pop("default", None)
    if with_defaults and isinstance(default, str | int):
        node["default"] = default
    if isinstance(node.get("additionalProperties"), bool):
        del node["additionalProperties"]

    def nested(child: Schema) -> Schema:
        return _structural(child, definitions, with_defaults=with_defaults)

    for key in ("items", "additionalProperties"):
        if key in node:
            node[key] = nested(node[key])
    if "properties" in node:
        node["properties"] = {name: nested(child) for name, child in node["properties"].items()}
    return {key: node[key] for key in sorted(node, key=lambda key: (key not in ("description", "type"), key))}


if __name__ == "__main__":
    for each in KINDS:
        for directory in (DIRECTORY, CHART_DIRECTORY):
            (directory / path_of(each).name).write_text(render(each))
