"""How every command prints results and errors."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from enum import StrEnum
from typing import Annotated

import typer

from maglev.base.addresses import is_ipv6


class CommandError(Exception):
    """Ends the command with status 1. Each argument is one message for standard error."""


class Format(StrEnum):
    TEXT = "text"
    JSON = "json"
    YAML = "yaml"


FormatOption = Annotated[Format, typer.Option("--output", "-o", help="How to print the result.")]


def complain(level: str, message: str) -> None:
    print(f"{level}: {printable(message)}", file=sys.stderr)


def printable(text: str) -> str:
    """Text from a file must not drive the terminal."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)


def print_document(document: object, output: Format) -> None:
    if output is Format.YAML:
        import yaml

        yaml.dump(document, sys.stdout, yaml.CSafeDumper, sort_keys=False)
    else:
        # Indenting a long table takes seconds, and programs do not need it.
        print(json.dumps(document, indent=2 if sys.stdout.isatty() else None))


def print_lists(lists: Mapping[str, Iterable[object]], output: Format) -> None:
    """Prints a document of lists an item at a time, so that it need not fit in memory."""
    if output is Format.YAML:
        for name, items in lists.items():
            is_empty = True
            for item in items:
                print_document({name: [item]} if is_empty else [item], output)
                is_empty = False
            if is_empty:
                print_document({name: []}, output)
        return
    indent, newline = (2, "\n") if sys.stdout.isatty() else (None, "")
    for place, (name, items) in enumerate(lists.items()):
        print(", " if place else "{", f'"{name}": [', sep="", end=newline)
        for index, item in enumerate(items):
            print(", " if index else "", json.dumps(item, indent=indent), sep="", end="")
        print(newline, end="]")
    print("}")


def print_columns(headings: Sequence[str], rows: Iterable[Sequence[object]], indent: str = "") -> None:
    """Aligned like kubectl's output, and never cut to the terminal's width."""
    lines = [list(headings), *([printable(str(cell)) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print(
            indent + "   ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip()
        )


def endpoint(address: str, port: int | str) -> str:
    return f"[{address}]:{port}" if is_ipv6(address) else f"{address}:{port}"
