"""The doctor's rules for zones."""

import asyncio
from collections.abc import Iterator, Sequence

from maglev.api.status import ConditionType, SiteState, ZoneStatus
from maglev.api.zone import ZoneSpec
from maglev.base.problems import Refused
from maglev_cli.live.doctor.delegation import diagnose_delegation
from maglev_cli.live.doctor.findings import Finding, fault, ok, warning
from maglev_kube.resources import Object, key_of


async def diagnose_zones(objects: Sequence[Object], resolver: str | None) -> list[Finding]:
    findings: list[Finding] = []
    for each in objects:
        try:
            zone = ZoneSpec.parse(each.get("spec"))
        except Refused as refusal:
            findings.append(
                fault("zones", f"the zone {key_of(each)} is refused: {refusal}", "correct its spec")
            )
            continue
        findings += diagnose_status(key_of(each), ZoneStatus.model_validate(each.get("status", {})))
        findings += await asyncio.to_thread(diagnose_delegation, zone, resolver)
    return findings


def diagnose_status(name: str, status: ZoneStatus) -> Iterator[Finding]:
    conditions = {each.type: each for each in status.conditions}
    ready, degraded = conditions.get(ConditionType.READY), conditions.get(ConditionType.DEGRADED)
    describe = f"see `kubectl describe maglevzone {name}`"
    if ready and ready.status == "True":
        yield ok("zones", f"the zone {name} is served, and {status.summary} sites are heard")
    else:
        yield fault(
            "zones", f"the zone {name}: {ready.message if ready else 'no operator has read it'}", describe
        )
    for site in status.sites:
        about, why = f"the site {site.name} of the zone {name}", f": {site.message}" if site.message else ""
        if site.state is SiteState.DOWN:
            yield fault("sites", f"{about} is down{why}", "run `maglev doctor` there")
        elif site.state is SiteState.SILENT:
            advice = "its failures go unnoticed here: let TCP port 9473 pass, and give all sites the same key"
            yield fault("sites", f"{about} answers, but is not heard{why}", advice)
        if not site.same_zone:
            yield warning("sites", f"{about} has another version of it", "apply the same zone in every site")
    if degraded and degraded.reason == "NoGeoDatabase":
        yield warning(
            "zones", f"the zone {name}: {degraded.message}", "set the chart's value dns.geoDatabase"
        )
