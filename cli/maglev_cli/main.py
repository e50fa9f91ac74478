"""The `maglev` command. Each subcommand has a module, which imports what is slow only when it runs."""

import contextlib
import io
import os
import shlex
import sys
from typing import Annotated, cast

import typer

from maglev_cli import capture, live, plan, replay, simulate
from maglev_cli.importing import import_settings
from maglev_cli.output import CommandError, complain
from maglev_cli.resolve import resolve
from maglev_cli.simulate.dns import simulate_dns

app = typer.Typer(
    name="maglev",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(live.status)
app.command()(live.explain)
app.command()(live.flows)
app.command()(live.disconnect)
app.command()(live.pools)
app.command()(live.doctor)
app.command()(live.rotate_key)
app.command()(capture.capture)
app.command()(plan.plan)
app.command()(resolve)
simulations = typer.Typer()
simulations.callback(invoke_without_command=True)(simulate.simulate)
simulations.command("dns")(simulate_dns)
app.add_typer(simulations, name="simulate", subcommand_metavar="[dns]")
app.command()(replay.replay)
app.command("import")(import_settings)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"maglev {version('maglev-lb')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Plan, simulate and inspect the Maglev load balancer."""


def main() -> None:
    # A name from a file may have characters that the locale lacks.
    cast(io.TextIOWrapper, sys.stdout).reconfigure(errors="backslashreplace")
    try:
        app()
    except CommandError as error:
        for message in error.args:
            complain("error", message)
        raise SystemExit(1) from None


def complete_for_kubectl() -> None:
    """`kubectl_complete-maglev`, which kubectl runs to complete `kubectl maglev`."""
    words = ["maglev", *(sys.argv[1:] or [""])]
    os.environ.update(
        _MAGLEV_COMPLETE="complete_bash", COMP_WORDS=shlex.join(words), COMP_CWORD=str(len(words) - 1)
    )
    with contextlib.suppress(SystemExit):
        app(prog_name="maglev")
    # Asks the shell not to offer files.
    print(":4")
