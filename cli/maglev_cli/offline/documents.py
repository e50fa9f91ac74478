"""Reads YAML and JSON files as people and editors really save them."""

import codecs
import json
import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import yaml

from maglev_cli.offline.yaml_loader import load_all, whole_if_possible
from maglev_cli.output import CommandError

MAX_FILE_BYTES = 256 * 2**20

_SUFFIXES = (".yaml", ".yml", ".json")
_KUSTOMIZE_FILES = ("kustomization.yaml", "kustomization.yml", "Kustomization")
_KUSTOMIZE_GROUP = "kustomize.config.k8s.io/"
_JSON_HINTS = {
    "\xa0": "replace the no-break space with a plain one",
    "```": "remove the Markdown fence",
    "// ": "comments start with #, and JSON has none",
    "{{": "render the template first",
}
_HINTS = {"JSON": _JSON_HINTS, "YAML": {"\t": "indent with spaces, not tabs"} | _JSON_HINTS}
# A bracket or a comment, after any byte-order mark and white space, in UTF-8 or UTF-16.
_START_OF_JSON = re.compile(rb"[\s\x00\xef\xbb\xbf\xfe\xff]*([{\[]|//)")
_SPACE = re.compile(r"\s*")


def read_documents(argument: str) -> Iterator[tuple[str, object]]:
    """Each document that is not empty in a file, in a directory's files or in `-`, with its file's name."""
    try:
        if argument == "-":
            files = [("standard input", sys.stdin.buffer.read(MAX_FILE_BYTES + 1))]
        else:
            files = [(str(path), _read_file(path)) for path in _files_at(Path(argument))]
    except OSError as error:
        raise CommandError(f"{error.filename or argument}: {error.strerror}") from None
    for name, content in files:
        try:
            documents = parse_documents(content)
        except ValueError as error:
            raise CommandError(f"{name}: {' '.join(str(error).split())}") from None
        for document in documents:
            if isinstance(document, dict) and str(document.get("apiVersion")).startswith(_KUSTOMIZE_GROUP):
                raise _not_rendered(name, Path(name).parent)
            yield name, document


def _files_at(path: Path) -> list[Path]:
    if not path.is_dir():
        if path.name in _KUSTOMIZE_FILES and path.exists():
            raise _not_rendered(str(path), path.parent)
        return [path]
    files = sorted(each for each in path.iterdir() if each.suffix in _SUFFIXES and each.is_file())
    # The top of a tree often has only folders, such as base/ and overlays/production/.
    for depth in ("",) if files else ("", "*/*/", "*/"):
        if found := sorted(each for name in _KUSTOMIZE_FILES for each in path.glob(depth + name)):
            raise _not_rendered(str(path), found[0].parent)
    return files


def _not_rendered(name: str, directory: Path) -> CommandError:
    """Read as they are, its files would lack their patches, their namespace and their bases."""
    command = shlex.join(["kubectl", "kustomize", str(directory)])
    return CommandError(f"{name}: is for Kustomize: pipe in the output of `{command}`, with - as the file")


def _read_file(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(MAX_FILE_BYTES + 1)


def parse_documents(content: bytes) -> list[object]:
    """Those that are not empty. Raises ValueError."""
    if len(content) > MAX_FILE_BYTES:
        raise ValueError(f"is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
    # Files that were joined with `cat` have a byte-order mark at each seam.
    content = content.replace(b"\n" + codecs.BOM_UTF8, b"\n")
    try:
        documents = _parse_json_or_flow(content) if _START_OF_JSON.match(content) else load_all(content)
    except yaml.MarkedYAMLError as error:
        line, column = (error.problem_mark.line, error.problem_mark.column) if error.problem_mark else (0, 0)
        raise ValueError(_explain("YAML", error.problem, content, line + 1, column + 1)) from None
    except yaml.reader.ReaderError as error:
        line = content.count(b"\n", 0, error.position) + 1
        raise ValueError(f"line {line}: is not text ({error.reason}): save the file as UTF-8") from None
    except RecursionError:
        raise ValueError("is nested too deeply") from None
    return [document for document in documents if document is not None]


def _parse_json_or_flow(content: bytes) -> list[object]:
    """YAML in flow style starts as JSON does."""
    try:
        return list(_parse_json(content.decode(json.detect_encoding(content))))
    except UnicodeDecodeError:
        return load_all(content)
    except json.JSONDecodeError as error:
        with suppress(yaml.YAMLError):
            return load_all(content)
        raise ValueError(_explain("JSON", error.msg, content, error.lineno, error.colno)) from None


def _explain(language: str, problem: str | None, content: bytes, line: int, column: int) -> str:
    """Lines and columns count from 1."""
    nearby = b"\n".join(content.split(b"\n")[max(0, line - 2) : line])
    hints = [hint for sign, hint in _HINTS[language].items() if sign.encode() in nearby]
    return "; ".join([f"line {line}, column {column}: invalid {language}: {problem}", *hints])


def _parse_json(text: str) -> Iterator[object]:
    """One value after another, as `jq` prints them."""
    decoder = json.JSONDecoder(
        object_pairs_hook=_unique_keys, parse_float=lambda each: whole_if_possible(float(each))
    )
    position = 0
    while (space := _SPACE.match(text, position)) and space.end() < len(text):
        document, position = decoder.raw_decode(text, space.end())
        yield document


def _unique_keys(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(mapping := dict(pairs)) < len(pairs):
        seen = set()
        for key, _ in pairs:
            if key in seen:
                raise ValueError(f"the key {key!r} is given twice")
            seen.add(key)
    return mapping
