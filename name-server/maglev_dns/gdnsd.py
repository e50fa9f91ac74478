"""The gdnsd process. A new one takes the old one's sockets over, so no query is lost to a change."""

import asyncio
import json
import logging
import os
import shutil
import socket
import time
from collections import deque
from contextlib import suppress
from pathlib import Path

from maglev_dns.config import Files, quoted

logger = logging.getLogger(__name__)

START_SECONDS = 60
# The least time that a replaced process gets to finish its TCP connections.
GRACE_SECONDS = 0.5
_OPTIONS = """options => {{
listen => {listen}
dns_port => {port}
run_dir => {run}
state_dir => {state}
min_ttl => 1
udp_threads => 1
tcp_threads => 1
udp_rcvbuf => 1048576
zones_rfc1035_threads => 1
chaos_response => maglev
}}
"""


class RefusedError(Exception):
    """gdnsd did not start on the files. One that was running goes on as before."""


def _has_ipv6() -> bool:
    """Where the kernel has none, gdnsd ends rather than listen on IPv4 alone."""
    try:
        socket.socket(socket.AF_INET6).close()
    except OSError:
        return False
    return True


class Gdnsd:
    def __init__(self, directory: Path, port: int) -> None:
        self.loaded: Files | None = None
        self._directory = directory
        self._options = _OPTIONS.format(
            listen="any" if _has_ipv6() else "0.0.0.0",
            port=port,
            run=quoted(directory / "run"),
            state=quoted(directory / "state"),
        )
        self._process: asyncio.subprocess.Process | None = None
        self._started_at = 0.0
        self._running: dict[asyncio.subprocess.Process, asyncio.Task[str]] = {}

    @property
    def is_running(self) -> bool:
        return self._process is not None and self._process.returncode is None

    async def load(self, files: Files) -> bool:
        """Returns whether a new process answers by the files. Raises RefusedError."""
        if files == self.loaded and self.is_running:
            return False
        self._write(files)
        await self._end_replaced()
        # `gdnsdctl replace` would make the new one the old one's child, and wait out its TCP clients.
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices:
            address = self._directory / "notify"
            address.unlink(missing_ok=True)
            notices.bind(str(address))
            notices.setblocking(False)
            process = await asyncio.create_subprocess_exec(
                *("gdnsd", "-c", self._directory, "-R", "start"),
                env=os.environ | {"NOTIFY_SOCKET": str(address)},
                stderr=asyncio.subprocess.PIPE,
            )
            ended = self._running[process] = asyncio.create_task(self._follow(process))
            ready = asyncio.ensure_future(asyncio.get_running_loop().sock_recv(notices, 128))
            try:
                await asyncio.wait([ended, ready], timeout=START_SECONDS, return_when=asyncio.FIRST_COMPLETED)
                is_ready = ready.done()
            finally:
                ready.cancel()
                await asyncio.wait([ready])
        if not is_ready:
            with suppress(ProcessLookupError):
                process.kill()
            raise RefusedError(await ended or "it did not start in time")
        self._process, self.loaded, self._started_at = process, files, time.monotonic()
        return True

    async def statistics(self) -> dict[str, int]:
        """Its counts of replies, which each process hands to the next. Empty if it does not say."""
        control = await asyncio.create_subprocess_exec(
            *("gdnsdctl", "-c", self._directory / "control", "-t", "5", "stats"),
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.DEVNULL,
        )
        printed, _ = await control.communicate()
        return json.loads(printed)["stats"] if control.returncode == 0 else {}

    async def stop(self) -> None:
        self._process = None
        await self._end_replaced(grace_seconds=0)

    async def _end_replaced(self, grace_seconds: float = GRACE_SECONDS) -> None:
        """None can take over until they have ended, and one idle TCP client would make that take 5 s."""
        replaced = {each: ended for each, ended in self._running.items() if each is not self._process}
        if replaced:
            await asyncio.wait(replaced.values(), timeout=self._started_at + grace_seconds - time.monotonic())
            for process in replaced:
                with suppress(ProcessLookupError):
                    process.kill()
            await asyncio.wait(replaced.values())

    def _write(self, files: Files) -> None:
        """A running gdnsd does not look at its files again."""
        zones = self._directory / "zones"
        shutil.rmtree(zones, ignore_errors=True)
        zones.mkdir(parents=True)
        for domain, text in files.zones.items():
            (zones / domain).write_text(text)
        (self._directory / "config").write_text(self._options + files.plugins)
        # gdnsdctl reads a configuration only to find the socket.
        if self.loaded is None:
            (self._directory / "control").mkdir(exist_ok=True)
            (self._directory / "control/config").write_text(self._options)

    async def _follow(self, process: asyncio.subprocess.Process) -> str:
        """Logs what it says. Returns its last errors once it has ended."""
        assert process.stderr
        errors: deque[str] = deque(maxlen=2)
        async for raw in process.stderr:
            level, _, text = raw.decode(errors="replace").strip().removeprefix("# ").partition(": ")
            if level in ("error", "fatal"):
                errors.append(text)
            logger.log(logging.DEBUG if level == "info" else logging.WARNING, "gdnsd: %s: %s", level, text)
        await process.wait()
        del self._running[process]
        return "; ".join(errors)
