"""A MaglevZone's status. Each message names the cause and the cure."""

from collections.abc import Iterator, Sequence

from maglev.api.status import Condition, ConditionType, ServiceStatus, SiteState, ZoneStatus
from maglev.api.zone import ZoneSpec
from maglev.base.problems import Problem
from maglev.protocol.sites import NAME_SERVER, NameServerStatus, ServedZone, SiteReport
from maglev_operator.nodes.rollout import Rollout
from maglev_operator.status import conditions
from maglev_operator.zones.acceptance import WatchedZone


def describe(
    zone: WatchedZone,
    *,
    site: str | None,
    in_force: ZoneSpec | None,
    refusal: Sequence[Problem],
    report: SiteReport | None,
    name_server: ServiceStatus | None,
    reported: NameServerStatus | None,
) -> ZoneStatus:
    accepted = conditions.accepted(refusal, has_fallback=in_force is not None)
    seen = reported.zones.get(in_force.domain) if reported and in_force else None
    parts = [accepted, *([_serving(in_force, name_server, reported)] if in_force else [])]
    ready = next((each for each in parts if each.status != "True"), parts[-1])
    fresh = [
        ready.model_copy(update={"type": ConditionType.READY.value}),
        accepted,
        conditions.degraded(list(_warnings(seen)) if seen else [], Rollout()),
    ]
    sites = seen.sites if seen else ()
    return ZoneStatus(
        observed_generation=zone.generation,
        conditions=conditions.stamped(fresh, zone.status.conditions, zone.generation),
        site=site,
        names=len({each.name for each in report.offers}) if report else 0,
        summary=f"{sum(each.state is SiteState.UP for each in sites)}/{len(sites)}" if sites else "",
        sites=sites,
    )


def _serving(
    zone: ZoneSpec, name_server: ServiceStatus | None, reported: NameServerStatus | None
) -> Condition:
    def unready(reason: str, message: str) -> Condition:
        return conditions.condition(ConditionType.READY, False, reason, message)

    balanced = conditions.find(name_server.conditions if name_server else (), ConditionType.READY)
    if balanced is None:
        return unready("Pending", f"Waiting for the MaglevService {NAME_SERVER}")
    if name_server and name_server.addresses and not name_server.backends.active:
        return unready("Pending", f"No name server is ready: see the pods of the Deployment {NAME_SERVER}")
    if balanced.status != "True":
        return unready(balanced.reason, f"The MaglevService {NAME_SERVER} is not ready: {balanced.message}")
    if reported and reported.fault:
        return unready("NameServerFailed", f"The name server does not follow: {reported.fault}")
    if (
        reported is None
        or zone.domain not in reported.zones
        or reported.zones[zone.domain].digest != zone.digest
    ):
        return unready("Pending", "Waiting for the name server to say that it has the zone")
    return conditions.condition(ConditionType.READY, True, "Ready", "This site's name server answers")


def _warnings(seen: ServedZone) -> Iterator[Problem]:
    for state, what in ((SiteState.DOWN, "is down"), (SiteState.SILENT, "answers, but is not heard")):
        for site in seen.sites:
            if site.state is state:
                yield Problem(
                    f"Site{state}", f"The site {site.name} {what}: {site.message or 'it is being asked'}"
                )
    if differing := [site.name for site in seen.sites if not site.same_zone]:
        message = f"The zone differs at {conditions.some(differing)}: apply the same one in every site"
        yield Problem("ZonesDiffer", message)
    if seen.geography_fault:
        yield Problem("NoGeoDatabase", f"Countries and continents are ignored: {seen.geography_fault}")


def news(before: ZoneStatus, after: ZoneStatus) -> Iterator[tuple[str, str, bool]]:
    """As for a service, and the end of a fault too."""
    yield from conditions.news(*(ServiceStatus(conditions=each.conditions) for each in (before, after)))
    old, new = (conditions.find(each.conditions, ConditionType.READY) for each in (before, after))
    is_unready = new and new.status != "True" and conditions.holds(after.conditions, ConditionType.ACCEPTED)
    if new and is_unready and new.reason not in ("Pending", old and old.reason):
        yield new.reason, new.message, True
    missed = {each.name for each in before.sites if each.state is not SiteState.UP}
    for site in after.sites:
        if site.name in missed and site.state is SiteState.UP:
            yield "SiteUp", f"The site {site.name} is heard", False
