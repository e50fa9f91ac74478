"""Whatever a script, a manifest or a dashboard could name in the last release is still there."""

import json
import os
import sys
from pathlib import Path

import pytest

from devtools.process import run
from devtools.released import PACKAGE_FOLDERS, checkout

# One of each kind that the release is known to have, which shows that the kind is being read.
KNOWN = {
    "flags": "maglev status --watch",
    "settings": "maglev_agent tcp_flows",
    "json_keys": "findings",
    "chart_values": ".agent.tables.tcpFlows",
    "crd_fields": 'MaglevService/v1alpha1.spec.algorithm="RingHash"',
    "metrics": "maglev_agent_backend_slots_min",
}


def surface_of(root):
    search_path = os.pathsep.join(str(root / folder) for folder in PACKAGE_FOLDERS)
    script = Path(__file__).with_name("surface.py")
    return json.loads(run(sys.executable, "-P", script, root, env=os.environ | {"PYTHONPATH": search_path}))


@pytest.fixture(scope="module")
def surfaces():
    return surface_of(checkout()), surface_of(Path(__file__).parents[2])


@pytest.mark.parametrize("kind", KNOWN)
def test_nothing_that_was_released_has_gone(surfaces, kind):
    released, present = surfaces
    assert KNOWN[kind] in released[kind]
    assert sorted(set(released[kind]) - set(present[kind])) == []
