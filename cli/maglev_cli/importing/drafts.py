"""The pools and peers that an import makes, before they are validated."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from maglev.base.addresses import Family, family_of
from maglev_cli.importing.fields import Fields

Spec = dict[str, Any]


@dataclass
class Draft:
    """A pool or a peer."""

    name: str
    # What messages about it name.
    origin: Fields
    spec: Spec

    @property
    def families(self) -> set[Family]:
        """Of a pool's addresses."""
        return set(map(family_of, self.spec.get("addresses", ())))

    def announce(self, announcements: list[Spec]) -> None:
        for each in announcements:
            if each not in self.spec.setdefault("announcements", []):
                self.spec["announcements"].append(each)


class Drafts(NamedTuple):
    """What one balancer's settings become. A BGP announcement that names no peers is for all of these."""

    pools: list[Draft]
    peers: list[Draft]


def stated(**fields: object) -> Spec:
    """Without the fields that say nothing, so that they keep their defaults."""
    return {name: value for name, value in fields.items() if value not in (None, "", [], {})}
