"""Keeps the last report of each site of one zone, and decides which sites are down."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from maglev.api.status import SiteState, SiteStatus
from maglev.api.zone import ZoneSpec
from maglev.protocol.sites import RelayedReport, ReportsReply, SiteReport

SILENCE_SECONDS = 3.0
# One replica of a site may lag, so the higher serial wins. But a site that was rebuilt may start lower, so
# a report that its site has not given out for this long yields to any that it has.
SUPERSEDED_SECONDS = 30.0
_OLDEST_SECONDS = 1e9


@dataclass(slots=True)
class RemoteSite:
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

    def merge(self, relayed: RelayedReport, asked_at: float) -> None:
        # The age counts from our request, so a report that sites pass in a circle never looks newer.
        given_at = asked_at - relayed.age_seconds
        self.heard_at = max(self.heard_at, given_at)
        if self.report and relayed.serial == self.report.serial:
            self.confirmed_at = max(self.confirmed_at, given_at)
        elif relayed.report:
            is_later = self.report is None or relayed.serial > self.report.serial
            if given_at > self.confirmed_at + (-SUPERSEDED_SECONDS if is_later else SUPERSEDED_SECONDS):
                self.report, self.confirmed_at = relayed.report, given_at


class SiteTable:
    def __init__(self, zone: ZoneSpec, site: str) -> None:
        self.zone = zone
        self.site = site
        self.own: SiteReport | None = None
        self.remote: dict[str, RemoteSite] = defaultdict(RemoteSite)

    @property
    def others(self) -> list[str]:
        return [each.name for each in self.zone.sites if each.name != self.site]

    def reports(self) -> dict[str, SiteReport]:
        found = {name: self.remote[name].report for name in self.others} | {self.site: self.own}
        return {name: report for name, report in found.items() if report}

    def down(self, now: float) -> frozenset[str]:
        return frozenset(name for name in self.others if self.remote[name].state(now) is SiteState.DOWN)

    def serials(self) -> dict[str, int]:
        return {name: report.serial for name, report in self.reports().items()}

    def reply_to(self, known: Mapping[str, int], now: float) -> ReportsReply:
        def relayed(name: str, report: SiteReport) -> RelayedReport:
            age = 0 if name == self.site else min(now - self.remote[name].confirmed_at, _OLDEST_SECONDS)
            is_known = known.get(name) == report.serial
            return RelayedReport(serial=report.serial, age_seconds=age, report=None if is_known else report)

        return ReportsReply(sites={name: relayed(name, report) for name, report in self.reports().items()})

    def merge(self, reports: ReportsReply, asked_at: float) -> None:
        for name in reports.sites.keys() & self.others:
            self.remote[name].merge(reports.sites[name], asked_at)

    def statuses(self, now: float) -> tuple[SiteStatus, ...]:
        reports = self.reports()

        def status(name: str) -> SiteStatus:
            report, is_own = reports.get(name), name == self.site
            return SiteStatus(
                name=name,
                state=SiteState.UP if is_own else self.remote[name].state(now),
                names=len({each.name for each in report.offers}) if report else 0,
                same_zone=is_own or report is None or report.zone_digest == self.zone.digest,
                message=None if is_own else self.remote[name].error,
            )

        return tuple(status(each.name) for each in self.zone.sites)
