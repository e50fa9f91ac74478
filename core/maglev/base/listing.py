"""Lists of any length, in messages that must stay short."""

from collections.abc import Sequence


def first_few(items: Sequence[object], most: int = 5, separator: str = ", ") -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return separator.join(map(str, items[:most])) + more
