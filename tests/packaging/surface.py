"""Prints as JSON, by kind, the names that a tree's code offers its users. It runs on that tree's packages.

Its arguments are the tree's root and the library's public modules. Each name is spelt as users write it.
"""

import ast
import importlib
import inspect
import json
import pkgutil
import re
import sys
import tomllib
from contextlib import suppress
from enum import Enum
from pathlib import Path
from typing import get_args

import typer.main
import yaml
from pydantic import BaseModel

PACKAGES = ("maglev", "maglev_operator", "maglev_agent", "maglev_dns", "maglev_cli")
ROOT, PUBLIC_MODULES = Path(sys.argv[1]), sys.argv[2:]


def commands():
    from maglev_cli.main import app

    group = typer.main.get_command(app)
    for name, command in {"maglev": group, **{f"maglev {k}": v for k, v in group.commands.items()}}.items():
        yield name
        for parameter in command.params:
            flags = [each for each in (*parameter.opts, *parameter.secondary_opts) if each.startswith("-")]
            yield from (f"{name} {flag}" for flag in flags)
    for program, entry in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"].items():
        yield program
        for node in ast.walk(syntax_of(importlib.import_module(entry.partition(":")[0]))):
            if isinstance(node, ast.Call) and getattr(node.func, "attr", "") in (
                "add_argument",
                "add_parser",
            ):
                yield f"{program} {node.args[0].value}"


def variables():
    for model in defined(BaseModel):
        if model.__name__.endswith("Settings"):
            yield from (f"MAGLEV_{field.upper()}" for field in model.model_fields)


def output_keys():
    """Of the JSON that the command prints."""
    for model in defined(BaseModel):
        yield from (field.alias or name for name, field in model.model_fields.items())
    for module in modules("maglev_cli"):
        for node in ast.walk(syntax_of(module)):
            for key in node.keys if isinstance(node, ast.Dict) else ():
                if isinstance(key, ast.Constant) and isinstance(key.value, str):
                    yield key.value


def annotations():
    """With the labels, the condition and the class that have the same prefix."""
    from maglev.planner.loadbalancer import OPTION_OF_ANNOTATION

    yield from OPTION_OF_ANNOTATION
    for module in modules(*PACKAGES):
        texts = (each for each in vars(module).values() if isinstance(each, str))
        yield from (text for text in texts if re.fullmatch(r"maglev\.lb/[\w-]+", text))


def chart_values():
    schema = json.loads((ROOT / "charts/maglev/values.schema.json").read_text())
    for name, inner in schema["properties"].items():
        yield from schema_paths(inner, name, schema["definitions"])


def crd_fields():
    for path in (ROOT / "crds").glob("*.yaml"):
        spec = yaml.safe_load(path.read_text())["spec"]
        [version] = spec["versions"]
        yield from (f"{spec['group']}/{version['name']}", *spec["names"].get("shortNames", ()))
        yield from schema_paths(version["schema"]["openAPIV3Schema"], spec["names"]["kind"], {})


def features_of(annotation, path):
    if isinstance(annotation, type) and issubclass(annotation, Enum):
        yield from (f"{path}={member.value}" for member in annotation)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for field in annotation.model_fields.values():
            yield (inner := f"{path}.{field.alias}".lstrip("."))
            yield from features_of(field.annotation, inner)
    for argument in get_args(annotation):
        yield from features_of(argument, path)


def set_features():
    """The fields and choices of a backend set, as `maglev.protocol.features` spells them."""
    return features_of(importlib.import_module("maglev.api.backendset").BackendSet, "")


def outcomes():
    """The values of the labels `reason` and `event`."""
    [header] = (ROOT / "node-agent/bpf").rglob("outcomes.h")
    found = re.findall(r"^\t(?:PASS|FORWARD|REPLY|AGENT|DROP|EVENT)_(\w+)", header.read_text(), re.MULTILINE)
    return map(str.lower, found)


def alerts():
    return re.findall(r"alert: (\w+)", (ROOT / "charts/maglev/files/alerts.yaml").read_text())


def library():
    with suppress(ImportError):
        yield from importlib.import_module("maglev._aliases").MODULES
    for module in modules("maglev"):
        for name in exports_of(module) if module.__name__ in PUBLIC_MODULES else ():
            yield module.__name__
            yield (path := f"{module.__name__}.{name}")
            yield from (f"{path}.{each}" for each in members_of(getattr(module, name)) if each[0] != "_")


def exports_of(module):
    def assigned(node):
        targets = getattr(node, "targets", None) or [getattr(node, "target", node)]
        return [getattr(each, "id", None) or getattr(each, "name", "_") for each in targets]

    own = (name for node in syntax_of(module).body for name in assigned(node) if name[0] != "_")
    return getattr(module, "__all__", own)


def members_of(value):
    """A function's parameters, or what a class has from the library's own classes."""
    if inspect.isfunction(value):
        return inspect.signature(value).parameters
    bases = (each for each in getattr(value, "__mro__", ()) if each.__module__.startswith("maglev"))
    names = {name for base in bases for name in (*vars(base), *inspect.get_annotations(base))}
    return names - set(dir(BaseModel))


def schema_paths(schema, path, definitions):
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    yield path
    yield from (f"{path}={choice}" for choice in schema.get("enum", ()))
    for name, inner in schema.get("properties", {}).items():
        yield from schema_paths(inner, f"{path}.{name}", definitions)
    if isinstance(schema.get("items"), dict):
        yield from schema_paths(schema["items"], path, definitions)


def modules(*packages):
    for package in map(importlib.import_module, packages):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            # A shared library is no module, though it is listed as one.
            if found.module_finder.find_spec(found.name).origin.endswith(".py"):
                yield importlib.import_module(found.name)


def defined(base):
    for module in modules(*PACKAGES):
        yield from (
            each for each in vars(module).values() if inspect.isclass(each) and base in each.__mro__[1:]
        )


def syntax_of(module):
    return ast.parse(Path(module.__file__).read_text())


KINDS = (commands, variables, output_keys, annotations, chart_values, crd_fields, outcomes, alerts, library)
print(json.dumps({kind.__name__: sorted(set(kind())) for kind in (*KINDS, set_features)}))
