"""Turns a zone and the sites' reports into answers. The name server and `maglev resolve` both call this."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from enum import IntEnum

from maglev.api import limits
from maglev.api.naming import Policy
from maglev.api.zone import MAX_REPLY_BYTES, NAME_SERVERS_LABEL, REPLY_OVERHEAD_BYTES, Region, ZoneSpec
from maglev.base.addresses import Family, family_of
from maglev.protocol.sites import Offer, SiteReport

MAX_ADDRESSES_PER_ANSWER = 8
_AAAA_BYTES = 28
# Under LeastLoaded, how strongly load repels: a full service draws e^-2 of an idle one's answers.
# A stronger pull would swing, since a cached answer outlives the load that it was given for.
_AVERSION = 2.0


class Standing(IntEnum):
    """Only the services of the best standing that a region has are given to it."""

    SERVING = 0
    DRAINED = 1
    DOWN = 2
    DOWN_AND_DRAINED = 3


@dataclass(frozen=True, slots=True)
class Candidate:
    site: str
    offer: Offer
    standing: Standing


@dataclass(frozen=True, slots=True)
class Answer:
    site: str
    service: str
    addresses: tuple[str, ...]
    share: float


def is_reserved(zone: ZoneSpec, name: str) -> bool:
    return name.endswith(f".{NAME_SERVERS_LABEL}.{zone.domain}")


def services_per_site(zone: ZoneSpec) -> int:
    """How many may serve one name."""
    return limits.MAX_SERVICES_PER_NAME // len(zone.sites)


def gather(zone: ZoneSpec, reports: Mapping[str, SiteReport], down: Set[str]) -> dict[str, list[Candidate]]:
    """By name, the services of the namespace that holds it, the earliest first."""
    found: dict[str, list[Candidate]] = defaultdict(list)
    for site in zone.sites:
        report = reports.get(site.name)
        for offer in report.offers if report else ():
            if zone.holds(offer.name) and not is_reserved(zone, offer.name):
                is_drained = site.drain or not offer.weight or bool(report and report.drained)
                is_down = site.name in down or not offer.healthy
                found[offer.name].append(Candidate(site.name, offer, Standing(2 * is_down + is_drained)))
    for name, candidates in found.items():
        candidates.sort(key=lambda each: (each.offer.since, each.offer.namespace))
        held = [each for each in candidates if each.offer.namespace == candidates[0].offer.namespace]
        found[name] = held[: limits.MAX_SERVICES_PER_NAME]
    return dict(found)


def answers_for(candidates: Sequence[Candidate], region: Region | None) -> dict[Family, tuple[Answer, ...]]:
    """For one name. Each family's shares add up to 1; a family that has no address is left out."""
    allowed = [each for each in candidates if region is None or each.site in region.sites]
    best = min((each.standing for each in allowed), default=Standing.SERVING)
    chosen = [each for each in allowed if each.standing is best]
    policy = candidates[0].offer.policy
    most = _most_addresses(candidates[0].offer.name)
    answers = {}
    for family in Family:
        addresses = [tuple(a for a in each.offer.addresses if family_of(a) is family) for each in chosen]
        if able := [(each, own) for each, own in zip(chosen, addresses, strict=True) if own]:
            shares = _shares([each for each, _ in able], region, policy)
            answers[family] = tuple(
                Answer(each.site, each.offer.service, own[:most], share)
                for (each, own), share in zip(able, shares, strict=True)
                if share > 0
            )
    return answers


def _most_addresses(name: str) -> int:
    room = MAX_REPLY_BYTES - REPLY_OVERHEAD_BYTES - (len(name) + 2)
    return min(MAX_ADDRESSES_PER_ANSWER, room // _AAAA_BYTES)


def _shares(candidates: Sequence[Candidate], region: Region | None, policy: Policy) -> list[float]:
    if len(candidates) == 1:
        return [1.0]
    offers = [each.offer for each in candidates]
    weights = [float(offer.weight or 1) for offer in offers]
    if candidates[0].standing >= Standing.DOWN:
        return _normalised(weights)
    sizes = [weight * size for weight, size in zip(weights, _capacities(offers), strict=True)]
    if policy is Policy.LEAST_LOADED:
        weights = [
            size * math.exp(-_AVERSION * used) for size, used in zip(sizes, _fullness(offers), strict=True)
        ]
    shares, left = [0.0] * len(offers), 1.0
    for tier in _tiers(candidates, region if policy is Policy.NEAREST else None):
        kept = [1 - offers[index].load.given_up for index in tier]
        parts = _normalised([weights[index] * part for index, part in zip(tier, kept, strict=True)])
        for index, part in zip(tier, parts, strict=True):
            shares[index] = left * max(kept) * part
        left *= 1 - max(kept)
    # What nobody has room for overloads all alike.
    return [share + left * part for share, part in zip(shares, _normalised(sizes), strict=True)]


def _tiers(candidates: Sequence[Candidate], region: Region | None) -> Iterator[list[int]]:
    """The indexes of equals, the nearest first."""
    if region is None:
        yield list(range(len(candidates)))
        return
    for site in region.sites:
        if tier := [index for index, each in enumerate(candidates) if each.site == site]:
            yield tier


def _capacities(offers: Sequence[Offer]) -> list[float]:
    """They count only in a unit that all state."""
    for stated in ([each.max_connections for each in offers], [each.max_bit_rate for each in offers]):
        if all(stated):
            return [each or 0 for each in stated]
    return [1.0] * len(offers)


def _fullness(offers: Sequence[Offer]) -> list[float]:
    """Of its capacity, or unless all state one, of all their connections."""
    if all(each.load.used is not None for each in offers):
        return [min(each.load.used or 0, 1) for each in offers]
    total = sum(each.load.connections for each in offers) or 1
    return [each.load.connections / total for each in offers]


def _normalised(values: Sequence[float]) -> list[float]:
    total = sum(values)
    return [each / total for each in values]
