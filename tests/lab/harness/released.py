"""The last release's agent."""

from devtools import released
from tests.lab.harness.node import PROJECT, Node

# It imports the agent's insides, so it is that release's too.
ENTRY = "tests/lab/harness/agent_entry.py"


def start_released_agent(node: Node, variables=(), **settings) -> None:
    variables = dict(variables) | {"PYTHONPATH": f"{PROJECT}:{released.python_path()}"}
    node.start_agent(entry=("-P", released.checkout() / ENTRY), variables=variables, **settings)
