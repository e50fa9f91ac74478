"""The `maglev-dns` program."""

import argparse
import asyncio
import signal
import sys
from importlib.metadata import version

from maglev_dns.inputs import ClusterSource, Source
from maglev_dns.server import NameServer
from maglev_dns.settings import NameServerSettings
from maglev_kube.api import Api
from maglev_kube.connection import NoCredentialsError
from maglev_kube.logs import configure_logging
from maglev_kube.memory import tune_collector
from maglev_kube.settings import SettingsError, variable


def main() -> None:
    parser = argparse.ArgumentParser(
        description="Serves the MaglevZones with gdnsd.",
        epilog=f"It is set up by {', '.join(map(variable, NameServerSettings.model_fields))}.",
    )
    parser.add_argument("--version", action="version", version=version("maglev-lb"))
    parser.parse_args()
    try:
        asyncio.run(_run_in_cluster(start_up()))
    except (SettingsError, NoCredentialsError, OSError) as error:
        sys.exit(f"maglev-dns: {error}")


def start_up() -> NameServerSettings:
    settings = NameServerSettings.from_environment()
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
