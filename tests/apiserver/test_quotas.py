"""A namespace that is at its limit, here of 3,072 frontends."""

import pytest

from maglev_kube.resources import BACKEND_SETS, MAGLEV_SERVICES

PORTS = [{"port": port, "servicePort": "http"} for port in range(1, 257)]


@pytest.fixture
def full(tenant):
    """Its service `web` has all that a namespace may, and `more` is refused."""
    tenant.add_pool(f"{tenant.name}-more", [tenant.vip(index) for index in range(9, 14)], autoAssign=False)
    tenant.pods = tenant.serve(1, addresses=[tenant.vip(index) for index in range(1, 13)], ports=PORTS)
    tenant.apply("more", addresses=[tenant.vip(13)])
    tenant.wait_for("Accepted", "False", "LimitExceeded", name="more")
    return tenant


def test_one_more_is_refused_and_all_others_keep_working(full, new_tenant, operator):
    assert "3073 frontends; the limit is 3072" in full.condition("Accepted", "more")["message"]

    operator.restart()
    new_tenant().serve()
    full.set_pods("web", full.pods + full.add_pods(1))

    full.wait_for_states("Active", "Active")
    assert full.get(BACKEND_SETS, "more") is None


@pytest.mark.parametrize(
    "make_room",
    [lambda full: full.delete(MAGLEV_SERVICES), lambda full: full.edit(ports=PORTS[1:])],
    ids=["deleted", "made smaller"],
)
def test_the_refused_service_is_admitted_once_another_makes_room(full, after_more_reports, make_room):
    after_more_reports()

    make_room(full)

    full.wait_for("Ready", name="more")
