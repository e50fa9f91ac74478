"""The `maglev-dns` program."""

import argparse
import asyncio
import os
import signal
import sys
from importlib.metadata import version

from pydantic import ValidationError

from maglev_dns.inputs import ClusterSource, Source
from maglev_dns.server import NameServer
from maglev_dns.settings import NameServerSettings
from maglev_kube.api import Api
from maglev_kube.connection import NoCredentialsError
from maglev_kube.logs import configure_logging
from maglev_kube.memory import tune_collector

_VARIABLES = {name: f"MAGLEV_{name.upper()}" for name in NameServerSettings.model_fields}


def main() -> None:
    parser = argparse.ArgumentParser(
        description="Serves the MaglevZones with gdnsd.",
        epilog=f"It is set up by {', '.join(_VARIABLES.values())}.",
    )
    parser.add_argument("--version", action="version", version=version("maglev-lb"))
    parser.parse_args()
    try:
        asyncio.run(_run_in_cluster(start_up()))
    except (NoCredentialsError, OSError) as error:
        sys.exit(f"maglev-dns: {error}")


def start_up() -> NameServerSettings:
    given = {name: value for name, variable in _VARIABLES.items() if (value := os.environ.get(variable))}
    try:
        settings = NameServerSettings.model_validate(given)
    except ValidationError as error:
        faults = (f"{_VARIABLES[str(each['loc'][0])]}: {each['msg']}" for each in error.errors())
        sys.exit(f"maglev-dns: {'; '.join(faults)}")
    configure_logging(settings.log_format, settings.log_level)
    tune_collector()
    return settings


async def serve(settings: NameServerSettings, source: Source) -> None:
    """Until a while after SIGTERM."""
    loop, task = asyncio.get_running_loop(), asyncio.create_task(NameServer(settings, source).run())
    loop.add_signal_handler(signal.SIGTERM, lambda: loop.call_later(settings.linger_seconds, task.cancel))
    await asyncio.wait([task])
    if not task.cancelled():
        task.result()


async def _run_in_cluster(settings: NameServerSettings) -> None:
    async with Api() as api:
        await serve(settings, ClusterSource(api, settings))
