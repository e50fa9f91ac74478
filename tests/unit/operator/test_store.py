import pytest

from maglev_kube.store import Store


def obj(name, version, value):
    return {"metadata": {"name": name, "resourceVersion": str(version)}, "value": value}


def relist(store, version, *items):
    store.replace(store.convert_all(items), version)


@pytest.fixture
def store():
    made = Store(lambda each: int(each["value"]))
    relist(made, 10, obj("a", 1, 1), obj("b", 2, 2))
    return made


def test_an_empty_list_empties_the_cache_and_a_late_event_does_not_refill_it(store):
    relist(store, 20)
    store.note_event("MODIFIED", obj("a", 15, 5))
    assert store.items == {}


def test_listeners_hear_only_of_real_changes(store):
    heard = []
    with store.subscribed(lambda *change: heard.append(change)):
        store.note_event("MODIFIED", obj("a", 11, 1))
        store.note_event("MODIFIED", obj("a", 12, 7))
        store.note_event("DELETED", obj("b", 13, 2))
    store.note_event("DELETED", obj("a", 14, 7))
    assert heard == [("a", 1, 7), ("b", 2, None)]


def test_neither_a_slow_watch_nor_a_slow_list_undoes_our_own_write(store):
    store.note_write(obj("a", 30, 9))
    store.note_event("DELETED", obj("a", 11, 1))
    store.note_event("ADDED", obj("a", 12, 8))
    relist(store, 20)
    assert store.items == {"a": 9}
    store.note_event("DELETED", obj("a", 31, 9))
    assert store.items == {}


def test_a_slow_answer_to_a_write_does_not_undo_a_deletion(store):
    store.note_event("DELETED", obj("a", 12, 5))
    store.note_write(obj("a", 11, 5))
    assert "a" not in store.items


def test_an_unreadable_object_keeps_its_last_value(store):
    relist(store, 20, obj("a", 11, "bad"), obj("b", 12, 4))
    assert store.items == {"a": 1, "b": 4}
