"""Starts the real agent in a guest by a fork, since its imports take an emulator many seconds."""

import ctypes
import gc
import os
import signal
import sys
import traceback
from collections.abc import Mapping
from pathlib import Path

from tests.lab.harness import agent_entry
from tests.lab.harness.namespace import Namespace
from tests.lab.harness.node import CAPABILITIES
from tests.lab.harness.waiting import wait_until

CAPABILITY_NUMBERS = {"net_admin": 12, "net_raw": 13, "perfmon": 38, "bpf": 39}
CAPABILITY_VERSION_3 = 0x20080522
PR_CAPBSET_DROP = 24
# Reading a file of the machine is dear.
POLL_SECONDS = 0.2

_libc = ctypes.CDLL(None, use_errno=True)


class ForkedAgent:
    """Has the methods of `Popen` that a node uses."""

    def __init__(self, host: Namespace, view: Path, log: Path, environment: Mapping[str, str]) -> None:
        self._status: int | None = None
        self.pid = os.fork()
        if self.pid == 0:
            try:
                _become_agent(host, view, log, environment)
                os._exit(0)
            except BaseException:
                traceback.print_exc()
                os._exit(1)

    def poll(self) -> int | None:
        if self._status is None:
            ended, status = os.waitpid(self.pid, os.WNOHANG)
            self._status = os.waitstatus_to_exitcode(status) if ended else None
        return self._status

    def send_signal(self, number: int = signal.SIGKILL) -> None:
        if self.poll() is None:
            os.kill(self.pid, number)

    def wait(self, timeout: float) -> int | None:
        try:
            wait_until(lambda: self.poll() is not None, "the agent ends", timeout)
        except AssertionError as error:
            stacks = (
                path.read_text() for path in Path("/proc").glob("*/task/*/stack") if _is_blocked(path.parent)
            )
            raise AssertionError("\n".join((f"{error}; blocked in the kernel are:", *stacks))) from None
        return self._status


def _is_blocked(task: Path) -> bool:
    return (task / "stat").read_text().rpartition(") ")[2].startswith("D")


def _become_agent(host: Namespace, view: Path, log: Path, environment: Mapping[str, str]) -> None:
    move_into_node(host.pid, log, environment)
    sys.argv[1:] = [str(view)]
    agent_entry.POLL_SECONDS = POLL_SECONDS
    agent_entry.main()


def move_into_node(pid: int, log: Path, environment: Mapping[str, str]) -> None:
    """Gives a process that was just forked all that an agent has there, and no more."""
    # The parent's objects must never be collected here: they would close descriptors that are now others'.
    gc.freeze()
    output = os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    for descriptor in (1, 2):
        os.dup2(output, descriptor)
    for kind in ("net", "mnt"):
        _check(_libc.setns(os.open(f"/proc/{pid}/ns/{kind}", os.O_RDONLY), 0))
    os.closerange(3, 2**16)
    _keep_only([CAPABILITY_NUMBERS[name] for name in CAPABILITIES.split(",+")[1:]])
    os.environ.update(environment)


def _keep_only(capabilities: list[int]) -> None:
    last = int(Path("/proc/sys/kernel/cap_last_cap").read_text())
    for number in set(range(last + 1)) - set(capabilities):
        _check(_libc.prctl(PR_CAPBSET_DROP, ctypes.c_ulong(number), 0, 0, 0))
    high, low = divmod(sum(1 << number for number in capabilities), 2**32)
    # Effective, permitted and inheritable, for each half of the numbers.
    sets = (ctypes.c_uint32 * 6)(low, low, 0, high, high, 0)
    _check(_libc.capset((ctypes.c_uint32 * 2)(CAPABILITY_VERSION_3, 0), sets))


def _check(result: int) -> None:
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
