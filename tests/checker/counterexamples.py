"""For each rule and each limit, a story that goes wrong without it."""

from pathlib import Path

import yaml

from tests.checker.model import Bound
from tests.checker.stories import Move

COUNTEREXAMPLES = {
    name: (Bound(*each["bound"]), [*map(Move.read, each["story"])])
    for name, each in yaml.safe_load(Path(__file__).with_suffix(".yaml").read_text()).items()
}
