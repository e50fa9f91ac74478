"""The BIRD process and its control socket."""

import asyncio
import contextlib
import re
from collections.abc import Mapping
from pathlib import Path

from maglev.api.status import BfdState, SessionState
from maglev.base.addresses import family_of
from maglev.protocol.report import SessionReport
from maglev.protocol.roster import BgpPeer
from maglev_agent.speaker.exchange import SessionOrder

ANSWER_SECONDS = 20.0
_LAST_LINE = re.compile(r"\d{4} ")
_PROTOCOL = re.compile(r"^1002-(\S+)", re.MULTILINE)
_CHANNEL = re.compile(r" Channel (ipv[46])$", re.MULTILINE)
# The address, the interface and the state.
_BFD_SESSION = re.compile(rf"^ (\S+) +(\S+) +({'|'.join(BfdState)}) ", re.MULTILINE)


class BirdError(Exception):
    """BIRD does not run, or does not answer."""


class RefusedError(Exception):
    """BIRD refused a command, and goes on as before."""


class Bird:
    def __init__(self, directory: Path) -> None:
        self._config = directory / "bird.conf"
        self._draft = directory / "draft.conf"
        self._socket = directory / "bird.ctl"
        self._process: asyncio.subprocess.Process | None = None
        self._loaded: str | None = None
        self._sessions: dict[str, SessionReport] = {}

    @property
    def is_started(self) -> bool:
        return self._process is not None

    async def error_in(self, config: str) -> str | None:
        """Why BIRD would refuse a configuration. Nothing is loaded."""
        self._draft.touch(mode=0o600)
        self._draft.write_text(config)
        parser = await asyncio.create_subprocess_exec(
            "bird", "-p", "-c", self._draft, stderr=asyncio.subprocess.PIPE
        )
        _, errors = await parser.communicate()
        self._draft.unlink()
        if parser.returncode == 0:
            return None
        # The message follows the file's name and a position in it.
        found = re.search(r"\.conf:\d+:\d+ (.+)", errors.decode(errors="replace"))
        if found is None:
            raise BirdError(f"BIRD's check of a configuration ended with status {parser.returncode}")
        return found[1]

    async def load(self, config: str, *, recovering: bool) -> None:
        """Starts BIRD if need be. `recovering` asks routers to keep what its predecessor announced."""
        if config == self._loaded:
            return
        self._config.touch(mode=0o600)
        self._config.write_text(config)
        if self._process:
            await self._ask("configure")
        else:
            await self._start(recovering)
        self._loaded = config

    async def _start(self, recovering: bool) -> None:
        self._socket.unlink(missing_ok=True)
        options = ["-f", "-c", str(self._config), "-s", str(self._socket), *(["-R"] if recovering else [])]
        self._process = await asyncio.create_subprocess_exec("bird", *options)
        for _ in range(int(ANSWER_SECONDS / 0.02)):
            if self._process.returncode is not None:
                break
            with contextlib.suppress(BirdError):
                await self._ask("show status")
                return
            await asyncio.sleep(0.02)
        raise BirdError("BIRD did not start; see the speaker's log")

    async def stop(self, *, tell_routers: bool) -> None:
        process, self._process, self._loaded = self._process, None, None
        if process is None:
            return
        with contextlib.suppress(ProcessLookupError):
            if tell_routers:
                process.terminate()
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(process.wait(), 3)
            process.kill()
        await process.wait()

    async def sessions(self, orders: Mapping[str, SessionOrder]) -> list[SessionReport]:
        """`orders` is by protocol name."""
        parts = _PROTOCOL.split(await self._ask("show protocols all"))
        details = dict(zip(parts[1::2], parts[2::2], strict=True))
        self._sessions = {
            order.peer.name: _keeping_reason(
                self._sessions.get(order.peer.name), _read_session(order, details.get(key, ""))
            )
            for key, order in orders.items()
        }
        peers = [order.peer for order in orders.values()]
        listing = await self._ask("show bfd sessions") if any(peer.bfd for peer in peers) else ""
        bfd = _BFD_SESSION.findall(listing)
        return [self._sessions[peer.name].model_copy(update={"bfd": _bfd_of(peer, bfd)}) for peer in peers]

    async def _ask(self, command: str) -> str:
        try:
            async with asyncio.timeout(ANSWER_SECONDS):
                reader, writer = await asyncio.open_unix_connection(self._socket)
                with contextlib.closing(writer):
                    await _read_reply(reader)
                    writer.write(f"{command}\n".encode())
                    return await _read_reply(reader)
        except (OSError, TimeoutError, asyncio.IncompleteReadError) as error:
            raise BirdError(f"BIRD does not answer: {error!r}") from None


async def _read_reply(reader: asyncio.StreamReader) -> str:
    lines = []
    while True:
        lines.append(line := (await reader.readuntil(b"\n")).decode(errors="replace"))
        if _LAST_LINE.match(line):
            if line[0] in "89":
                raise RefusedError(line[5:].strip())
            return "".join(lines)


def _bfd_of(peer: BgpPeer, listed: list[tuple[str, str, str]]) -> BfdState | None:
    for address, interface, state in listed if peer.bfd else ():
        if address == peer.address and peer.interface in (None, interface):
            return BfdState(state)
    return BfdState.DOWN if peer.bfd else None


def _keeping_reason(before: SessionReport | None, now: SessionReport) -> SessionReport:
    """A router that has refused a session resets the next connections, which would hide its reason."""
    has_reason = before is not None and (before.error or "").startswith(("BGP Error:", "Received:"))
    is_reset = (now.error or "").startswith(("Socket: Connection reset", "Socket: Connection closed"))
    return before if before and has_reason and is_reset else now


def _read_session(order: SessionOrder, details: str) -> SessionReport:
    state = _field("BGP state", details)
    if state == "Established":
        return _read_established(order, details)
    guess = (
        "waiting for a link to the router; set multihop if it is on none of this node's"
        if state == "Idle"
        else "no answer yet; check the router's address, its list of neighbours and the password"
    )
    error = _field("Last error", details) or guess
    return SessionReport(peer=order.peer.name, state=SessionState.CONNECTING, error=error)


def _read_established(order: SessionOrder, details: str) -> SessionReport:
    """BIRD has a channel for each IP family, and the session stays up while one of them is of no use."""
    parts = _CHANNEL.split(details)
    channels = dict(zip(parts[1::2], parts[2::2], strict=True))
    carried, errors, routes = [], [], 0
    for family in order.peer.families:
        channel = channels.get(family.lower(), "")
        if _field("State", channel) != "UP":
            error = f"the router does not accept {family} routes on this session"
        elif _field("BGP Next hop", channel) in (None, "::"):
            error = f"the node has no {family} address to give the router as the next hop"
        else:
            carried.append(family)
            routes += sum(map(int, re.findall(r"(\d+) exported", channel)))
            continue
        if any(family_of(prefix) is family for prefix in order.announced()):
            errors.append(error)
    return SessionReport(
        peer=order.peer.name,
        state=SessionState.ESTABLISHED,
        routes=routes,
        families=tuple(carried),
        error="; ".join(errors) or None,
    )


def _field(name: str, details: str) -> str | None:
    found = re.search(rf"{name}: +(.+)", details)
    return found[1].strip() if found else None
