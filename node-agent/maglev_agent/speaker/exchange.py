"""The two files through which a node's agent and speaker talk. Each outlives its writer, but not a reboot."""

import time
from pathlib import Path
from typing import Any

from pydantic import ValidationError, model_validator

from maglev.api.pool import Community
from maglev.base.schema import Cidr, UnicastAddress
from maglev.base.wire import WireModel
from maglev.protocol.announcing import host_prefix
from maglev.protocol.report import SessionReport
from maglev.protocol.roster import BgpPeer

# The speaker rewrites its file every second. If the file is older than this, no speaker runs.
STALE_SECONDS = 10.0


class Attributes(WireModel):
    communities: tuple[Community, ...] = ()
    local_pref: int | None = None


class SessionOrder(WireModel):
    peer: BgpPeer
    prefixes: dict[Cidr, Attributes] = {}  # noqa: RUF012
    # Where the router is to send the traffic of the IP family that the session's own address lacks.
    other_next_hop: UnicastAddress | None = None
    # An agent of version 0.1 may give addresses and their communities in place of `prefixes`.
    # That version's speaker requires the field, so it has no default and is always written.
    routes: dict[UnicastAddress, tuple[Community, ...]]

    def announced(self) -> dict[str, Attributes]:
        return self.prefixes or {
            host_prefix(address): Attributes(communities=each) for address, each in self.routes.items()
        }


class Orders(WireModel):
    """Written by the agent: the sessions that the speaker is to hold, and the routes to announce on each."""

    router_id: int
    sessions: tuple[SessionOrder, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _join_session_lists(cls, document: Any) -> Any:
        """An agent of version 0.1 lists some sessions apart. Each replaces its namesake in `sessions`."""
        if isinstance(document, dict) and "newerSessions" in document:
            listed = (*document.get("sessions", ()), *document["newerSessions"])
            return document | {"sessions": list({each["peer"]["name"]: each for each in listed}.values())}
        return document


class _SessionReports(WireModel):
    sessions: tuple[SessionReport, ...]


class Exchange:
    def __init__(self, directory: Path) -> None:
        self._orders = directory / "orders.json"
        self._sessions = directory / "sessions.json"

    def write_orders(self, orders: Orders) -> None:
        if orders.sessions:
            _replace(self._orders, orders)
        else:
            self._orders.unlink(missing_ok=True)

    def orders_version(self) -> object:
        try:
            found = self._orders.stat()
        except FileNotFoundError:
            return None
        return found.st_ino, found.st_mtime_ns, found.st_size

    def read_orders(self) -> Orders:
        """Raises ValidationError."""
        try:
            return Orders.model_validate_json(self._orders.read_bytes())
        except FileNotFoundError:
            return Orders(router_id=0)

    def write_sessions(self, sessions: tuple[SessionReport, ...]) -> None:
        _replace(self._sessions, _SessionReports(sessions=sessions))

    def has_sessions(self) -> bool:
        return self._sessions.exists()

    def remove_sessions(self) -> None:
        self._sessions.unlink(missing_ok=True)

    def read_sessions(self) -> tuple[SessionReport, ...]:
        try:
            if time.time() - self._sessions.stat().st_mtime < STALE_SECONDS:
                return _SessionReports.model_validate_json(self._sessions.read_bytes()).sessions
        except (OSError, ValidationError):
            pass
        return ()

    def clear(self) -> None:
        self._orders.unlink(missing_ok=True)
        self.remove_sessions()


def _replace(path: Path, document: WireModel) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = path.with_suffix(".draft")
    draft.write_text(document.model_dump_json(exclude_defaults=True))
    draft.replace(path)
