"""The `maglev-operator` program."""

import argparse
import asyncio
import logging
import resource
import secrets
import socket
import sys
from importlib.metadata import version

import kopf

from maglev_kube.api import Api
from maglev_kube.connection import NoCredentialsError
from maglev_kube.logs import configure_logging
from maglev_kube.memory import tune_collector
from maglev_kube.settings import SettingsError, variable
from maglev_operator.leader import lead
from maglev_operator.runtime import metrics
from maglev_operator.runtime.lease import Election
from maglev_operator.runtime.metrics_token import keep_metrics_token
from maglev_operator.runtime.server import serving
from maglev_operator.settings import OperatorSettings
from maglev_operator.watch.cluster import WatchedCluster
from maglev_operator.watch.handlers import make_registry


def main() -> None:
    variables = ", ".join(map(variable, OperatorSettings.model_fields))
    parser = argparse.ArgumentParser(
        description="Publishes backend sets and writes status.", epilog=f"It is set up by {variables}."
    )
    parser.add_argument("--version", action="version", version=version("maglev-lb"))
    parser.parse_args()
    try:
        settings = OperatorSettings.from_environment()
        configure_logging(settings.log_format, settings.log_level)
        # kopf logs a line for every event that it handles.
        logging.getLogger("kopf").setLevel(logging.WARNING)
        tune_collector()
        # A connection stays open to every agent.
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
        asyncio.run(_operate(settings))
    except (SettingsError, NoCredentialsError, OSError) as error:
        sys.exit(f"maglev-operator: {error}")


async def _operate(settings: OperatorSettings) -> None:
    # A restarted container keeps its name, but must not take over its predecessor's term unasked.
    identity = f"{settings.pod_name or socket.gethostname()}_{secrets.token_hex(4)}"
    async with Api() as api:
        cluster = WatchedCluster(api, settings)
        election = Election(api, settings.namespace, identity, settings.lease_seconds)
        metrics.API_STALE_SECONDS.set_function(cluster.stale_seconds)

        async def reconcilers() -> None:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(cluster.run())
                if settings.metrics_token_secret is None:
                    tasks.create_task(keep_metrics_token(api, settings.namespace))
                await cluster.wait_until_synced()
                await election.run(lambda: lead(api, settings, cluster, identity))

        stop = asyncio.Event()
        async with serving(settings, cluster.is_synced):
            await kopf.operator(
                registry=make_registry(api, cluster, reconcilers, stop),
                clusterwide=True,
                standalone=True,
                stop_flag=stop,
            )
