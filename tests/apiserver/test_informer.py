import asyncio
import secrets
import time
from contextlib import closing

import pytest

from maglev_kube import api as kube
from maglev_kube.informer import Informer
from maglev_kube.resources import CONFIG_MAPS, NAMESPACES
from tests.apiserver.harness.relay import Relay
from tests.apiserver.harness.server import eventually


@pytest.fixture
def namespace(client):
    return client.create(NAMESPACES, {"metadata": {"name": f"informer-{secrets.token_hex(4)}"}})["metadata"][
        "name"
    ]


@pytest.fixture
def add(client, namespace):
    def add(name, value="", label="yes"):
        metadata = {"namespace": namespace, "name": name, "labels": {"wanted": label}}
        client.create(CONFIG_MAPS, {"metadata": metadata, "data": {"value": value}})

    return add


@pytest.fixture
def own_relay(server):
    with closing(Relay(server.port)) as made:
        yield made


@pytest.fixture
def with_informer(server, own_relay, namespace, monkeypatch):
    """Runs a blocking scenario beside a running informer."""

    async def run(scenario):
        async with kube.Api() as api:
            selection = kube.Selection(CONFIG_MAPS, namespace, labels="wanted=yes")
            informer = Informer(api, selection, lambda obj: len(obj["data"]["value"]))
            task = asyncio.create_task(informer.run())
            await asyncio.to_thread(scenario, informer)
            assert not task.done()
            task.cancel()

    def start(scenario, user="admin"):
        monkeypatch.setenv("KUBECONFIG", str(server.kubeconfig(user, own_relay.port)))
        asyncio.run(run(scenario))

    return start


def test_it_lists_in_pages_by_label_and_takes_a_large_event(with_informer, add, namespace, monkeypatch):
    monkeypatch.setattr(kube, "PAGE_SIZE", 2)
    for number in range(10):
        add(f"map-{number}", label="yes" if number % 2 else "no")

    def scenario(informer):
        eventually(informer.synced.is_set)
        assert sorted(informer.items) == [f"{namespace}/map-{number}" for number in range(1, 10, 2)]
        add("large", "x" * 1_000_000)
        eventually(lambda: informer.items.get(f"{namespace}/large") == 1_000_000)

    with_informer(scenario)


def test_a_watch_that_stalls_or_is_cut_is_resumed(with_informer, add, own_relay, monkeypatch):
    monkeypatch.setattr(kube, "WATCH_SILENCE_SECONDS", 1)

    def scenario(informer):
        eventually(informer.synced.is_set)
        add("first")
        eventually(lambda: len(informer.items) == 1)
        own_relay.stall()
        add("second")
        eventually(lambda: len(informer.items) == 2)

        own_relay.cut()
        add("third")
        eventually(lambda: informer.stale_seconds > 0.5 and informer.error)
        own_relay.mend()
        eventually(lambda: len(informer.items) == 3 and informer.stale_seconds == 0)

    with_informer(scenario)


def test_a_watch_with_nothing_to_tell_is_renewed_without_complaint(with_informer, add, monkeypatch, caplog):
    monkeypatch.setattr(kube, "WATCH_SILENCE_SECONDS", 0.5)

    def scenario(informer):
        eventually(informer.synced.is_set)
        time.sleep(1.5)
        add("late")
        eventually(lambda: len(informer.items) == 1)

    with_informer(scenario)
    assert "Cannot watch" not in caplog.text


def test_a_forbidden_list_is_never_taken_for_an_empty_one(with_informer):
    def scenario(informer):
        assert "forbidden" in eventually(lambda: informer.error)
        assert not informer.synced.is_set()

    with_informer(scenario, user="agent")
