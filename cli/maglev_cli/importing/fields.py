"""Reads a mapping field by field, and remembers which, so that no setting is passed over in silence."""

from collections.abc import Callable, Mapping
from difflib import get_close_matches
from typing import Any, TypeVar

from maglev_cli.importing.report import Report

T = TypeVar("T")

_TYPE_NAMES = {
    str: "a string; put it in quotes",
    int: "a whole number, without quotes",
    bool: "true or false, without quotes",
    list: "a list",
    dict: "a mapping",
}


def one_of(*choices: str) -> Callable[[str], str]:
    """A parser for a keyword."""

    def parse(text: str) -> str:
        if text not in choices:
            raise ValueError(f"must be one of {', '.join(choices)}")
        return text

    return parse


class Fields:
    """A value of the wrong type is an error and reads as absent. It is not shown: it may be a password."""

    def __init__(
        self,
        report: Report,
        owner: str,
        values: Mapping[Any, object],
        path: str = "",
        spelling: Mapping[str, str] | None = None,
    ) -> None:
        self.report = report
        # The file and object, as messages name them.
        self.owner = owner
        self.values = values
        self._path = path
        # For a format that has the same settings under other keys.
        self._spelling = spelling or {}
        self._read: set[object] = set()
        self._children: list[Fields] = []

    def raw(self, key: str) -> object:
        key = self._spelling.get(key, key)
        self._read.add(key)
        return self.values.get(key)

    def text(self, key: str) -> str:
        return self._typed(key, self.raw(key), str) or ""

    def number(self, key: str) -> int | None:
        return self._typed(key, self.raw(key), int)

    def flag(self, key: str) -> bool | None:
        return self._typed(key, self.raw(key), bool)

    def parsed(self, key: str, parse: Callable[[str], T]) -> T | None:
        text = self.text(key)
        return self.convert(key, text, parse) if text else None

    def each(self, key: str, parse: Callable[[str], T]) -> list[T]:
        parsed = (self.convert(place, text, parse) for place, text in self._entries(key, str))
        return [each for each in parsed if each is not None]

    def convert(self, key: str, text: str, parse: Callable[[str], T]) -> T | None:
        try:
            return parse(text)
        except ValueError as error:
            self.fail(key, str(error))
            return None

    def child(self, key: str) -> "Fields":
        return self.nest(key, self._typed(key, self.raw(key), dict) or {})

    def children(self, key: str) -> list["Fields"]:
        return [self.nest(place, values) for place, values in self._entries(key, dict)]

    def nest(
        self, key: str, values: Mapping[Any, object], spelling: Mapping[str, str] | None = None
    ) -> "Fields":
        child = Fields(self.report, self.owner, values, self._path_to(key), spelling or self._spelling)
        self._children.append(child)
        return child

    def require(self, *keys: str) -> None:
        for key in keys:
            if self.raw(key) in (None, "", [], 0):
                self.fail(key, "is required")

    def lose(self, key: str, consequence: str) -> None:
        """Warns of a setting that has no equal, if it is set."""
        if self.raw(key):
            self.warn(key, f"has no equal: {consequence}")

    def ignore(self, *keys: str) -> None:
        self._read.update(keys)

    def ignore_the_rest(self) -> None:
        self._read.update(self.values)

    def fail(self, key: str, message: str) -> None:
        self.report.errors.append(self._describe(key, message))

    def warn(self, key: str, message: str) -> None:
        self.report.warnings.append(self._describe(key, message))

    def note(self, key: str, message: str) -> None:
        self.report.notes.append(self._describe(key, message))

    def warn_of_unread(self) -> None:
        # A null sets nothing. It is also what becomes of the end of `{password: with,comma}`.
        for key in (key for key, value in self.values.items() if key not in self._read and value is not None):
            close = get_close_matches(str(key), sorted(map(str, self._read)), n=1)
            hint = f"; did you mean {close[0]}?" if close else ""
            # Not respelt: the key is named as it was written.
            path = f"{self._path}.{key}".removeprefix(".")
            self.report.warnings.append(f"{self.owner}: {path}: unknown field, not imported{hint}")
        for child in self._children:
            child.warn_of_unread()

    def _entries(self, key: str, kind: type[T]) -> list[tuple[str, T]]:
        entries = []
        for index, value in enumerate(self._typed(key, self.raw(key), list) or ()):
            place = f"{self._spelling.get(key, key)}[{index}]"
            if value is None:
                self.fail(place, "is empty")
            elif (entry := self._typed(place, value, kind)) is not None:
                entries.append((place, entry))
        return entries

    def _typed(self, key: str, value: object, kind: type[T]) -> T | None:
        if type(value) is kind:
            return value
        if value is not None:
            self.fail(key, f"must be {_TYPE_NAMES[kind]}")
        return None

    def _path_to(self, key: str) -> str:
        return ".".join(filter(None, (self._path, self._spelling.get(key, key))))

    def _describe(self, key: str, message: str) -> str:
        return ": ".join(filter(None, (self.owner, self._path_to(key), message)))
