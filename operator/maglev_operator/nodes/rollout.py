"""Which nodes forward by a backend set, and why the others do not."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from maglev.protocol.report import NodeReport, Obstacle
from maglev_operator.nodes.reports import NodeState
from maglev_operator.watch.objects import PublishedSet


@dataclass(slots=True)
class Rollout:
    wanted: int = 0
    programmed: int = 0
    # Live nodes that do not forward, by name: those that are just behind, and the others with the cause.
    behind: list[str] = field(default_factory=list)
    failed: dict[str, str] = field(default_factory=dict)
    disagreeing: list[str] = field(default_factory=list)
    # Nodes that do not hold back Ready but need attention, with the cause.
    unreachable: dict[str, str] = field(default_factory=dict)
    stale: list[str] = field(default_factory=list)
    warned: dict[str, str] = field(default_factory=dict)
    # Each with the nodes that have found it.
    obstacles: dict[Obstacle, list[str]] = field(default_factory=dict)
    # The largest packet that passes between all live nodes.
    mtu: int | None = None


def survey(
    key: str, published: PublishedSet, digest: str, nodes: Mapping[str, NodeState], least_generation: int
) -> Rollout:
    """A node counts as programmed from `least_generation` on."""
    rollout = Rollout(wanted=len(nodes))
    for name, state in nodes.items():
        if state.silent or not state.is_live:
            rollout.unreachable[name] = str(state.error or "it is not Ready")
        if not state.is_live:
            continue
        if state.is_stale:
            rollout.stale.append(name)
        if state.reading:
            _note_network(rollout, state.reading.report)
        service = state.service(key)
        problems = state.reading.report.problems if state.reading else ()
        is_ours = service is not None and service.uid == published.uid
        for obstacle in service.obstacles if service and is_ours else ():
            rollout.obstacles.setdefault(obstacle, []).append(name)
        if problems and state.troubled:
            rollout.failed[name] = problems[0]
        elif problems:
            rollout.behind.append(name)
        elif service and is_ours and service.error:
            rollout.failed[name] = service.error
        elif service is None or not is_ours or service.generation < least_generation:
            if state.error and state.silent:
                rollout.failed[name] = str(state.error)
            else:
                rollout.behind.append(name)
        elif service.generation == published.generation and service.digest != digest:
            rollout.disagreeing.append(name)
        else:
            rollout.programmed += 1
    for name, state in nodes.items():
        if state.reading and state.is_answering:
            for other in state.reading.report.unreachable_nodes:
                if other in nodes:
                    rollout.unreachable.setdefault(other, f"{name} gets no answer through the tunnel")
    return rollout


def _note_network(rollout: Rollout, report: NodeReport) -> None:
    if report.warnings:
        rollout.warned[report.node] = "; ".join(report.warnings)
    if report.path_mtu:
        rollout.mtu = min(report.path_mtu, rollout.mtu or report.path_mtu)
