import os
import sys

import pytest
import yaml

from devtools import released
from devtools.process import run
from tests.unit.cli.manifests import as_yaml, web


@pytest.fixture
def compare(maglev, tmp_path):
    def run(old, new, output="json"):
        (tmp_path / "old").write_bytes(old if isinstance(old, bytes) else as_yaml(old))
        return maglev("plan", "-f", "-", "--against", tmp_path / "old", "-o", output, stdin=as_yaml(new))

    return run


def movement_of(result):
    return result.json["services"][0]["frontends"][0]["movement"]


def test_maglev_moves_a_little_more_than_it_must(compare):
    movement = movement_of(compare(web(*range(1, 51)), web(*range(1, 50))))
    assert movement["least"] == pytest.approx(1 / 50, abs=1e-4)
    assert movement["least"] < movement["moved"] < 1.5 * movement["least"]
    leaver = movement["backends"][-1]
    assert (leaver["address"], leaver["after"], leaver["gained"]) == ("10.244.1.50", 0, 0)
    assert leaver["lost"] == leaver["before"] == leaver["least"]


@pytest.mark.parametrize("algorithm", ["RingHash", "Rendezvous", "AnchorHash"])
def test_the_others_move_just_what_they_must(compare, algorithm):
    movement = movement_of(compare(web(1, 2, 3, 4, algorithm=algorithm), web(1, 3, 4, algorithm=algorithm)))
    assert movement["moved"] == movement["least"] == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize(("algorithm", "moved"), [("Maglev", 0.75), ("RingHash", 0.02)])
def test_tables_of_different_sizes_are_compared_flow_by_flow(compare, algorithm, moved):
    old, new = (web(1, 2, 3, 4, algorithm=algorithm, tableSize=size) for size in (65537, 655373))
    assert movement_of(compare(old, new))["moved"] == pytest.approx(moved, abs=0.01)


def test_a_saved_plan_serves_as_the_old_side(maglev, compare):
    def saved(*options):
        return maglev("plan", "-f", "-", "-o", "json", *options, stdin=as_yaml(web(1, 2))).out.encode()

    assert compare(saved("--table"), web(1, 2, 3)).json == compare(web(1, 2), web(1, 2, 3)).json
    assert "save the plan with --table" in compare(saved(), web(1)).err


@pytest.mark.parametrize("output", ["json", "yaml"])
def test_a_plan_that_the_last_release_saved_opens(compare, output):
    old = web(1, 2, tableSize=251)
    program = (sys.executable, "-P", "-c", "from maglev_cli.main import main; main()")
    saved = run(
        *(*program, "plan", "-f", "-", "--table", "-o", output),
        stdin=as_yaml(old).decode(),
        env=os.environ | {"PYTHONPATH": released.python_path()},
    )
    assert movement_of(compare(saved.encode(), old))["moved"] == 0
    new = web(1, 2, 3, tableSize=251)
    assert compare(saved.encode(), new).json == compare(old, new).json


@pytest.mark.parametrize("count", [0, 1, 2])
def test_json_and_yaml_list_the_same_services_and_removed_frontends(compare, count):
    a, b, c = (web(1, name=name, addresses=[f"203.0.113.{n}"]) for n, name in enumerate("abc", 1))
    old, new = [*a, *b, *c], [*web(1, name="b"), *c][: 3 * count]
    plan = compare(old, new).json
    assert yaml.safe_load(compare(old, new, "yaml").out) == plan
    assert [each["name"] for each in plan["services"]] == ["b", "c"][:count]
    assert [each["name"] for each in plan["removed"]] == (["a", "b"] if count == 2 else ["a", "b", "c"])


def test_the_text_shows_unchanged_new_and_removed_frontends(compare):
    assert "No slot moves." in compare(web(1), web(1), "text").out
    moved = compare(web(1), web(1, addresses=["203.0.113.11"]), "text").out
    assert "100.00% of slots move; at least 100.00% must." in moved
    assert "default/web  203.0.113.10:80/TCP  would be removed" in moved


def test_an_empty_old_side_is_pointed_out(compare):
    assert "old: is empty" in compare(b"", web(1)).err
