"""All that the agent remembers of one service."""

import time
from dataclasses import dataclass, field
from functools import cached_property

from maglev.protocol.announcing import Origins, origins_of
from maglev_agent.dataplane.tables.frontends import FrontendKey
from maglev_agent.desired.wanted import PublishedSet
from maglev_agent.services.entries import TargetEntry
from maglev_agent.services.figures import FrontendFigures


@dataclass(frozen=True, slots=True)
class Refusal:
    reason: str
    since: float


@dataclass
class Programmed:
    """The backend set that the maps have. Its tables are not kept here: a thousand of them would be large."""

    published: PublishedSet
    digest: str
    figures: tuple[FrontendFigures, ...]
    targets: list[TargetEntry]
    # Those of the targets that were not made, by backend id.
    refused: dict[int, Refusal]
    since: float = field(default_factory=time.monotonic)
    # Whether every node has claimed its flows under these tables.
    settled: bool = False
    # How many generations have come since the last under which every node had claimed its flows.
    unconfirmed: int = 0

    @cached_property
    def origins(self) -> dict[str, Origins]:
        return origins_of(self.published.spec)


@dataclass(slots=True)
class ServiceRecord:
    # "namespace/name". It is empty while all that is known is the frontends that an earlier agent left.
    key: str = ""
    # Those that it has in the maps.
    frontends: set[FrontendKey] = field(default_factory=set)
    # Why its newest backend set could not be programmed. `Services` sets these two.
    error: str | None = None
    programmed: Programmed | None = None
    outside_hosts: frozenset[str] = frozenset()

    @property
    def namespace(self) -> str:
        return self.key.partition("/")[0]
