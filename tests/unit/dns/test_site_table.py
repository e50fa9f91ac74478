"""Which sites a name server takes to be down, and which of their reports it believes."""

from maglev.protocol.sites import RelayedReport
from maglev_dns.site_table import RemoteSite, SiteTable
from tests.unit.core.zones import report, zone


def hear(peer, serial, at):
    peer.merge(RelayedReport(serial=serial, age_seconds=0, report=report(serial=serial)), at)
    return peer.report.serial


def test_down_takes_three_seconds_of_silence_and_a_probe_that_failed_in_them():
    peer = RemoteSite(unanswered_at=90)
    hear(peer, 1, 100)
    assert (peer.state(102.9), peer.state(103)) == ("Up", "Silent")
    peer.unanswered_at = 101.5
    assert (peer.state(102.9), peer.state(103)) == ("Up", "Down")
    peer.answered_at, peer.unanswered_at = 104, 104.5
    assert (peer.state(106.9), peer.state(107)) == ("Silent", "Down")


def test_a_lagging_replica_undoes_nothing_but_a_rebuilt_site_is_believed_in_the_end():
    peer = RemoteSite()
    assert [hear(peer, *each) for each in ((5, 100), (7, 101), (5, 102), (7, 120), (5, 140))] == [
        5,
        7,
        7,
        7,
        7,
    ]
    assert hear(peer, 2, 151) == 2
    # A third site still passes the old one on.
    peer.merge(RelayedReport(serial=7, age_seconds=32, report=report(serial=7)), 152)
    assert peer.report.serial == 2


def test_passing_a_report_round_keeps_no_dead_site_alive():
    fra, nyc, sin = (SiteTable(zone(), name) for name in ("fra", "nyc", "sin"))
    fra.own = report()
    nyc.merge(fra.reply_to({}, 100), 100)
    for now in range(101, 110):
        for asker, asked in ((sin, nyc), (nyc, sin)):
            asker.merge(asked.reply_to(asker.serials(), now + 0.4), asked_at=now)

    assert sin.reports() == {"fra": fra.own}
    assert max(each.remote["fra"].heard_at for each in (nyc, sin)) == 100


def test_nobody_else_speaks_for_the_own_site_or_adds_one():
    fra, stranger = (
        SiteTable(zone(), "fra"),
        SiteTable(
            zone(
                sites=[
                    {"name": n, "addresses": [a]} for n, a in (("fra", "192.0.2.1"), ("syd", "192.0.2.2"))
                ],
                regions=[],
            ),
            "syd",
        ),
    )
    fra.own, stranger.own = report(serial=1), report()
    hear(stranger.remote["fra"], 9, 100)
    fra.merge(stranger.reply_to({}, 100), 100)
    assert fra.reports() == {"fra": fra.own}
