import pytest

from maglev_agent.health import loads
from maglev_agent.health.loads import ReportedLoad


@pytest.mark.parametrize(("text", "value"), [("0", 0), (" 12 ", 12), (".5", 0.5), ("2.5E-3", 0.0025)])
def test_a_number_is_read(text, value):
    (load := ReportedLoad()).record(text)
    assert load.value == value


@pytest.mark.parametrize(
    "text", [None, "", "NaN", "inf", "-1", "1e999", "1e16", "1_0", "1, 2", "٣", "9" * 8000]
)
def test_anything_else_leaves_no_load_and_not_the_last_one(text):
    (load := ReportedLoad()).record("1")
    load.record(text)
    assert load.value is None


def test_the_last_five_seconds_are_averaged(monkeypatch):
    load = ReportedLoad()
    for now, text in ((0, "100"), (4, "1"), (8, "3")):
        monkeypatch.setattr(loads.time, "monotonic", lambda now=now: now)
        load.record(text)
    assert load.value == 2
