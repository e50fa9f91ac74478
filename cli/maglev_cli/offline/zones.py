"""Does to manifests' zones and names what the operator does to a cluster's."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import datetime

from maglev.api.zone import ZoneSpec
from maglev.base.problems import Problem, Refused
from maglev.protocol.sites import Offer
from maglev.steering.admission import Applicant, admit, check_zone
from maglev_cli.offline.manifests import Manifest, Manifests
from maglev_cli.offline.planning import UNASSIGNED, Planned

# For an object that has not been applied yet.
_LATER = 1e12


def read_zones(manifests: Manifests) -> tuple[dict[str, ZoneSpec], list[str]]:
    """The usable ones by name, and what is wrong with the others."""
    zones: dict[str, ZoneSpec] = {}
    errors: list[str] = []
    for each in sorted(manifests.of_kind("MaglevZone"), key=_created):
        try:
            zone = ZoneSpec.parse(each.body.get("spec"))
            check_zone(zone, zones)
            zones[each.name] = zone
        except Refused as refusal:
            errors += map(each.describe, refusal.problems)
    return zones, errors


def offers_of(
    manifests: Manifests,
    planned: Planned,
    zones: Iterable[ZoneSpec],
    holders: Mapping[str, str] | None = None,
) -> tuple[dict[str, list[Offer]], list[str]]:
    """The offers by domain, and why each other service does not get its name."""
    applicants, sources = [], {}
    for each in sorted(planned.services, key=lambda each: _created(each.manifest)):
        if each.dns:
            known = tuple(a for a in each.backend_set.addresses if a not in UNASSIGNED.values())
            published = each.backend_set.model_copy(update={"addresses": known})
            labels = manifests.labels_of_namespace(each.namespace)
            applicants.append(
                Applicant(each.namespace, each.name, each.dns, published, labels, _created(each.manifest))
            )
            sources[applicants[-1].key] = each.manifest
    admission = admit(zones, applicants, holders)
    return admission.offers, [_describe(sources[key], each) for key, each in admission.refusals.items()]


def check_names(manifests: Manifests, planned: Planned) -> None:
    """Adds to the plan's errors and warnings."""
    zones, errors = read_zones(manifests)
    planned.errors += errors
    if zones and not errors:
        planned.errors += offers_of(manifests, planned, zones.values())[1]
    elif not errors:
        unchecked = Problem("NoZone", "is not checked: add the MaglevZone to the input", "spec.dns.name")
        planned.warnings += (_describe(each.manifest, unchecked) for each in planned.services if each.dns)


def _describe(manifest: Manifest, problem: Problem) -> str:
    annotated = replace(problem, field="metadata.annotations[maglev.lb/dns].name")
    return manifest.describe(annotated if manifest.kind == "Service" else problem)


def _created(manifest: Manifest) -> float:
    try:
        return datetime.fromisoformat(str(manifest.body["metadata"]["creationTimestamp"])).timestamp()
    except (KeyError, ValueError, OverflowError):
        return _LATER
