"""Failovers between three sites that each serve 1,000 names to 10,000 prefixes. Not in `make test`."""

import pytest

from tests.lab.harness.failovers import crowd, measure
from tests.lab.harness.sites import DOMAIN, Internet, addresses_in, query


@pytest.mark.timeout(900)
def test_a_large_zone_is_served_whole_and_follows_each_failure_in_time():
    with Internet() as internet:
        crowd(internet, names=1000, prefixes=10_000)
        worst = measure(internet, rounds=3)
        last = query(
            internet.resolver,
            internet.sin.name_servers[0],
            f"n999.{DOMAIN}",
            "AAAA",
            subnet=internet.more_clients[-1],
        )

    assert addresses_in(last) == (internet.nyc.vips(1999)[1],)
    assert worst.pop("a site is cut off") < 5
    assert max(worst.values()) < 2
