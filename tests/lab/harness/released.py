"""A released agent."""

import os
from unittest import mock

from devtools.released import COMMIT, PACKAGE_FOLDERS, checkout
from tests.lab.harness.node import Node

# It imports the agent's insides, so it is that release's too.
ENTRY = "tests/lab/harness/agent_entry.py"


def start_released_agent(node: Node, commit: str = COMMIT) -> None:
    search_path = os.pathsep.join(str(checkout(commit) / folder) for folder in PACKAGE_FOLDERS)
    with mock.patch.dict(os.environ, PYTHONPATH=search_path):
        node.start_agent(entry=("-P", checkout(commit) / ENTRY))
