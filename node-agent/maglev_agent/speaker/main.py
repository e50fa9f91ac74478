"""Keeps BIRD in line with the agent's orders. With no session to hold, BIRD does not run."""

import argparse
import asyncio
import contextlib
import logging
import signal
import sys
import time
from importlib.metadata import version

from pydantic import ValidationError

from maglev.api.status import SessionState
from maglev.protocol.report import SessionReport
from maglev_agent.speaker import config
from maglev_agent.speaker.bfd_ports import BfdPorts
from maglev_agent.speaker.bird import Bird, BirdError, RefusedError
from maglev_agent.speaker.discovery import Discovery, NoRouterError
from maglev_agent.speaker.exchange import Exchange, Orders, SessionOrder
from maglev_agent.speaker.passwords import NoPasswordError, Passwords, SecretWatcher
from maglev_agent.speaker.settings import SpeakerSettings
from maglev_kube.logs import configure_logging
from maglev_kube.settings import SettingsError

log = logging.getLogger(__name__)

POLL_SECONDS = 0.1
ROUND_SECONDS = 1.0
# A rolling update waits this long for a node's sessions, so that a dead router cannot stop it.
READY_TIMEOUT_SECONDS = 30.0


class Speaker:
    def __init__(self, settings: SpeakerSettings, passwords: Passwords) -> None:
        self._settings = settings
        self._exchange = Exchange(settings.state_path)
        self._bird = Bird(settings.work_path)
        self._ready_file = settings.work_path / "ready"
        self._secrets = passwords
        self._discovery = Discovery()
        self._bfd_ports = BfdPorts()
        self._orders = Orders(router_id=0)
        # For the configuration of each peer alone: why BIRD refuses it, or None.
        self._config_errors: dict[str, str | None] = {}
        # By peer. The last good one stays in force, so that a bad edit of a Secret ends no session.
        self._passwords: dict[str, str] = {}
        self._reported: dict[str, SessionReport] = {}
        # A speaker that ends cleanly removes its file, so one that is still there means a crash.
        self._recovering = self._exchange.has_sessions()

    async def run(self, stop: asyncio.Event) -> None:
        self._settings.work_path.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._ready_file.unlink(missing_ok=True)
        ready_by = time.monotonic() + READY_TIMEOUT_SECONDS
        seen = None
        while not stop.is_set():
            due = time.monotonic() + ROUND_SECONDS
            if (newest := self._exchange.orders_version()) != seen:
                seen = newest
                self._read_orders()
            await self._do_round()
            states = {report.state for report in self._reported.values()}
            if states <= {SessionState.ESTABLISHED} or time.monotonic() > ready_by:
                self._ready_file.touch()
            while not stop.is_set() and time.monotonic() < due and seen == self._exchange.orders_version():
                await asyncio.sleep(POLL_SECONDS if self._orders.sessions else ROUND_SECONDS / 2)
        await self._withdraw()

    def _read_orders(self) -> None:
        try:
            self._orders = self._exchange.read_orders()
        except ValidationError as error:
            log.error("cannot read the agent's orders, so the last ones stay: %s", error.errors()[0]["msg"])

    async def _withdraw(self) -> None:
        """Withdraws the routes some time before the sessions end, so that traffic moves without loss."""
        if any(report.routes for report in self._reported.values()):
            log.info("withdrawing all routes")
            emptied = tuple(SessionOrder(peer=session.peer, routes={}) for session in self._orders.sessions)
            self._orders = Orders(router_id=self._orders.router_id, sessions=emptied)
            await self._do_round()
            await asyncio.sleep(self._settings.withdraw_seconds)
        await self._bird.stop(tell_routers=True)
        self._exchange.remove_sessions()

    async def _do_round(self) -> None:
        faults = await self._read_passwords()
        usable, reports = self._locate(
            [each for each in self._orders.sessions if each.peer.name not in faults]
        )
        reports += [_failed(name, fault) for name, fault in faults.items()]
        try:
            refused = await self._refusals(usable)
            reports += await self._apply([each for each in usable if each.peer.name not in refused])
            reports += refused.values()
        except BirdError as error:
            await self._bird.stop(tell_routers=False)
            self._recovering = True
            reports += [_failed(session.peer.name, str(error)) for session in usable]
        for report in reports:
            known = self._reported.get(report.peer)
            if known is None or (known.state, known.error) != (report.state, report.error):
                log.info("peer %s: %s", report.peer, ": ".join(filter(None, (report.state, report.error))))
            if report.bfd and (known is None or known.bfd != report.bfd):
                log.info("peer %s: BFD is %s", report.peer, report.bfd)
        self._reported = {report.peer: report for report in reports}
        if reports:
            self._exchange.write_sessions(tuple(reports))
        else:
            self._exchange.remove_sessions()

    def _locate(self, sessions: list[SessionOrder]) -> tuple[list[SessionOrder], list[SessionReport]]:
        """The sessions whose router is known, each with its address, and reports for the others."""
        self._discovery.keep_only({each.peer.interface for each in sessions if not each.peer.address})
        up = {name for name, report in self._reported.items() if report.state is SessionState.ESTABLISHED}
        in_use = {each.peer.interface for each in sessions if each.peer.name in up and not each.peer.address}
        located, reports = [], []
        for session in sessions:
            peer = session.peer
            try:
                address = self._discovery.address_of(peer, keep=peer.interface in in_use)
            except NoRouterError as error:
                reports.append(SessionReport(peer=peer.name, state=error.state, error=str(error)))
            else:
                located.append(
                    session.model_copy(update={"peer": peer.model_copy(update={"address": address})})
                )
        return located, reports

    async def _refusals(self, sessions: list[SessionOrder]) -> dict[str, SessionReport]:
        """BIRD takes all of a configuration or none, so it is shown each peer alone first."""
        known, self._config_errors = self._config_errors, {}
        refused = {}
        for peer in (session.peer for session in sessions):
            text = self._render([SessionOrder(peer=peer, routes={})])
            self._config_errors[text] = known[text] if text in known else await self._bird.error_in(text)
            if error := self._config_errors[text]:
                refused[peer.name] = _failed(peer.name, f"BIRD refuses it: {error}")
        return refused

    def _render(self, sessions: list[SessionOrder]) -> str:
        return config.render(
            self._orders.router_id, sessions, self._passwords, self._settings.bgp_listen_port
        )

    async def _apply(self, sessions: list[SessionOrder]) -> list[SessionReport]:
        self._bfd_ports.follow(
            {each.peer.address for each in sessions if each.peer.bfd and each.peer.address}
        )
        if not sessions:
            await self._bird.stop(tell_routers=True)
            return []
        try:
            await self._bird.load(self._render(sessions), recovering=self._recovering)
        except RefusedError as error:
            return [_failed(each.peer.name, f"BIRD refused its configuration: {error}") for each in sessions]
        self._recovering = False
        return await self._bird.sessions({config.protocol_name(each.peer.name): each for each in sessions})

    async def _read_passwords(self) -> dict[str, str]:
        """Returns why some peers have none. A session is never tried without its password."""
        wanted = {each.peer.name: each.peer.password for each in self._orders.sessions if each.peer.password}
        await self._secrets.follow({secret for secret, _ in wanted.values()})
        self._passwords = {name: known for name, known in self._passwords.items() if name in wanted}
        faults = {}
        for name, (secret, key) in wanted.items():
            try:
                if password := config.checked_password(self._secrets.read(secret, key)):
                    self._passwords[name] = password
                else:
                    faults[name] = f"the password in the Secret {secret} {config.PASSWORD_RULE}"
            except NoPasswordError as error:
                faults[name] = str(error)
        return {name: fault for name, fault in faults.items() if name not in self._passwords}


def _failed(peer: str, error: str) -> SessionReport:
    return SessionReport(peer=peer, state=SessionState.FAILED, error=error)


async def run_speaker(settings: SpeakerSettings, passwords: Passwords) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    await Speaker(settings, passwords).run(stop)


async def _run_in_cluster(settings: SpeakerSettings) -> None:
    async with contextlib.aclosing(SecretWatcher(settings.namespace)) as passwords:
        await run_speaker(settings, passwords)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="maglev-speaker", description="Announces this node's routes. MAGLEV_* variables configure it."
    )
    parser.add_argument("--version", action="version", version=version("maglev-lb"))
    parser.parse_args()
    try:
        settings = SpeakerSettings.from_environment()
        configure_logging(settings.log_format, settings.log_level)
        asyncio.run(_run_in_cluster(settings))
    except (SettingsError, OSError) as error:
        sys.exit(f"maglev-speaker: {error}")
