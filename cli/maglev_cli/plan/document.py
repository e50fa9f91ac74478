"""A service as `-o json` prints it. Its tables stay arrays until then."""

from typing import Any

import numpy as np

from maglev.base.addresses import parse_address
from maglev.planner.access import SourceLists
from maglev.tables import build_frontends, digest_of, frontend_digest
from maglev.tables.frontend import Frontend
from maglev_cli.offline.planning import UNASSIGNED, PlannedService

Document = dict[str, Any]


def describe(service: PlannedService) -> Document:
    frontends = build_frontends(service.backend_set)
    return {
        "namespace": service.namespace,
        "name": service.name,
        "algorithm": str(service.backend_set.algorithm),
        **_describe_sources(service.source_lists),
        "digest": digest_of(frontends),
        "frontends": [_describe_frontend(frontend) for frontend in frontends],
    }


def for_printing(service: Document, *, with_tables: bool) -> Document:
    for frontend in service["frontends"]:
        table = frontend.pop("table")
        if with_tables:
            frontend["table"] = table.tolist()
    return service


def _describe_sources(lists: SourceLists) -> Document:
    named = {"sourceRanges": lists.allowed, "deniedSourceRanges": lists.denied}
    return {name: list(ranges) for name, ranges in named.items() if ranges}


def _describe_frontend(frontend: Frontend) -> Document:
    targets, table = frontend.targets, frontend.table
    by_address = sorted(range(len(targets)), key=lambda index: (parse_address(targets[index].address), index))
    # With no active backend, slots only say where flows are claimed: they lead no new flow anywhere.
    slots = table.slots if table.takes_new_flows else table.slots[:0]
    counts = np.bincount(slots, minlength=len(targets))
    return {
        "address": None if frontend.address in UNASSIGNED.values() else frontend.address,
        "port": frontend.port,
        **({"endPort": frontend.end_port} if frontend.end_port else {}),
        "protocol": str(frontend.protocol),
        "digest": frontend_digest(frontend),
        "unsafeSlots": 0 if table.unsafe is None else int(table.unsafe.sum()),
        "backends": [
            {
                "address": targets[index].address,
                "port": targets[index].port,
                "node": targets[index].backend.node,
                "pod": targets[index].backend.pod,
                "state": str(targets[index].backend.state),
                "slots": int(counts[index]),
            }
            for index in by_address
        ],
        "table": np.argsort(by_address).astype(np.uint16)[slots],
    }
