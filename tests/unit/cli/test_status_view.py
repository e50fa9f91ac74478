import pytest
from rich.console import Console

from maglev.api.status import Condition, NameStatus, ServiceStatus
from maglev_cli.live.status.view import Listing, Overview, ZoneOverview, draw_list, draw_service


@pytest.mark.parametrize(
    ("degraded", "shown"),
    [("no a", ["no a"]), ("no a; no b", ["no a; no b"]), ("no b", ["no a", "no b"])],
)
def test_a_cause_that_two_conditions_share_is_shown_once(capsys, degraded, shown):
    conditions = (
        Condition(type="BackendsAvailable", status="False", reason="ServiceNotFound", message="no a"),
        Condition(type="Degraded", status="True", reason="ServiceNotFound", message=degraded),
    )
    Console().print(
        draw_service(Overview(namespace="shop", name="web", status=ServiceStatus(conditions=conditions)))
    )
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("ServiceNotFound")]
    assert lines == [f"ServiceNotFound: {message}" for message in shown]


def test_a_services_name_and_a_zones_sites_are_shown(capsys):
    named = ServiceStatus(dns=NameStatus(name="www.lb.example.com", state="Serving", given_up=0.3))
    sites = [{"name": "fra", "state": "Up"}, {"name": "nyc", "state": "Silent", "sameZone": False}]
    zone = ZoneOverview(name="lb", domain="lb.example.com", status={"site": "fra", "sites": sites})
    service = Overview(namespace="shop", name="web", status=named)
    Console(width=200).print(draw_service(service), draw_list(Listing(items=(service,), zones=(zone,)), True))

    out = capsys.readouterr().out
    assert "www.lb.example.com: Serving, giving up 30% of its answers" in out
    assert "fra (this one), nyc Silent with another zone" in out
