"""Keeps every frontend from taking new flows for a moment.

If the agent dies meanwhile, the timer of bpf/control/pause.h ends the pause a few seconds later.
"""

import numpy as np

from maglev_agent.bpf import layout
from maglev_agent.bpf.layout import C
from maglev_agent.bpf.objects import Map, Program

_PAUSED = np.uint8(C.FRONTEND_PAUSED | C.FRONTEND_TAKES_NO_NEW_FLOWS)
# The program reads no frame, but a run needs one.
_ANY_FRAME = bytes(64)


class Pause:
    def __init__(self, frontends: Map, restart_timer: Program) -> None:
        self._flags = frontends.view(layout.FRONTEND)["flags"]
        self._restart_timer = restart_timer

    def hold(self) -> bool:
        """Begins the pause, or prolongs it. Returns whether it has been in force since the last call."""
        if failure := self._restart_timer.run(_ANY_FRAME).action:
            raise OSError(-failure % 2**32, "cannot start the timer that ends a migration's pause")
        is_open = self._flags & C.FRONTEND_TAKES_NO_NEW_FLOWS == 0
        self._flags[is_open] |= _PAUSED
        return not is_open.any()

    def end(self) -> None:
        self._flags[self._flags & C.FRONTEND_PAUSED != 0] &= ~_PAUSED
