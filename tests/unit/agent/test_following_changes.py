"""What is kept up change by change equals what would be worked out from the whole."""

import random
from collections import Counter

import xxhash

from maglev.api.backendset import BackendSet
from maglev.base.counting import recount
from maglev.protocol.keys import ClusterKeys
from maglev_agent.desired.snapshots import Snapshots, changed_keys
from maglev_agent.desired.wanted import PublishedSet
from maglev_agent.handoff.freshness import ViewDigest


def test_any_two_snapshots_tell_just_the_keys_in_which_they_differ():
    chance, snapshots, items, taken = random.Random(1), Snapshots(), {}, []
    for _ in range(40):
        for _ in range(chance.randrange(4)):
            key, value = chance.choice("abcdef"), chance.choice([None, 1, 2])
            snapshots.put(key, value)
            items[key] = value
        taken.append((snapshots.take(), {key: value for key, value in items.items() if value}))

    for one, plain in taken:
        assert one == plain
        for other, other_plain in taken:
            differing = {key for key, _ in plain.items() ^ other_plain.items()}
            assert changed_keys(one, other) == changed_keys(plain, other) == differing


def test_a_count_names_what_it_gained_or_lost_and_keeps_no_zero():
    counts = Counter("aabc")

    assert sorted(recount(counts, gone="abc", come="cdd")) == ["b", "d"]
    assert dict(counts) == {"a": 1, "c": 1, "d": 2}


def test_a_views_digest_is_the_released_agents():
    chance, digest, sets, keys = random.Random(2), ViewDigest(), {}, ClusterKeys(bytes(32))
    spec = BackendSet(addresses=(), ports=(), backends=())
    for generation in range(100):
        uid = chance.choice(["1", "10", "2", "a"])
        new = chance.choice([None, PublishedSet("shop", uid, uid, generation, spec)])
        digest.note_set(sets.get(uid), new)
        sets[uid] = new

        listed = sorted(f"{each.uid} {each.generation}" for each in sets.values() if each)
        assert digest.under(keys) == xxhash.xxh3_64_intdigest(" ".join((keys.id, *listed)).encode())
