"""Lends a test the programs that an earlier one loaded, with their maps emptied.

The kernel's verifier takes longer than most tests do.
"""

from collections import defaultdict
from types import SimpleNamespace

import numpy as np

from maglev_agent.bpf.loader import load_object
from maglev_agent.bpf.objects import possible_cpus
from maglev_agent.slowpath.inbox import Inbox

ARRAY, PROGRAM_ARRAY, PER_CPU_ARRAY, ARRAY_OF_MAPS, RING = 2, 3, 6, 12, 27


class Lender:
    def __init__(self):
        self._free = defaultdict(list)
        self._lent = []
        # What has been loaded onto a set of maps, by the id of their settings.
        self._additions = {}

    def load_object(self, path, capacities, reused, multi_buffer=()):
        arguments = (path, capacities, reused, multi_buffer)
        if reused:
            known = self._additions.get(reused["settings"].info.id) if "settings" in reused else None
            if known is None:
                return load_object(*arguments)
            return known.get(path) or known.setdefault(path, load_object(*arguments))
        kind = repr(arguments)
        maps, programs = self._free[kind].pop() if self._free[kind] else load_object(*arguments)
        self._additions.setdefault(maps["settings"].info.id, {})
        self._lent.append((kind, maps, programs))
        return dict(maps), dict(programs)

    def take_back(self):
        for kind, maps, programs in self._lent:
            for each in maps.values():
                _empty(each)
            self._free[kind].append((maps, programs))
        self._lent = []


def _empty(target):
    kind, size = target.info.type, target.info.value_size
    if target.is_shared_array:
        target.view(np.dtype(np.uint8))[:] = 0
    elif kind in (ARRAY, PER_CPU_ARRAY):
        size = size if kind == ARRAY else -(-size // 8) * 8 * possible_cpus()
        target.put_all(
            np.arange(target.capacity, dtype=np.uint32), np.zeros(target.capacity * size, np.uint8)
        )
    elif kind == RING:
        Inbox(SimpleNamespace(maps={"to_agent": target})).close()
    else:
        for key in target.all_keys():
            if kind not in (PROGRAM_ARRAY, ARRAY_OF_MAPS) or target.get(key):
                target.discard(key)
