"""Which version of each MaglevZone is in force."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from pydantic import ValidationError

from maglev.api.status import ZoneStatus
from maglev.api.zone import ZoneSpec
from maglev.base.problems import Problem, Refused
from maglev.base.schema import suggestion
from maglev.steering.admission import check_zone
from maglev_kube.resources import Object


@dataclass(frozen=True, slots=True)
class WatchedZone:
    version: str
    uid: str
    generation: int
    created: str
    spec: ZoneSpec | Refused
    status: ZoneStatus


def watched_zone(obj: Object) -> WatchedZone:
    metadata = obj["metadata"]
    try:
        status = ZoneStatus.model_validate(obj.get("status") or {})
    except ValidationError:
        status = ZoneStatus()
    spec = _parse(json.dumps(obj.get("spec")))
    return WatchedZone(
        metadata["resourceVersion"],
        metadata["uid"],
        metadata["generation"],
        metadata["creationTimestamp"],
        spec,
        status,
    )


# Each write of a status brings the spec again, with its thousands of prefixes.
@lru_cache(maxsize=8)
def _parse(text: str) -> ZoneSpec | Refused:
    try:
        return ZoneSpec.parse(json.loads(text))
    except Refused as refusal:
        return refusal.with_traceback(None)


def accept(
    zones: Mapping[str, WatchedZone], before: Mapping[str, ZoneSpec], site: str | None
) -> tuple[dict[str, ZoneSpec], dict[str, tuple[Problem, ...]]]:
    """The zones in force, and why each other spec is not. A refused edit leaves the last accepted spec."""
    accepted = {name: spec for name, spec in before.items() if name in zones and spec.site(site)}
    refusals = {}
    for name, zone in sorted(zones.items(), key=lambda item: (item[1].created, item[0])):
        if isinstance(zone.spec, Refused):
            refusals[name] = zone.spec.problems
            continue
        try:
            _check_site(zone.spec, site)
            check_zone(zone.spec, {other: spec for other, spec in accepted.items() if other != name})
            accepted[name] = zone.spec
        except Refused as refusal:
            refusals[name] = refusal.problems
    return accepted, refusals


def _check_site(zone: ZoneSpec, site: str | None) -> None:
    names = [each.name for each in zone.sites]
    if site is None:
        message = f"this cluster has no name: set the chart's value `site` to one of {', '.join(names)}"
        raise Refused(Problem("SiteNotSet", message))
    if site not in names:
        message = (
            f"lacks {site}, which is this cluster by the chart's value `site`; {suggestion(site, names)}"
        )
        raise Refused(Problem("SiteNotInZone", message, "spec.sites"))
