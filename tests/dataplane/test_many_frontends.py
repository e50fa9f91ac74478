"""The frontend index and the tables' memory, under churn."""

import random
import time

import numpy as np
import pytest

from maglev.api.backendset import Port
from maglev.api.limits import MAX_BACKENDS_PER_SERVICE, MAX_FRONTENDS, MAX_TABLE_SIZE
from maglev_agent.bpf.layout import C
from maglev_agent.dataplane.plane import NoRoomError
from maglev_agent.dataplane.tables import arena
from tests.dataplane.cluster import pod
from tests.dataplane.packets import frame, tcp
from tests.dataplane.paths import GENERAL
from tests.dataplane.test_balancing import chosen, syns


@pytest.fixture
def path():
    return GENERAL


def serving(ports, **fields):
    backend = pod(1, "b").model_copy(update={"ports": (8080,) * len(ports)})
    listed = tuple(Port(port=port, protocol="TCP", idle_timeout_seconds=60) for port in ports)
    return (backend,), {"ports": listed, "addresses": ("203.0.113.10",), **fields}


def test_exactly_the_programmed_frontends_are_found_as_thousands_come_and_go(cluster):
    chance, node, template = random.Random(3), cluster["a"], frame(tcp())
    for _ in range(3):
        ports = set(chance.sample(range(1, 2 * MAX_FRONTENDS), MAX_FRONTENDS))
        backends, fields = serving(sorted(ports))
        cluster.publish(*backends, **fields)

        run = node.plane.programs["maglev_xdp"].run
        found = {
            port
            for port in range(2 * MAX_FRONTENDS)
            if len(run(template[:36] + port.to_bytes(2) + template[38:]).frame) > len(template)
        }
        assert found == ports


def test_the_memory_of_old_tables_is_used_again(cluster, monkeypatch):
    monkeypatch.setattr(arena, "REST_SECONDS", 0)
    node = cluster["a"]
    for change in range(100):
        cluster.publish(pod(1, "b", weight=change + 1), pod(2, "c", weight=50), table_size=65537)

    assert node.services.frontends.arena.size == C.CHUNK_BYTES


def test_the_largest_table_with_the_most_backends_is_read_to_its_end(cluster):
    backends = [
        pod(1, "b").model_copy(update={"id": number, "addresses": (f"10.1.{number >> 8}.{number & 255}",)})
        for number in range(1, MAX_BACKENDS_PER_SERVICE + 1)
    ]
    node = cluster["a"]
    for name in ("first", "second"):
        cluster.publish(*backends, name=name, addresses=("203.0.113.10",), table_size=MAX_TABLE_SIZE)

    picks = chosen(node, syns(2000))

    assert min(picks) >= 1
    assert 0.99 * MAX_BACKENDS_PER_SERVICE < max(picks) <= MAX_BACKENDS_PER_SERVICE


def test_a_burst_of_changes_never_waits_and_reuses_the_longest_unused_record(cluster, monkeypatch):
    node = cluster["a"]
    backends, fields = serving([80])
    cluster.publish(*backends, **fields)
    frontends, index = node.services.frontends, node.plane.maps["frontend_index"].view(np.dtype("<u2"))
    (number,) = frontends.numbers.values()
    record, used = frontends.numbered(number), []
    # With the clock stopped, the whole burst comes at once.
    now = time.monotonic()
    monkeypatch.setattr(time, "monotonic", lambda: now)
    monkeypatch.setattr(time, "sleep", lambda _: pytest.fail("this would hold up the event loop"))

    for _ in range(C.FRONTEND_RECORDS):
        frontends.publish(record)
        used.append(int(index[number]))

    assert used.index(used[0], 1) == C.FRONTEND_RECORDS - 1


def test_frontends_can_still_change_when_no_more_fit(cluster, monkeypatch):
    monkeypatch.setattr("maglev_agent.dataplane.tables.frontends.SPARE_RECORDS", C.FRONTEND_RECORDS - 3)
    node = cluster["a"]
    backends, fields = serving([80, 81, 82])
    with pytest.raises(NoRoomError, match="too many frontends"):
        cluster.publish(*backends, **fields)

    backends, fields = serving([80, 81])
    cluster.publish(backends[0].model_copy(update={"id": 7}), **fields)

    assert set(chosen(node, syns(5))) == {7}
