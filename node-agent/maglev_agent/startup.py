"""Loads the programs once the cluster's state is known, starts the agent, and answers for it until then."""

import asyncio
import logging
import platform
from collections.abc import Mapping

from aiohttp import web

from maglev.protocol.auth import Authenticator
from maglev_agent.agent import Agent
from maglev_agent.bpf.loader import RefusedProgramError
from maglev_agent.dataplane.pinned.pins import Pins
from maglev_agent.dataplane.plane import Capacities, DataPlane
from maglev_agent.desired.latest import Latest
from maglev_agent.desired.wanted import Wanted
from maglev_agent.health.loads import Loads
from maglev_agent.health.probe_plan import BackendKey
from maglev_agent.host.firewall import Firewall
from maglev_agent.host.network import HostNetwork
from maglev_agent.inspection.inspected import Inspected
from maglev_agent.report.node import Reporter, UnloadedReporter
from maglev_agent.settings import AgentSettings

log = logging.getLogger(__name__)

LOAD_AGAIN_SECONDS = 30.0


class Startup:
    def __init__(
        self, settings: AgentSettings, firewall: Firewall, health: Mapping[BackendKey, bool], loads: Loads
    ) -> None:
        self._settings = settings
        self._network = HostNetwork(settings.interfaces)
        self._firewall = firewall
        self._health = health
        self._loads = loads
        self._unloaded = UnloadedReporter(settings.node_name, self._network, firewall)
        self._latest: asyncio.Future[Latest] = asyncio.Future()
        self._agent: Agent | None = None

    def update(self, wanted: Wanted) -> None:
        if self._latest.done():
            self._latest.result().update(wanted)
        else:
            self._latest.set_result(Latest(self._settings.node_name, wanted))
        if self._agent:
            self._agent.reconciler.wake()

    def reporter(self) -> Reporter:
        return self._agent.reporter if self._agent else self._unloaded

    def inspected(self) -> Inspected | None:
        return self._agent.inspected if self._agent else None

    def authenticator(self) -> Authenticator | None:
        return self._latest.result().authenticator if self._latest.done() else None

    async def take_claims(self, request: web.Request) -> web.Response:
        if self._agent is None or not self._agent.takes_claims:
            raise web.HTTPServiceUnavailable(text="the agent is starting")
        return await self._agent.transport.answer(request)

    async def run(self) -> None:
        # Pinned state is left as it is until the cluster's has been read whole.
        latest = await asyncio.shield(self._latest)
        plane = await self._load()
        copied = await asyncio.to_thread(plane.migration.begin)
        if plane.migration.is_under_way:
            log.info("copied %d flows to the new flow table", copied)
        self._agent = Agent(
            self._settings, latest, plane, self._network, self._firewall, self._health, self._loads
        )
        await self._agent.run()

    async def _load(self) -> DataPlane:
        """A node that cannot load the programs says so in its reports, where a crash would say nothing."""
        settings = self._settings
        while True:
            try:
                plane = DataPlane.load(Capacities.of(settings), Pins(settings.pin_path))
                plane.load_tc_balancer()
            except OSError as error:
                self._unloaded.load_error = _explain_load_error(error, settings)
                log.error("%s", self._unloaded.load_error)
                await asyncio.sleep(LOAD_AGAIN_SECONDS)
            else:
                plane.settings["hand_off"] = settings.hand_off
                return plane


def _explain_load_error(error: OSError, settings: AgentSettings) -> str:
    if isinstance(error, RefusedProgramError):
        cause = f"on Linux {platform.release()}, whose verifier ends with `{error.strerror}`"
        cure = "use Linux 6.1 or later; if this kernel is, please report the agent's log"
    else:
        cause = f"on Linux {platform.release()} ({error})"
        cure = (
            "it needs Linux 6.1 or later, the capabilities BPF, PERFMON and NET_ADMIN, "
            f"and a BPF file system for {settings.pin_path}"
        )
    # The first colon of a problem parts its cause from its cure.
    return f"cannot load the data plane {cause.replace(': ', ', ')}: {cure}"
