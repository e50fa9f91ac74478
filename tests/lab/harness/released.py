"""The last release's agent."""

import os
from unittest import mock

from devtools import released
from tests.lab.harness.node import Node

# It imports the agent's insides, so it is that release's too.
ENTRY = "tests/lab/harness/agent_entry.py"


def start_released_agent(node: Node, **settings) -> None:
    with mock.patch.dict(os.environ, PYTHONPATH=released.python_path()):
        node.start_agent(entry=("-P", released.checkout() / ENTRY), **settings)
