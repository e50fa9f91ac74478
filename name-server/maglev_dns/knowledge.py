"""What a name server knows of each site of one zone, and which it takes to be down."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from maglev.api.status import SiteState, SiteStatus
from maglev.api.zone import ZoneSpec
from maglev.protocol.sites import Hearsay, News, SiteReport

SILENCE_SECONDS = 3.0
# One replica of a site may lag, so the higher serial wins. But a site that was rebuilt may start lower, so
# a report that its site has not given out for this long yields to any that it has.
SUPERSEDED_SECONDS = 30.0
_OLDEST_SECONDS = 1e9


@dataclass(slots=True)
class Peer:
    """Times are by the monotonic clock."""

    report: SiteReport | None = None
    # When the site last gave out that report, and when any.
    confirmed_at: float = -math.inf
    heard_at: float = -math.inf
    # When a probe last got through, and when the last one that did not was begun.
    answered_at: float = -math.inf
    unanswered_at: float = -math.inf
    # Why the last attempt to read its report failed.
    error: str | None = None

    def state(self, now: float) -> SiteState:
        if now - self.heard_at < SILENCE_SECONDS:
            return SiteState.UP
        alive_at = max(self.heard_at, self.answered_at)
        is_down = now - alive_at >= SILENCE_SECONDS and self.unanswered_at >= alive_at
        return SiteState.DOWN if is_down else SiteState.SILENT

    def hear(self, hearsay: Hearsay, asked_at: float) -> None:
        # Counted from the question, so that passing a report in a circle can never make it younger.
        given_at = asked_at - hearsay.age_seconds
        self.heard_at = max(self.heard_at, given_at)
        if self.report and hearsay.serial == self.report.serial:
            self.confirmed_at = max(self.confirmed_at, given_at)
        elif hearsay.report:
            is_later = self.report is None or hearsay.serial > self.report.serial
            if given_at > self.confirmed_at + (-SUPERSEDED_SECONDS if is_later else SUPERSEDED_SECONDS):
                self.report, self.confirmed_at = hearsay.report, given_at


class Knowledge:
    def __init__(self, zone: ZoneSpec, site: str) -> None:
        self.zone = zone
        self.site = site
        self.own: SiteReport | None = None
        self.peers: dict[str, Peer] = defaultdict(Peer)

    @property
    def others(self) -> list[str]:
        return [each.name for each in self.zone.sites if each.name != self.site]

    def reports(self) -> dict[str, SiteReport]:
        found = {name: self.peers[name].report for name in self.others} | {self.site: self.own}
        return {name: report for name, report in found.items() if report}

    def down(self, now: float) -> frozenset[str]:
        return frozenset(name for name in self.others if self.peers[name].state(now) is SiteState.DOWN)

    def serials(self) -> dict[str, int]:
        return {name: report.serial for name, report in self.reports().items()}

    def tell(self, known: Mapping[str, int], now: float) -> News:
        def hearsay(name: str, report: SiteReport) -> Hearsay:
            age = 0 if name == self.site else min(now - self.peers[name].confirmed_at, _OLDEST_SECONDS)
            is_known = known.get(name) == report.serial
            return Hearsay(serial=report.serial, age_seconds=age, report=None if is_known else report)

        return News(sites={name: hearsay(name, report) for name, report in self.reports().items()})

    def hear(self, news: News, asked_at: float) -> None:
        for name in news.sites.keys() & self.others:
            self.peers[name].hear(news.sites[name], asked_at)

    def statuses(self, now: float) -> tuple[SiteStatus, ...]:
        reports = self.reports()

        def status(name: str) -> SiteStatus:
            report, is_own = reports.get(name), name == self.site
            return SiteStatus(
                name=name,
                state=SiteState.UP if is_own else self.peers[name].state(now),
                names=len({each.name for each in report.offers}) if report else 0,
                same_zone=is_own or report is None or report.zone_digest == self.zone.digest,
                message=None if is_own else self.peers[name].error,
            )

        return tuple(status(each.name) for each in self.zone.sites)
