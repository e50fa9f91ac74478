"""`maglev simulate dns`."""

import pytest


@pytest.mark.parametrize("options", [(), ("--seed=1",), ("--ttl=5",), ("--ttl=300",), ("--lifetime=60",)])
def test_a_site_offered_half_as_much_again_settles_at_its_capacity_and_recovers(maglev, options):
    outcome = maglev("simulate", "dns", "-o", "json", *options).json
    first, second, _ = outcome["sites"]

    assert outcome["peakLoad"] > 1.2
    assert outcome["settlingTtls"] <= 10
    assert 0.9 < outcome["leastLoad"] <= outcome["mostLoad"] < 1.1
    assert max(second["load"]) > 0.85
    assert outcome["recoveryTtls"] < 5
    assert [site["load"][-1] for site in (first, second)] == pytest.approx([0.4, 0.4], abs=0.01)


def test_resolvers_that_ignore_the_ttl_prolong_a_failure(maglev):
    def failover(stubborn):
        return maglev("simulate", "dns", "-o", "json", "--resolvers=2000", f"--stubborn={stubborn}").json[
            "failoverTtls"
        ]

    assert 1 < failover(0) < 1.3 and failover(0.5) > 4


def test_it_draws_each_sites_load(maglev, tmp_path):
    result = maglev(
        "simulate", "dns", "--resolvers=100", "--policy=leastloaded", "--plot", tmp_path / "a.svg"
    )
    assert "Highest load of site-1" in result.out
    assert "site-3 is down" in (tmp_path / "a.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("dns", "--sites=1"), "--sites"),
        (("dns", "--spread=nan"), "--spread"),
        (("--seed=1", "dns"), "after `dns`"),
    ],
)
def test_a_bad_option_is_refused(maglev, arguments, words):
    result = maglev("simulate", *arguments)
    assert result.status == 1 and words in result.err
