"""What the planner is told, and what it answers."""

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

from maglev.api.backendset import BackendSet
from maglev.base.addresses import AddressRange
from maglev.base.problems import Problem

# As the API server sends it. An optional field may be absent or null.
KubeObject = Mapping[str, Any]


class Vetting(Enum):
    """Who makes sure that an endpoint is a pod of the service's namespace."""

    # The agent on the endpoint's node, which therefore must be named.
    BY_HOLDER = auto()
    # The planner, which is given all Pods of the namespace.
    BY_PODS = auto()
    NOBODY = auto()


@dataclass(frozen=True, slots=True)
class Sources:
    """Objects of the service's own namespace."""

    services: Mapping[str, KubeObject]
    # By the name of their Service.
    slices: Mapping[str, Iterable[KubeObject]]
    # At least those that carry the weight label.
    pods: Iterable[KubeObject] = ()
    # Where `address` backends may point.
    external_ranges: Sequence[AddressRange] = ()
    vetting: Vetting = Vetting.BY_HOLDER


@dataclass(frozen=True, slots=True)
class Observations:
    """What is known of the previous set's backends, by id."""

    # Departed, and holding no flow any more.
    released: Set[int] = frozenset()
    # Failing the health check.
    unhealthy: Set[int] = frozenset()
    # Why its node delivers nothing to it.
    refused: Mapping[int, str] = field(default_factory=dict)
    # Why its node cannot deliver to it directly.
    not_direct: Mapping[int, str] = field(default_factory=dict)
    # In the horizon for at least the warm-up.
    warmed: Set[int] = frozenset()
    # Their nodes have said that they can deliver to them. None where no node can be asked.
    confirmed: Set[int] | None = None
    # The nodes that confirm nothing at present.
    absent_nodes: Set[str] = frozenset()
    # Those of them whose agents are known not to run.
    stopped_nodes: Set[str] = frozenset()
    # The UIDs of pods that only our readiness gate keeps from being ready.
    ready_but_for_gate: Set[str] = frozenset()
    # Their handshakes fail while others' succeed: how, for each, and the earliest first.
    outliers: Mapping[int, str] = field(default_factory=dict)
    # One for each frontend at which handshakes fail and none succeeds.
    failing_frontends: tuple[Problem, ...] = ()
    # New values for those fields of a backend. One that is not named keeps what it has.
    factors: Mapping[int, float] = field(default_factory=dict)
    ramps: Mapping[int, float] = field(default_factory=dict)
    # The Unix time, at which a slow start may begin. Without it, none does. Its passing alone is no news.
    now: float | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class Plan:
    backend_set: BackendSet
    # What was left out or will work badly. The rest is served.
    warnings: tuple[Problem, ...]
    # Why no backend takes new flows; None if one does.
    unavailable: Problem | None
    # Whether those that do are all terminating.
    is_ending: bool = False
