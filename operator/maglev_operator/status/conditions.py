"""A MaglevService's conditions. Each message names the cause and the cure."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from maglev.api.status import BackendCounts, Condition, ConditionType, ServiceStatus
from maglev.base.listing import first_few
from maglev.base.problems import Problem
from maglev_operator.nodes.rollout import Rollout
from maglev_operator.publish.publisher import Outcome
from maglev_operator.runtime.events import timestamp

MAX_MESSAGE_LENGTH = 1000
MAX_LISTED = 3
ALL_TERMINATING = "AllTerminating"


def condition(kind: ConditionType, holds: bool, reason: str, message: str) -> Condition:
    if len(message) > MAX_MESSAGE_LENGTH:
        message = message[: MAX_MESSAGE_LENGTH - 3] + "..."
    return Condition(type=kind.value, status="True" if holds else "False", reason=reason, message=message)


def find(conditions: Iterable[Condition], kind: str) -> Condition | None:
    return next((each for each in conditions if each.type == kind), None)


def holds(conditions: Iterable[Condition], kind: str) -> bool:
    found = find(conditions, kind)
    return found is not None and found.status == "True"


def stamped(
    fresh: Iterable[Condition], before: Sequence[Condition], generation: int
) -> tuple[Condition, ...]:
    def stamp(new: Condition) -> Condition:
        old = find(before, new.type)
        since = old.last_transition_time if old and old.status == new.status else ""
        return new.model_copy(
            update={"observed_generation": generation, "last_transition_time": since or timestamp()}
        )

    return tuple(map(stamp, fresh))


def accepted(refusal: Sequence[Problem], *, has_fallback: bool, limits_sources: bool = False) -> Condition:
    if not refusal:
        return condition(ConditionType.ACCEPTED, True, "Accepted", "The spec is in force")
    message = some(refusal, "; ")
    if has_fallback:
        message += f"{'' if message.endswith('?') else '.'} The last accepted spec stays in force"
        if limits_sources:
            message += ", but clients whom the new source ranges shut out are dropped"
    return condition(ConditionType.ACCEPTED, False, refusal[0].reason, message)


def not_published() -> list[Condition]:
    kinds = (ConditionType.PROGRAMMED, ConditionType.ANNOUNCED, ConditionType.BACKENDS_AVAILABLE)
    return [condition(kind, False, "NotAccepted", "See the Accepted condition") for kind in kinds]


def programmed(rollout: Rollout) -> Condition:
    if rollout.failed:
        reason, message = "NodeFailed", _causes(rollout.failed)
    elif stopping := _obstacles(rollout, stop_service=True):
        reason, message = stopping[0].reason, stopping[0].message
    elif rollout.disagreeing:
        reason = "TablesDisagree"
        message = (
            f"{some(rollout.disagreeing)} made other tables of the same backend set: "
            "run one release of the operator and the agent"
        )
    elif rollout.behind:
        reason, message = "Pending", f"Waiting for {some(rollout.behind)}"
    elif not rollout.wanted:
        reason, message = "NoNodes", "No node runs an agent: see the agent's DaemonSet"
    elif not rollout.programmed:
        reason, message = "NoNodes", f"No node can be reached. {_causes(rollout.unreachable)}"
    else:
        return condition(ConditionType.PROGRAMMED, True, "Programmed", "Every live node forwards")
    return condition(ConditionType.PROGRAMMED, False, reason, message)


def backends_available(outcome: Outcome, counts: BackendCounts) -> Condition:
    kind = ConditionType.BACKENDS_AVAILABLE
    if outcome.unavailable:
        return condition(kind, False, outcome.unavailable.reason, str(outcome.unavailable))
    if not counts.active:
        return condition(kind, False, "NoActiveBackend", "No backend takes new flows: see the Service's pods")
    if outcome.is_ending:
        return condition(kind, True, ALL_TERMINATING, "No pod is ready, so terminating ones take new flows")
    return condition(kind, True, "BackendsAvailable", "A backend takes new flows")


def ready(parts: Sequence[Condition]) -> Condition:
    for part in parts:
        if part.status != "True":
            return condition(ConditionType.READY, False, part.reason, part.message)
    return condition(ConditionType.READY, True, "Ready", "The service takes connections")


def degraded(warnings: Sequence[Problem], rollout: Rollout) -> Condition:
    found = [*_obstacles(rollout, stop_service=False), *warnings]
    if rollout.warned:
        found.append(Problem("NodeWarning", _causes(rollout.warned)))
    if rollout.stale:
        message = f"{some(rollout.stale)} cannot reach the API server, and forward by what they last read"
        found.insert(0, Problem("NodeStale", message))
    if rollout.unreachable:
        found.insert(0, Problem("NodeUnreachable", _causes(rollout.unreachable)))
    if found:
        return condition(ConditionType.DEGRADED, True, found[0].reason, some(found, "; "))
    return condition(ConditionType.DEGRADED, False, "AsExpected", "Nothing needs attention")


def some(items: Sequence[object], separator: str = ", ") -> str:
    return first_few(items, MAX_LISTED, separator)


def _obstacles(rollout: Rollout, *, stop_service: bool) -> list[Problem]:
    return [
        Problem(obstacle.reason, f"On {some(sorted(nodes))}, {obstacle.message}")
        for obstacle, nodes in rollout.obstacles.items()
        if obstacle.stops_service == stop_service
    ]


def _causes(by_node: Mapping[str, str]) -> str:
    return some([f"Node {name}: {cause}" for name, cause in sorted(by_node.items())], "; ")


def news(before: ServiceStatus, after: ServiceStatus) -> Iterator[tuple[str, str, bool]]:
    """The Events that a change of status deserves: reason, message, and whether it is a warning."""
    if after.addresses and after.addresses != before.addresses:
        yield "AddressAssigned", f"Holds {', '.join(after.addresses)}", False
    for new in after.conditions:
        old = find(before.conditions, new.type)
        if new.type == ConditionType.READY:
            if old and old.status != "True" and new.status == "True":
                yield new.reason, new.message, False
            continue
        is_bad = (new.status == "True") == (new.type == ConditionType.DEGRADED)
        is_new = old is None or (old.status, old.reason) != (new.status, new.reason)
        if new.type == ConditionType.ACCEPTED:
            is_new = is_new or (old is not None and old.message != new.message)
        # A service that is just being deployed has no ready pod yet.
        is_starting = old is None and new.type == ConditionType.BACKENDS_AVAILABLE
        if (
            is_bad
            and is_new
            and not is_starting
            and new.reason not in ("Pending", "NotAccepted", "NoBackends")
        ):
            yield new.reason, new.message, True
