"""Faults that the comparison has found, each shrunk to the least case that had it."""

import pytest

from tests.comparison.case import Case
from tests.comparison.probes import Fragments

FOUND = {
    "a Service has no pod": Case(pods=(), vip_by="layer 2"),
    "a Service prefers pods on the same node": Case(distribution="PreferSameNode"),
    "a routed VIP comes by a card that has no route of ours": Case(towards="card"),
    # For these addresses, the node at which fragments meet is not the one that they come to.
    "fragments come out of order, and agents cannot exchange UDP": Case(
        filtered=("udp",), client="on link", protocols=("UDP",), traffic=(Fragments((1, 0)),)
    ),
}


@pytest.mark.parametrize("case", FOUND.values(), ids=list(FOUND))
def test_it_is_served(compare, case):
    result = compare(case)
    assert result.verdict == "served", str(result)


@pytest.mark.parametrize("protocol", [pytest.param("TCP", marks=pytest.mark.long), "UDP"])
def test_strict_rp_filter_is_named_once_it_drops_a_client_on_a_second_card(compare, protocol):
    result = compare(Case(towards="card", client="on link", strict_rp_filter=True, protocols=(protocol,)))
    assert result.verdict == "excused", str(result)
