"""The doctor's rules for pools and services."""

from collections.abc import Iterator, Sequence, Set

from maglev.api.pool import AnnouncementType, PoolSpec
from maglev.api.status import ConditionType, ServiceStatus
from maglev.base.addresses import AddressRange
from maglev.base.listing import first_few
from maglev.base.problems import Refused
from maglev.planner.pools import Pools, warnings_of
from maglev_cli.live.doctor.findings import Finding, Level, fault, ok, warning
from maglev_kube.resources import Object, key_of

# With these, a service is announced and its clients fail. Any other reason may be its owner's intention.
_FAILING = (
    "HandshakesRefused",
    "HandshakesLost",
    "AddressConflict",
    "NoLink",
    "FirewalldRejects",
    "RepliesBypassRouter",
)
# Each node's own findings tell of these.
_OF_NODES = ("NodeUnreachable", "NodeStale", "NodeWarning", "NodeFailed", "Pending")


def diagnose_pools(objects: Sequence[Object], subnets: Set[str]) -> Iterator[Finding]:
    """`subnets` are those of the nodes' uplinks."""
    pools = Pools()
    for each in objects:
        try:
            pools[key_of(each)] = PoolSpec.parse(each.get("spec"))
        except Refused as refusal:
            yield fault("pools", f"the pool {key_of(each)} is refused: {refusal}", "correct its spec")
    # An overlap names its two pools, and is told once.
    messages = dict.fromkeys(
        problem.message if problem.reason == "PoolsOverlap" else f"in the pool {name}, {problem.message}"
        for name in pools
        for problem in warnings_of(name, pools)
    )
    yield from (warning("pools", *message.rsplit(": ", 1)) for message in messages)
    on_link = [AddressRange.parse(each) for each in subnets]
    for name, pool in pools.items():
        kinds = {each.type for each in pool.announcements}
        outside = [
            text
            for text, span in zip(pool.addresses, pool.ranges, strict=True)
            if on_link and not any(span.first in subnet and span.last in subnet for subnet in on_link)
        ]
        if not kinds:
            yield warning(
                "pools",
                f"the pool {name} has no announcements",
                f"the network must route {first_few(list(pool.addresses))} to the nodes, unless it gets some",
            )
        elif kinds == {AnnouncementType.L2} and outside:
            yield warning(
                "pools",
                f"the layer 2 pool {name} has {first_few(outside)}, outside the nodes' subnets",
                "the router must have that range on the nodes' link; or take addresses of "
                + first_few(sorted(subnets)),
            )
        else:
            yield ok("pools", f"the pool {name} is announced by {' and '.join(sorted(kinds))}")


def diagnose_services(objects: Sequence[Object]) -> Iterator[Finding]:
    for each in objects:
        status, (namespace, name) = (
            ServiceStatus.model_validate(each.get("status", {})),
            key_of(each).split("/"),
        )
        bad = {(ConditionType.READY.value, "False"), (ConditionType.DEGRADED.value, "True")}
        found = {it.reason: it.message for it in status.conditions if (it.type, it.status) in bad}
        for reason, message in found.items():
            if reason not in _OF_NODES:
                level = Level.PROBLEM if reason in _FAILING else Level.WARNING
                advice = f"see `maglev status -n {namespace} {name}`"
                yield fault("services", f"{namespace}/{name}: {message}", advice, level)
