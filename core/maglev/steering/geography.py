"""Reads a client's country and continent from a database in MaxMind's format, as gdnsd does."""

from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import get_args

import maxminddb

from maglev.api.zone import Continent
from maglev.base.addresses import Address

# A country and a continent.
Place = tuple[str | None, str | None]
Geography = Callable[[Address], Place]

# MaxMind's own databases have some records with no country, so the first alone would not tell.
_SAMPLED_RECORDS = 1000
_UNREADABLE = (maxminddb.InvalidDatabaseError, ValueError, TypeError)


def open_geography(path: Path) -> Geography:
    """Raises ValueError, also for a database in which gdnsd would find no country."""
    try:
        reader = maxminddb.open_database(path)
        sample = [record for _, record in islice(reader, _SAMPLED_RECORDS)]
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror or error}") from None
    except _UNREADABLE:
        raise ValueError(f"{path} is not a database in MaxMind's format") from None
    if not any(all(_place_of(record)) for record in sample):
        fields = ", ".join(sorted(_field_names(sample[0]))[:8]) if sample else ""
        raise ValueError(
            f"{path} is not laid out as GeoLite2-Country: records need continent.code and country.iso_code,"
            f" such as EU and DE, and its first has {f'the fields {fields}' if fields else 'no fields'}"
        )

    def locate(address: Address) -> Place:
        try:
            return _place_of(reader.get(address))
        except _UNREADABLE:
            return None, None

    return locate


def _place_of(record: object) -> Place:
    """gdnsd looks for the country only under a continent that it knows."""
    continent, country = _code(record, "continent", "code"), _code(record, "country", "iso_code")
    return (country, continent) if continent in get_args(Continent) else (None, None)


def _code(record: object, *path: str) -> str | None:
    for name in path:
        record = record.get(name) if isinstance(record, dict) else None
    return record.upper() if isinstance(record, str) and len(record) == 2 else None


def _field_names(record: object) -> Iterator[str]:
    for name, value in record.items() if isinstance(record, dict) else ():
        yield from (f"{name}.{inner}" for inner in value) if isinstance(value, dict) else [name]
