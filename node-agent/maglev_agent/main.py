"""`maglev-agent`: runs the agent, or takes it off a node."""

import argparse
import asyncio
import logging
import signal
import socket
import sys
from collections.abc import Coroutine
from importlib.metadata import version
from typing import Any

from aiohttp import web

from maglev_agent.desired.source import ClusterSource, Source
from maglev_agent.desired.wanted import Wanted
from maglev_agent.handoff.claims import CLAIMS_PATH
from maglev_agent.health.checks import Checks
from maglev_agent.health.probe_plan import BackendKey
from maglev_agent.host.firewall import Firewall, FirewallError
from maglev_agent.inspection.server import Inspector
from maglev_agent.report.metrics import Metrics
from maglev_agent.report.server import HttpEndpoints
from maglev_agent.settings import AgentSettings
from maglev_agent.startup import Startup
from maglev_agent.uninstall import uninstall
from maglev_kube.api import Api
from maglev_kube.connection import NoCredentialsError
from maglev_kube.endpoints import health_routes
from maglev_kube.listening import listening
from maglev_kube.logs import configure_logging
from maglev_kube.memory import tune_collector
from maglev_kube.settings import SettingsError

log = logging.getLogger(__name__)


async def run_agent(settings: AgentSettings, source: Source) -> None:
    """Runs until it is cancelled or one of its tasks fails. Either way the data plane goes on forwarding."""
    tune_collector()
    firewall = Firewall()
    health: dict[BackendKey, bool] = {}
    checks = Checks(settings.node_name, health)
    startup = Startup(settings, firewall, health, checks.loads)
    metrics = Metrics(startup.reporter, source, firewall, health)
    inspector = Inspector(settings, source, startup.reporter, startup.inspected)
    endpoints = HttpEndpoints(startup.reporter, startup.authenticator, source, metrics, inspector.reply_to)
    routes = [*endpoints.routes(settings.metrics_token_file), web.post(CLAIMS_PATH, startup.take_claims)]

    def on_change(wanted: Wanted) -> None:
        startup.update(wanted)
        checks.update(wanted)

    # Listening comes first, so that a second agent on the node stops before it touches anything.
    async with (
        listening(settings.agent_port, routes, metrics.count_malformed_request),
        asyncio.TaskGroup() as tasks,
    ):
        log.info(
            "agent %s on node %s, port %d", version("maglev-lb"), settings.node_name, settings.agent_port
        )
        for work in (startup.run(), firewall.run(), checks.run(), source.run(on_change), inspector.run()):
            tasks.create_task(work)


async def until_signalled(work: Coroutine[Any, Any, None]) -> None:
    task = asyncio.create_task(work)
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, task.cancel)
    await asyncio.wait([task])
    if not task.cancelled():
        task.result()


async def _run_in_cluster(settings: AgentSettings) -> None:
    async with Api() as api:
        await run_agent(settings, ClusterSource(api, settings))


async def _uninstall(settings: AgentSettings, *, wait: bool) -> None:
    await uninstall(settings)
    if wait:
        # A DaemonSet cannot finish, so its readiness is what tells that every node is clean.
        async with listening(settings.agent_port, health_routes(lambda: True)):
            await asyncio.Event().wait()


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="maglev-agent", description="Balances this node's traffic. MAGLEV_* variables configure it."
    )
    parser.add_argument("--version", action="version", version=version("maglev-lb"))
    removal = parser.add_subparsers(dest="command").add_parser(
        "uninstall", help="detach the data plane and remove its state; stop the agent first"
    )
    removal.add_argument("--wait", action="store_true", help="then answer /readyz until stopped")
    return parser.parse_args()


def main() -> None:
    arguments = _parse_arguments()
    removing = arguments.command == "uninstall"
    overrides = {"node_name": socket.gethostname()} if removing else {}
    try:
        settings = AgentSettings.from_environment(**overrides)
    except SettingsError as error:
        sys.exit(f"maglev-agent: {error}")
    configure_logging(settings.log_format, settings.log_level)
    work = _uninstall(settings, wait=arguments.wait) if removing else _run_in_cluster(settings)
    try:
        asyncio.run(until_signalled(work))
    except (NoCredentialsError, FirewallError, OSError) as error:
        sys.exit(f"maglev-agent: {error}")
    except Exception:
        log.exception("the agent failed; the data plane keeps its last state")
        sys.exit(1)
