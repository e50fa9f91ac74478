"""Builds the commands by which the agent has the programs change an entry. See bpf/control/commands.h."""

import numpy as np

from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import Records

# As bytes, keys are copied faster than field by field.
_KEY = np.dtype(f"V{layout.FLOW_KEY.itemsize}")


def commands_for(kind: int, keys: Records, records: Records | None = None) -> Records:
    """A layout.COMMAND for each layout.FLOW_KEY, with its layout.FLOW if there are any."""
    commands = np.zeros(len(keys), layout.COMMAND)
    commands["kind"] = kind
    commands["flow"].view(_KEY)[:] = keys.view(_KEY)
    if records is not None:
        commands["record"] = records
    return commands
