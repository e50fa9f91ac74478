"""Reads files that may hold passwords."""

import re
from collections.abc import Iterable

from maglev_cli.offline.documents import parse_documents, read_documents
from maglev_cli.output import CommandError

# Each with the name of its file, which is empty for the cluster.
Documents = list[tuple[str, object]]

# The parser quotes what it cannot read, such as a bare password that starts with `!` or `*`.
_QUOTED = re.compile(r"""(tag|handle|alias|anchor|base \d+|float):? ['"].*""", re.DOTALL)


def read_files(arguments: Iterable[str]) -> Documents:
    try:
        return [document for argument in arguments for document in read_documents(argument)]
    except CommandError as error:
        raise CommandError(*map(_without_values, error.args)) from None


def read_embedded(text: str) -> list[object]:
    """The documents in a ConfigMap's value. Raises ValueError."""
    try:
        return parse_documents(text.encode())
    except ValueError as error:
        raise ValueError(_without_values(str(error))) from None


def _without_values(message: str) -> str:
    return _QUOTED.sub(r"\1; put the value in quotes", message)
