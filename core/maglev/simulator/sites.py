"""Sites behind caching resolvers, steered by the name server's answers and the operator's feedback loop.

Each site has a region, whose next choices are the sites after it. A resolver asks when its answer has
expired, and all its clients' new connections go by that answer.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from maglev.api.naming import Capacity, Policy
from maglev.api.zone import ZoneSpec
from maglev.base.addresses import Family
from maglev.base.schema import SpecModel
from maglev.base.wire import WireModel
from maglev.protocol.sites import Load, Offer, SiteReport
from maglev.steering.answers import answers_for, gather
from maglev.steering.capacity import Governor, step_seconds

# The last site is down, and later the first region surges.
FAILURE_TTLS = (5, 20)
SURGE_TTLS = (35, 65)
TOTAL_TTLS = 85
STEPS_PER_TTL = 20
# From a site's failure to its absence in answers, and from a measurement to its effect on them.
DETECTION_SECONDS = 4
REPORT_SECONDS = 2
_STUBBORN_TTLS = (2, 10)
_CAPACITY = 100_000
_NAME = "www.sites.example"

Floats = NDArray[np.float64]


class SitesScenario(SpecModel):
    sites: int = Field(3, ge=2, le=8)
    policy: Policy = Policy.NEAREST
    ttl: int = Field(20, ge=1, le=3600)
    resolvers: int = Field(20_000, ge=1, le=200_000)
    spread: float = Field(1.5, ge=0, le=5)
    stubborn: float = Field(0.1, ge=0, le=1)
    lifetime: float = Field(10, gt=0, le=86_400)
    load: float = Field(0.4, gt=0, le=100)
    surge: float = Field(1.5, gt=0, le=100)
    seed: int = Field(0, ge=0)


class SiteCourse(WireModel):
    name: str
    # At each of the outcome's `seconds`: of its capacity, and of its answers.
    load: tuple[float, ...]
    given_up: tuple[float, ...]


class Outcome(WireModel):
    """A time is None if that never came about."""

    # Until the failed site is sent less than a tenth of what it was.
    failover_ttls: float | None
    # What it was sent while it was down, in TTLs of what it was sent before.
    lost_ttls: float
    # These are of the first site: in the surge, until it stays below 1.1, and from the tenth TTL on.
    peak_load: float
    settling_ttls: float | None
    least_load: float
    most_load: float
    # From the surge's end until it gives up no answers.
    recovery_ttls: float | None
    seconds: tuple[float, ...]
    sites: tuple[SiteCourse, ...]


class _Resolvers:
    """Those of one region."""

    def __init__(self, scenario: SitesScenario, shares: Floats, random: np.random.Generator) -> None:
        count, self._random = scenario.resolvers, random
        sizes = random.lognormal(0, scenario.spread, count)
        self._sizes = sizes / sizes.sum()
        ttls = np.where(random.random(count) < scenario.stubborn, random.uniform(*_STUBBORN_TTLS, count), 1)
        self._kept_steps = np.round(ttls * STEPS_PER_TTL).astype(np.int64)
        self._next_step = random.integers(0, self._kept_steps)
        self._answers = random.choice(len(shares), count, p=shares)

    def send(self, step: int, shares: Floats) -> Floats:
        """The fraction of the region's new connections that goes to each site."""
        asking = np.flatnonzero(self._next_step == step)
        self._answers[asking] = self._random.choice(len(shares), len(asking), p=shares)
        self._next_step[asking] += self._kept_steps[asking]
        return np.bincount(self._answers, self._sizes, len(shares)).astype(np.float64)


class _NameServer:
    def __init__(self, scenario: SitesScenario) -> None:
        self.names = names = [f"site-{number + 1}" for number in range(scenario.sites)]
        self._policy = scenario.policy
        sites = [{"name": name, "addresses": [f"192.0.2.{n + 1}"]} for n, name in enumerate(names)]
        regions = [
            {"name": name, "clients": [f"10.{n}.0.0/16"], "sites": names[n:] + names[:n]}
            for n, name in enumerate(names)
        ]
        self._zone = ZoneSpec.parse({"domain": _NAME, "sites": sites, "regions": regions})

    def shares(self, loads: list[Load], down: set[str]) -> list[Floats]:
        """For each region, each site's."""
        reports = {}
        for site, load in zip(self._zone.sites, loads, strict=True):
            offer = Offer(
                name=_NAME,
                namespace="default",
                service="www",
                since=0,
                addresses=site.addresses,
                healthy=True,
                policy=self._policy,
                max_connections=_CAPACITY,
                load=load,
            )
            reports[site.name] = SiteReport(serial=0, zone_digest="", offers=(offer,))
        candidates = gather(self._zone, reports, down)[_NAME]
        answers = (answers_for(candidates, region)[Family.IPV4] for region in self._zone.regions)
        given = ({each.site: each.share for each in own} for own in answers)
        return [np.array([each.get(name, 0.0) for name in self.names]) for each in given]


