"""Keeps the program that takes replies on the devices of pods with Direct delivery."""

import contextlib
import logging
import socket
from collections.abc import Collection, Iterable
from pathlib import Path

from maglev_agent.attach.modes import CannotAttachError
from maglev_agent.attach.removals import Removals
from maglev_agent.bpf.hooks import Hook, Hooks
from maglev_agent.bpf.objects import Program

log = logging.getLogger(__name__)


class PodHooks:
    def __init__(self, root: Path, program: Program) -> None:
        # By the device's index.
        self.attached: dict[int, Hook] = {}
        self._hooks = Hooks(root)
        self._program = program
        self._removals = Removals()
        self._inherited: set[int] = set()

    def inherit(self, devices: Iterable[int]) -> set[int]:
        """Returns those of the devices that still have the last agent's program."""
        self._inherited = {device for device in devices if self._hooks.has_tc(device, "ingress")}
        return set(self._inherited)

    def swap_inherited(self) -> None:
        """Together with the uplinks' programs, since all must use the same flow table."""
        while self._inherited:
            device = self._inherited.pop()
            with contextlib.suppress(OSError, CannotAttachError):
                self.attach(device, socket.if_indextoname(device))

    def attach(self, device: int, name: str) -> None:
        if device in self.attached:
            return
        if fight := self._removals.fight_over(name, "tc"):
            raise CannotAttachError(fight)
        try:
            self.attached[device] = self._hooks.attach_tc(self._program, device, "ingress")
        except OSError as error:
            raise CannotAttachError(f"no program can be attached to {name} ({error.strerror})") from error

    def notice_removals(self) -> None:
        """Forgets the programs that someone has taken off, so that `attach` puts them back."""
        for hook in self._hooks.take_removed():
            with contextlib.suppress(OSError):
                name = socket.if_indextoname(hook.interface)
                log.warning("someone has removed our tc program from %s", name)
                self._removals.note(name, "tc")
            self._hooks.detach(self.attached.pop(hook.interface))

    def keep_only(self, devices: Collection[int]) -> None:
        for device in [each for each in self.attached if each not in devices]:
            self._hooks.detach(self.attached.pop(device))
