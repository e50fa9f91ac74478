import pytest

from maglev.api.backendset import Backend, BackendSet, HealthCheck, Port
from maglev.protocol.features import SET_FEATURES, features_used

PLAIN = BackendSet(
    addresses=("203.0.113.1",),
    ports=(Port(port=80, protocol="TCP", idle_timeout_seconds=1),),
    backends=(Backend(id=1, addresses=("10.0.0.1",), ports=(80,)),),
    health_check=HealthCheck(type="TCP"),
)


class LaterBackend(Backend):
    zone: str = ""


class LaterSet(BackendSet):
    backends: tuple[LaterBackend, ...] = ()


def fields_in(document, path=""):
    for each in document if isinstance(document, list) else ():
        yield from fields_in(each, path)
    for name, value in document.items() if isinstance(document, dict) else ():
        yield (inner := f"{path}.{name}".lstrip("."))
        yield from fields_in(value, inner)


def test_a_plain_set_is_published_with_no_field_that_an_agent_may_lack():
    assert SET_FEATURES.isdisjoint({*fields_in(PLAIN.as_spec()), *features_used(PLAIN)})


@pytest.mark.parametrize(("zone", "needed"), [("", set()), ("east", {"backends.zone"})])
def test_a_later_field_is_a_feature_that_only_the_sets_that_use_it_need(zone, needed):
    later = LaterSet(
        addresses=(), ports=(), backends=(LaterBackend(id=1, addresses=(), ports=(), zone=zone),)
    )

    assert features_used(later) & {"backends.zone"} == needed
