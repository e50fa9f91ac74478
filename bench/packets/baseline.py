"""The last release's data plane, built from git history and programmed by its own code."""

import json
import os
import subprocess
import sys

from bench.packets.driver import Programs
from devtools import released
from maglev_agent.bpf import libbpf
from maglev_agent.bpf.objects import Program

NAME = released.COMMIT
# Runs in that release's tree, and keeps its maps until this process ends.
_LOADER = """
import json, sys
from bench.packets import ours
id_of = lambda program: int(open(f"/proc/self/fdinfo/{program.fd}").read().split("prog_id:")[1].split()[0])
sets = (ours.backend_set(), ours.backend_set(tracking=ours.Tracking.FULL))
nodes = [*map(ours.ingress, sets), ours.holder()]
print(json.dumps([{name: id_of(each) for name, each in node.plane.programs.items()} for node in nodes]))
sys.stdout.flush()
sys.stdin.read()
"""


class Baseline:
    def __init__(self) -> None:
        self._loader = subprocess.Popen(
            [sys.executable, "-c", _LOADER],
            cwd=released.checkout(),
            env=os.environ | {"PYTHONPATH": released.python_path()},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self._loader.stdout
        self.ingress, self.tracking_ingress, self.holder = (
            Programs({name: Program(libbpf.call("bpf_prog_get_fd_by_id", ids[name])) for name in ids})
            for ids in json.loads(self._loader.stdout.readline())
        )