def simulate_sites(scenario: SitesScenario) -> Outcome:
    server = _NameServer(scenario)
    loads, sent, given_up = (np.array(each) for each in zip(*_run(scenario, server), strict=True))
    failure, surge = _steps(FAILURE_TTLS), _steps(SURGE_TTLS)
    usual = sent[: failure.start, -1].mean() or 1.0
    held = loads[surge, 0][10 * STEPS_PER_TTL :]
    return Outcome(
        failover_ttls=_ttls_until_lasting(sent[failure, -1] < usual / 10),
        lost_ttls=round(sent[failure, -1].sum() / usual / STEPS_PER_TTL, 3),
        peak_load=round(loads[surge, 0].max(), 3),
        settling_ttls=_ttls_until_lasting(loads[surge, 0] < 1.1),
        least_load=round(held.min(), 3),
        most_load=round(held.max(), 3),
        recovery_ttls=_ttls_until_lasting(given_up[surge.stop :, 0] == 0),
        seconds=tuple(round(step * scenario.ttl / STEPS_PER_TTL, 2) for step in range(len(loads))),
        sites=tuple(
            SiteCourse(name=name, load=loads[:, n].round(3).tolist(), given_up=given_up[:, n].tolist())
            for n, name in enumerate(server.names)
        ),
    )


def _run(scenario: SitesScenario, server: _NameServer) -> Iterator[tuple[Floats, Floats, list[float]]]:
    """At each step, by site: its load, the load that it is sent, and the share that it gives up."""
    tick, random = scenario.ttl / STEPS_PER_TTL, np.random.default_rng(scenario.seed)
    capacity, lasting = Capacity(connections=_CAPACITY), math.exp(-tick / scenario.lifetime)
    failure, surge = _steps(FAILURE_TTLS), _steps(SURGE_TTLS)
    detection, delay = (math.ceil(each / tick) for each in (DETECTION_SECONDS, REPORT_SECONDS))
    period = round(step_seconds(scenario.ttl) / tick)

    load = np.full(scenario.sites, scenario.load)
    reported = [[Load(connections=scenario.load * _CAPACITY, used=scenario.load)] * scenario.sites]
    governors = [Governor(each) for each in reported[0]]
    regions = [_Resolvers(scenario, each, random) for each in server.shares(reported[0], set())]
    served, shares = None, []
    for step in range(TOTAL_TTLS * STEPS_PER_TTL):
        down = {server.names[-1]} if failure.start + detection <= step < failure.stop + delay else set()
        if served != (known := (reported[max(0, step - delay)], down)):
            served, shares = known, server.shares(*known)
        offered = np.full(scenario.sites, scenario.load)
        offered[0] = scenario.surge if surge.start <= step < surge.stop else scenario.load
        sent = offered @ np.array([each.send(step, own) for each, own in zip(regions, shares, strict=True)])
        load = sent + (load - sent) * lasting
        if failure.start <= step < failure.stop:
            load[-1] = 0
        reported.append(
            reported[-1]
            if step % period
            else [
                governor.step(capacity, own * _CAPACITY, 0, period * tick, scenario.ttl)
                for governor, own in zip(governors, load.tolist(), strict=True)
            ]
        )
        yield load, sent, [each.given_up for each in reported[-1]]


def _steps(ttls: tuple[int, int]) -> slice:
    return slice(ttls[0] * STEPS_PER_TTL, ttls[1] * STEPS_PER_TTL)


def _ttls_until_lasting(holds: NDArray[np.bool_]) -> float | None:
    """Until it holds to the end, which must be more than a TTL away."""
    failing = np.flatnonzero(~holds)
    first = int(failing[-1]) + 1 if len(failing) else 0
    return first / STEPS_PER_TTL if first < len(holds) - STEPS_PER_TTL else None
