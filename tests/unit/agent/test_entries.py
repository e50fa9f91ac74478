"""A backend set in, the wanted map entries out. No map is loaded."""

from pathlib import Path

import numpy as np
import pytest
import yaml

from maglev.api.backendset import BackendSet
from maglev_agent.bpf.layout import C
from maglev_agent.dataplane.nodes import NO_NODE, NodeNumbers
from maglev_agent.services.entries import entries_of

SCENARIOS = yaml.safe_load(Path(__file__).with_name("entry_scenarios.yaml").read_text())
NUMBERS = NodeNumbers({"a": C.THIS_NODE, "b": 1, "c": 2}, {"10.0.0.9": 3})
NAMES = {
    number: name for name, number in {**NUMBERS.nodes, **NUMBERS.outside_hosts, "no node": NO_NODE}.items()
}
DEFAULTS = {
    "addresses": ["203.0.113.10"],
    "ports": [{"port": 80, "protocol": "TCP", "idleTimeoutSeconds": 60}],
    "tableSize": 1009,
    "groups": [{"name": "web"}],
}


def set_of(scenario):
    backends = [
        {"id": number, "addresses": [f"10.0.0.{number}"], "ports": [8080]} | fields
        for number, fields in scenario["backends"].items()
    ]
    return BackendSet.model_validate(
        DEFAULTS | scenario.get("set", {}) | {"backends": backends}, extra="forbid"
    )


def describe_table(table):
    return {
        int(backend["id"]): [NAMES[backend["node"]], round(np.mean(table.slots & C.SLOT_BACKEND == index), 1)]
        for index, backend in enumerate(table.backends)
    }


def describe_target(target):
    way = "local pod" if target.is_local_pod else f"via {NAMES[target.node]}"
    state = "open" if target.takes_new_flows else "closed"
    return [str(target.frontend), target.backend.id, target.address, target.port, way, state]


@pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)
def test_scenario(scenario):
    expected = dict(scenario["expect"])
    fields = {
        name: value if isinstance(value, int) else sum(getattr(C, each) for each in value.split(" + "))
        for name, value in expected.pop("record", {}).items()
    }

    entries = entries_of("shop/web", set_of(scenario), NUMBERS)

    first = entries.frontends[0]
    found = {
        "tables": {str(each.key): describe_table(each.table) for each in entries.frontends},
        "distinct_tables": len({each.table for each in entries.frontends}),
        "targets": list(map(describe_target, entries.targets)),
        "tracked": round(first.figures.tracked_share, 1),
    }
    assert {name: found[name] for name in expected} == expected
    assert {name: int(first.record[name]) for name in fields} == fields


def test_nodes_that_number_each_other_differently_agree_on_the_slots_and_the_digest():
    spec = set_of({"backends": {1: {"node": "a"}, 2: {"node": "b"}, 3: {"node": "c"}}})

    on_a = entries_of("shop/web", spec, NUMBERS)
    on_b = entries_of("shop/web", spec, NodeNumbers({"b": C.THIS_NODE, "c": 7, "a": 8}, {}))

    assert on_a.digest == on_b.digest
    assert np.array_equal(on_a.frontends[0].table.slots, on_b.frontends[0].table.slots)
    assert on_b.frontends[0].table.backends["node"].tolist() == [8, C.THIS_NODE, 7]
