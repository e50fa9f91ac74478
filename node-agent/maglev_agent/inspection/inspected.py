"""The parts of a running agent that inspection looks into."""

from dataclasses import dataclass

from maglev_agent.dataplane.plane import DataPlane
from maglev_agent.ending.ender import Ender
from maglev_agent.handoff.claimer import Claimer
from maglev_agent.health.paths import PathProber
from maglev_agent.services.registry import Services
from maglev_agent.slowpath.outbox import Outbox


@dataclass(frozen=True, slots=True)
class Inspected:
    plane: DataPlane
    services: Services
    prober: PathProber
    claimer: Claimer
    outbox: Outbox
    ender: Ender
