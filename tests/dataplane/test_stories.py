"""The checker's model and the loaded programs agree: in a story, each packet takes the same way in both."""

import os
import random

import pytest

from tests.checker.counterexamples import COUNTEREXAMPLES
from tests.checker.model import PROTOCOLS, Bound, Model, tell
from tests.checker.stories import SENTENCES
from tests.dataplane.paths import GENERAL, TC, only
from tests.dataplane.staging import Stage

SEEDS = int(os.environ.get("MAGLEV_STORY_SEEDS", "1"))
FAULTS = (
    "CUT_LINK",
    "DELETE_POD",
    "KILL_NODE",
    "WIPE_NODE",
    "FAIL_TO_PROGRAM",
    "RESTART_AGENT",
    "CLOSE_CONNECTION",
)


def assert_agree(path, bound, moves):
    stage, model = Stage(path, bound, moves), Model(bound)
    for count, move in enumerate(moves, 1):
        (_, journey), in_kernel = model.make(move), stage.play(move)
        if journey:
            in_model = [node for node, _ in journey.steps], journey.ending
            assert in_kernel == in_model, tell(bound, moves[:count])


def random_story(bound, seed, length=60):
    """Ends early at a packet that goes beyond the guarantee."""
    chance, model, moves = random.Random(seed), Model(bound), []
    weights = {kind: 1 if kind in FAULTS else 12 for kind in SENTENCES} | {
        "CHANGE_TABLE": 2,
        "SEND_PACKET": 5,
    }
    while len(moves) < length:
        possible = model.possible_moves()
        kinds = sorted({move.event.kind for move in possible})
        [kind] = chance.choices(kinds, [weights[each] for each in kinds])
        is_raced = chance.random() < 0.1
        of_kind = [move for move in possible if move.event.kind == kind]
        moves.append(chance.choice([move for move in of_kind if bool(move.race) == is_raced] or of_kind))
        if model.make(moves[-1])[0] != "NOTHING_WRONG":
            break
    return moves


@only(GENERAL)
@pytest.mark.parametrize("name", COUNTEREXAMPLES)
def test_in_each_counterexample(path, name):
    assert_agree(path, *COUNTEREXAMPLES[name])


@pytest.mark.parametrize(("path", "nodes"), [(GENERAL, 3), (GENERAL, 4), (TC, 3)])
@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("seed", range(SEEDS))
def test_in_a_random_story(path, nodes, protocol, seed):
    bound = Bound(protocol, nodes, changes=3, faults=5)
    assert_agree(path, bound, random_story(bound, f"{path} {bound} {seed}"))
