"""requirements/ says what pyproject.toml asks for, and is all that the image and .venv install."""

import re
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
RUNTIME = PYPROJECT["project"]["dependencies"]
WANTED = {
    "runtime": RUNTIME,
    "build": PYPROJECT["build-system"]["requires"],
    "dev": [*RUNTIME, *PYPROJECT["project"]["optional-dependencies"]["dev"]],
}


def entries(name):
    text = (ROOT / f"requirements/{name}.txt").read_text().replace("\\\n", "")
    return [line for line in map(str.strip, text.splitlines()) if not line.startswith("#")]


def applies(requirement, extras=()):
    return not requirement.marker or any(requirement.marker.evaluate({"extra": e}) for e in ("", *extras))


def pins(name):
    """The version of each package that the list has for this platform."""
    locked = (Requirement(entry.partition("--hash")[0]) for entry in entries(name))
    return {each.name: str(each.specifier).removeprefix("==") for each in locked if applies(each)}


@pytest.mark.parametrize("name", WANTED)
def test_a_list_has_just_what_pyproject_needs(name):
    """The packages in .venv tell what they need in turn, so no registry is asked."""
    locked, needed = pins(name), set()
    pending = [each for each in map(Requirement, WANTED[name]) if applies(each)]
    while pending:
        wanted = pending.pop()
        package = canonicalize_name(wanted.name)
        assert package in locked and locked[package] in wanted.specifier, f"{wanted}: run `make lock`"
        assert metadata.version(package) == locked[package], f"{package}: run `make lock setup`"
        if package not in needed or wanted.extras:
            needed.add(package)
            own = map(Requirement, metadata.requires(package) or ())
            pending += (each for each in own if applies(each, wanted.extras))
    assert locked.keys() - needed == set(), "run `make lock`"


@pytest.mark.parametrize("name", WANTED)
def test_a_list_has_only_pins_with_hashes_and_names_no_registry(name):
    pin = r"[a-z0-9-]+==[\w.]+( ; [^/@]+?)?( +--hash=sha256:[0-9a-f]{64})+"
    assert [entry for entry in entries(name) if not re.fullmatch(pin, entry)] == []
    assert "://" not in (ROOT / f"requirements/{name}.txt").read_text()


@pytest.mark.parametrize("file", ["Dockerfile", "Makefile"])
def test_pip_fetches_nothing_that_is_not_locked(file):
    commands = re.findall(r"pip install .*", (ROOT / file).read_text())
    assert commands
    for words in (set(each.split()) for each in commands):
        assert "--require-hashes" in words or {"--no-deps", "--no-build-isolation"} <= words
