"""What one client is told for one name, and why: the result of `maglev resolve`."""

from collections.abc import Iterator, Mapping, Sequence, Set

from maglev.api.zone import Region, ZoneSpec
from maglev.base.addresses import Address
from maglev.base.problems import Problem, Refused
from maglev.base.wire import WireModel
from maglev.protocol.sites import SiteReport
from maglev.steering.answers import Answer, Candidate, Standing, answers_for, gather, is_reserved
from maglev.steering.geography import Geography
from maglev.steering.regions import region_of


class SiteAnswer(WireModel):
    site: str
    addresses: tuple[str, ...]
    share: float


class Resolution(WireModel):
    name: str
    region: str | None
    ttl: int
    answers: tuple[SiteAnswer, ...]
    # For people: a sentence on the client, and one on each site.
    reasons: tuple[str, ...]


def resolve(
    zone: ZoneSpec,
    reports: Mapping[str, SiteReport],
    down: Set[str],
    name: str,
    client: Address,
    geography: Geography | None = None,
) -> Resolution:
    """Raises Refused if no service has the name."""
    candidates = gather(zone, reports, down).get(name)
    if not candidates:
        why = "is kept for name servers" if is_reserved(zone, name) else "is no service's name in any site"
        raise Refused(Problem("NoSuchName", f"{name} {why}"))
    region, match = region_of(zone, client, geography)
    by_family = list(answers_for(candidates, region).values())
    policy, holder = candidates[0].offer.policy, candidates[0].offer.namespace
    reasons = [
        f"{client} is in the region {region.name}, by {match}. Its sites are {', '.join(region.sites)}."
        if region
        else f"{client} is in no region, so it may get any site.",
        f"The namespace {holder} holds the name, with the policy {policy}.",
        *_reasons(zone, reports, down, candidates, region, [a for each in by_family for a in each]),
    ]
    return Resolution(
        name=name,
        region=region.name if region else None,
        ttl=zone.ttl_seconds,
        answers=_listed(by_family, [*(region.sites if region else (site.name for site in zone.sites))]),
        reasons=tuple(reasons),
    )


def _listed(by_family: Sequence[Sequence[Answer]], order: Sequence[str]) -> tuple[SiteAnswer, ...]:
    """A service is listed once for each family only if it has another share of A than of AAAA answers."""
    merged: dict[tuple[int, str, float], tuple[str, ...]] = {}
    for answers in by_family:
        for each in answers:
            key = order.index(each.site), each.service, round(each.share, 9)
            merged[key] = merged.get(key, ()) + each.addresses
    return tuple(
        SiteAnswer(site=order[index], addresses=addresses, share=share)
        for (index, _, share), addresses in sorted(merged.items())
    )


def _reasons(
    zone: ZoneSpec,
    reports: Mapping[str, SiteReport],
    down: Set[str],
    candidates: Sequence[Candidate],
    region: Region | None,
    answers: Sequence[Answer],
) -> Iterator[str]:
    given = {(each.site, each.service) for each in answers}
    for site in zone.sites:
        own = [each for each in candidates if each.site == site.name]
        if region and site.name not in region.sites:
            yield f"{site.name}: is not one of the region's sites."
        elif not own:
            why = "does not serve the name" if site.name in reports else "is down, with no report"
            yield f"{site.name}: {why}."
        else:
            for each in own:
                verdict = _verdict(each, site.name in down, (site.name, each.offer.service) in given)
                yield f"{site.name}: {each.offer.service} {verdict}."


def _verdict(candidate: Candidate, site_is_down: bool, is_given: bool) -> str:
    offer = candidate.offer
    if candidate.standing >= Standing.DOWN:
        why = "is down with its site" if site_is_down else "takes no connections"
        return f"{why}, but nothing else is up" if is_given else why
    if candidate.standing is Standing.DRAINED:
        return "is drained, but nothing else is up" if is_given else "is drained"
    facts = [f"has the weight {offer.weight}" if is_given else "is healthy, but a nearer site has room"]
    if offer.load.used is not None:
        facts.append(f"uses {offer.load.used:.0%} of its capacity")
    if offer.load.given_up:
        facts.append(f"gives up {offer.load.given_up:.0%} of its answers")
    return ", ".join(facts)
