"""Resolves from each site's manifests."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from maglev.api.zone import ZoneSpec
from maglev.base.addresses import Address
from maglev.base.problems import Refused
from maglev.base.schema import suggestion
from maglev.protocol.sites import SiteReport
from maglev.steering.answers import gather
from maglev.steering.geography import Geography, open_geography
from maglev.steering.resolution import Resolution, resolve
from maglev_cli.offline.manifests import Manifests, read_manifests
from maglev_cli.offline.planning import plan_manifests
from maglev_cli.offline.zones import offers_of, read_zones
from maglev_cli.output import CommandError, complain


def resolve_from_files(
    name: str, client: Address, sites: Sequence[str], geo_database: Path | None
) -> Resolution:
    inputs = {site: read_manifests(files) for site, files in _files_by_site(sites).items()}
    zones = _zones_by_site(inputs)
    planned = {site: plan_manifests(each) for site, each in inputs.items()}
    for warning in (warning for each in planned.values() for warning in each.warnings):
        complain("warning", warning)
    zone = _choose_zone(name, zones)

    def report(site: str, holders: Mapping[str, str]) -> tuple[SiteReport, list[str]]:
        own = next((each for each in zones[site] if each.domain == zone.domain), zone)
        others = (each for each in zones[site] if each is not own)
        offers, refusals = offers_of(inputs[site], planned[site], [own, *others], holders)
        listed, offered = own.site(site), tuple(offers[zone.domain])
        return SiteReport(
            serial=0, zone_digest=own.digest, drained=bool(listed and listed.drain), offers=offered
        ), refusals

    # First as if no site knew of the others, which tells who holds each name.
    claims = gather(zone, {site: report(site, {})[0] for site in inputs}, frozenset())
    holders = {each: candidates[0].offer.namespace for each, candidates in claims.items()}
    reports, errors = {}, []
    for site in inputs:
        reports[site], refusals = report(site, holders)
        errors += planned[site].errors
        for each in refusals:
            complain("warning", each)
    if errors:
        raise CommandError(*errors)
    try:
        return resolve(zone, reports, frozenset(), name, client, _geography(zone, geo_database))
    except Refused as refusal:
        raise CommandError(str(refusal)) from None


def _files_by_site(arguments: Sequence[str]) -> dict[str, list[str]]:
    files: dict[str, list[str]] = {}
    for argument in arguments:
        site, _, file = argument.partition("=")
        if not (site and file):
            raise CommandError(f"--site: write NAME=FILE, as in fra=fra.yaml, not {argument!r:.60}")
        files.setdefault(site, []).append(file)
    if sum(each.count("-") for each in files.values()) > 1:
        raise CommandError("--site: only one can read standard input")
    return files


def _zones_by_site(inputs: Mapping[str, Manifests]) -> dict[str, list[ZoneSpec]]:
    read = {site: read_zones(each) for site, each in inputs.items()}
    if errors := [error for _, errors in read.values() for error in errors]:
        raise CommandError(*dict.fromkeys(errors))
    return {site: list(zones.values()) for site, (zones, _) in read.items()}


def _choose_zone(name: str, zones: Mapping[str, Sequence[ZoneSpec]]) -> ZoneSpec:
    """As the first site that has one for the name has it."""
    having = {site: each for site, own in zones.items() for each in own if each.holds(name)}
    if not having:
        domains = sorted({each.domain for own in zones.values() for each in own})
        raise CommandError(
            f"{name} is outside the zones: {', '.join(domains)}"
            if domains
            else "no site's files have a MaglevZone"
        )
    first, zone = next(iter(having.items()))
    known = [each.name for each in zone.sites]
    for site in zones:
        if site not in known:
            raise CommandError(
                f"--site: the zone {zone.domain} has no site {site!r:.60}; {suggestion(site, known)}"
            )
        if site not in having or having[site] != zone:
            fault = "has another version of the zone" if site in having else "lacks the zone"
            complain("warning", f"{site} {fault} {zone.domain}; this is the answer by that of {first}")
    return zone


def _geography(zone: ZoneSpec, database: Path | None) -> Geography | None:
    if database is None:
        if zone.needs_geography:
            complain("warning", "the zone's countries and continents are ignored without --geo-database")
        return None
    try:
        return open_geography(database)
    except ValueError as error:
        raise CommandError(f"--geo-database: {error}") from None
