"""When failing handshakes are one backend's fault, and for how long it then stays out."""

import random
from types import SimpleNamespace

import pytest

from maglev.protocol.report import BackendReport, Handshakes
from maglev_operator.nodes import outliers
from tests.unit.core.objects import VIP, backend, backend_set


class Service:
    """The first of its two backends is the suspect."""

    def __init__(self, monkeypatch):
        self.now, self.answered, self.failed = 0.0, 0, 0
        self.spec = backend_set([backend(1), backend(2)])
        self._outliers = outliers.Outliers()
        monkeypatch.setattr(outliers, "time", SimpleNamespace(monotonic=lambda: self.now))

    def second(self, fault, answered=0, failed=0):
        """Returns the outliers, and the reasons of the frontends that fail."""
        self.now, self.answered, self.failed = self.now + 1, self.answered + answered, self.failed + failed
        counts = {1: {"fault": fault}, 2: {"answered": self.answered, "unanswered": self.failed}}
        said = {
            id_: {"a": BackendReport(id=id_, handshakes=[Handshakes(address=VIP, port=80, **each)])}
            for id_, each in counts.items()
        }
        found, failing = self._outliers.judge(self.spec, said)
        return list(found), [each.reason for each in failing]

    def seconds_out(self):
        self.second("Silent")
        assert self.second("Silent", answered=1)[0] == [1]
        return next(seconds for seconds in range(1, 100) if not self.second(None)[0])


@pytest.fixture
def service(monkeypatch):
    return Service(monkeypatch)


def test_each_ejection_lasts_longer_until_the_backend_has_long_been_well(service):
    assert [service.seconds_out() for _ in range(5)] == [5, 10, 20, 25, 25]
    for _ in range(61):
        service.second(None)
    assert service.seconds_out() == 5


def test_a_backend_stays_out_while_its_node_cannot_connect_to_it(service):
    service.second("Silent")
    assert {tuple(service.second("Silent", answered=20)[0]) for _ in range(100)} == {(1,)}


def test_no_counts_eject_a_backend_that_answers_its_node(service):
    chance = random.Random(1)
    for _ in range(1000):
        counts = {kind: chance.choice((0, 1, 20, 10**6)) for kind in ("answered", "failed")}
        assert service.second(chance.choice(("Lost", "Lost", None)), **counts)[0] == []


def test_such_a_backend_is_named_unless_many_handshakes_fail_at_the_others_too(service):
    assert [service.second("Lost", answered=40, failed=10) for _ in range(30)][1:] == [([], [])] * 29
    assert service.second("Lost", answered=10_000) == ([], ["BackendFailing"])


@pytest.mark.parametrize("fault", ["Silent", "Refused"])
def test_a_flood_at_the_others_does_not_keep_a_dead_backend_in(service, fault):
    service.second(fault)
    assert service.second(fault, answered=1, failed=10_000) == ([1], [])


def test_a_frontend_fails_only_once_no_backend_has_answered_for_a_while(service):
    assert [service.second("Refused")[1] for _ in range(4)] == [[], [], [], ["HandshakesRefused"]]


def test_a_frontend_does_not_fail_while_a_backend_has_answered_its_last_client(service):
    service.second("Silent", answered=5)
    assert [service.second("Silent") for _ in range(10)] == [([], [])] * 10
