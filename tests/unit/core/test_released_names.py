"""A program that uses the public modules of the released library keeps working."""

import ast
import importlib
import subprocess
from pathlib import Path

import pytest

from devtools.released import COMMIT as RELEASE

# Those that the release's docs/library.md lists.
PUBLIC = (
    *(f"api/{name}" for name in ("service", "pool", "bgp", "zone", "naming")),
    *(f"api/{name}" for name in ("backendset", "status", "options", "limits")),
    *("base/problems", "planner/__init__", "tables/__init__", "tables/frontend"),
    *("simulator/__init__", "simulator/scenario"),
)


def released_source(path):
    command = ["git", "-c", "safe.directory=*", "show", f"{RELEASE}:core/maglev/{path}.py"]
    return subprocess.check_output(command, cwd=Path(__file__).parents[3], text=True)


def public_names(source):
    for statement in ast.parse(source).body:
        targets = getattr(statement, "targets", None) or [getattr(statement, "target", statement)]
        for target in (each for whole in targets for each in getattr(whole, "elts", [whole])):
            name = getattr(target, "id", None) or getattr(target, "name", "_")
            if name == "__all__":
                yield from ast.literal_eval(statement.value)
            elif not name.startswith("_"):
                yield name


@pytest.mark.parametrize("path", PUBLIC)
def test_a_public_module_has_all_of_its_names(path):
    module = importlib.import_module(f"maglev.{path.removesuffix('/__init__').replace('/', '.')}")
    names = list(public_names(released_source(path)))
    assert names
    assert [name for name in names if not hasattr(module, name)] == []
