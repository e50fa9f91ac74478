"""Every name that the last release's manual shows is still there, or is in the changelog's upgrade steps."""

import json
import os
import re
import sys
from pathlib import Path

import pytest

from devtools.process import run
from devtools.released import PACKAGE_FOLDERS, checkout
from maglev.api.backendset import BackendSet
from maglev.protocol.features import SET_FEATURES
from tests.packaging.metrics import exported_metrics, metrics_named_in

ROOT = Path(__file__).parents[2]
# Some of each kind that the release is known to have, which shows that the kind is being read.
KNOWN = {
    "commands": {"maglev status --watch", "maglev plan -o", "maglev-agent uninstall"},
    "variables": {"MAGLEV_PIN_PATH"},
    "output_keys": {"frontends"},
    "annotations": {"maglev.lb/tableSize", "maglev.lb/weight", "metallb.io/address-pool"},
    "chart_values": {"agent.tables.tcpFlows", "agent.xdpMode=tc"},
    "crd_fields": {"MaglevService.spec.algorithm=RingHash", "mgs"},
    "metrics": {"maglev_agent_backend_slots_min", "maglev_operator_leader", "maglev_dns_queries_total"},
    "outcomes": {"flow_table_full"},
    "alerts": {"MaglevNoBackend"},
    "library": {"maglev.service", "maglev.api.zone.ZoneSpec.domain", "maglev.planner.plan_backend_set.spec"},
}
# Of these kinds the code has more than the manual shows. The others count whole, since the manual sends its
# readers to --help, the chart's values, the CRDs and the library's public modules.
ONLY_IF_SHOWN = ("variables", "output_keys", "outcomes")


def quoted_names(text):
    """What stands in backticks. In the list `a.b`, `.c`, the second stands for `a.c`."""
    names = [""]
    for span in re.findall(r"`([^`\n]+)`", text):
        names.append(names[-1].rpartition(".")[0] + span if span.startswith(".") else span)
    return set(names[1:])


def unexplained(released, present, changelog):
    """A name that went with its parent, as a field goes with its class, needs no mention of its own."""
    gone = released - present
    steps = quoted_names(changelog.partition("### Upgrading from")[2].partition("\n## ")[0])
    return sorted(
        name
        for name in gone
        if not {name, name.partition("=")[0]} & steps
        and not any(name[: cut.start()] in gone for cut in re.finditer(r"[.= ]", name))
    )


def surface_of(root, public_modules):
    search_path = os.pathsep.join(str(root / folder) for folder in PACKAGE_FOLDERS)
    script, environment = Path(__file__).with_name("surface.py"), os.environ | {"PYTHONPATH": search_path}
    printed = run(sys.executable, "-P", script, root, *public_modules, env=environment)
    return {kind: set(names) for kind, names in json.loads(printed).items()}


@pytest.fixture(scope="module")
def surfaces():
    release = checkout()
    manual = "".join(page.read_text() for page in (release / "README.md", *release.glob("docs/*.md")))
    public_modules = quoted_names(
        "".join(re.findall(r"^\| `maglev[^|]*", (release / "docs/library.md").read_text(), re.MULTILINE))
    )
    released, present = (surface_of(root, public_modules) for root in (release, ROOT))
    assert public_modules <= released["library"]
    words_in_code = set(re.findall(r"\w+", " ".join(re.findall(r"```.*?```|`[^`]+`", manual, re.DOTALL))))
    for kind in ONLY_IF_SHOWN:
        released[kind] &= words_in_code
    return released | {"metrics": metrics_named_in(manual)}, present | {"metrics": exported_metrics()}


@pytest.mark.parametrize("kind", KNOWN)
def test_what_has_gone_is_in_the_changelog(surfaces, kind):
    released, present = (surface[kind] for surface in surfaces)
    assert KNOWN[kind] <= released
    missing = unexplained(released, present, (ROOT / "CHANGELOG.md").read_text())
    assert not missing, f"keep these, or name each in backticks in CHANGELOG.md's upgrade steps: {missing}"


def test_only_an_upgrade_step_that_names_it_explains_a_loss():
    released = {"a", "a.kept", "a.b", "a.c", "a.c.field", "a.gained", "a.plain", "a.older", "a.kept=x"}
    changelog = "`a.gained`\n### Upgrading from 1\nRemove `a.b`, `.c` and a.plain.\n## 1\n`a.older`"
    lost = ["a.gained", "a.kept=x", "a.older", "a.plain"]
    assert unexplained(released, {"a", "a.kept"}, changelog) == lost


def test_each_new_field_or_choice_of_a_backend_set_is_held_back_for_released_agents(surfaces):
    released, present = (each["set_features"] for each in surfaces)
    # Auto needs no holding back, since it is published as no field at all.
    assert "forwarding" not in BackendSet(addresses=(), ports=(), forwarding="Auto").as_spec()
    assert present - released - {"forwarding=Auto"} <= SET_FEATURES <= present
