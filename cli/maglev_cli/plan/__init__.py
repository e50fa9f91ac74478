"""`maglev plan`: what would be programmed for some manifests."""

from collections.abc import Iterable
from typing import Annotated

import typer

from maglev_cli.output import CommandError, Format, FormatOption, complain, print_lists

FilesOption = Annotated[
    list[str],
    typer.Option(
        "--filename",
        "-f",
        metavar="FILE",
        help="YAML or JSON manifests, a directory of them, or - for standard input. May be repeated.",
    ),
]


def plan(
    files: FilesOption,
    output: FormatOption = Format.TEXT,
    table: Annotated[
        bool, typer.Option("--table", help="With -o json or yaml, add each slot's backend.")
    ] = False,
    against: Annotated[
        list[str] | None,
        typer.Option(
            metavar="OLD",
            help="Also show what would move from these older manifests, or from a plan saved with --table.",
        ),
    ] = None,
    strict: Annotated[bool, typer.Option("--strict", help="Fail on warnings too.")] = False,
) -> None:
    """Show what the nodes would forward by, without a cluster."""
    from maglev_cli.offline.manifests import read_manifests
    from maglev_cli.offline.planning import plan_manifests
    from maglev_cli.offline.zones import check_names
    from maglev_cli.plan.against import read_baseline
    from maglev_cli.plan.document import Document, describe, for_printing
    from maglev_cli.plan.text import print_plan

    if table and output is Format.TEXT:
        raise CommandError("--table needs -o json or -o yaml")
    if "-" in files and "-" in (against or ()):
        raise CommandError("-f and --against cannot both read standard input")
    baseline = read_baseline(against) if against else None
    manifests = read_manifests(files)
    outcome = plan_manifests(manifests, baseline.backend_sets if baseline else None)
    # A refused service goes on serving, and must not be shown as removed.
    is_complete = not outcome.errors
    check_names(manifests, outcome)
    outcome.warnings += outcome.left_alone
    if not (outcome.services or outcome.errors or outcome.left_alone):
        nothing = f"{', '.join(files)}: no MaglevService, and no Service of type LoadBalancer"
        outcome.warnings += outcome.left_out or [nothing]
    for warning in outcome.warnings:
        complain("warning", warning)
    if outcome.services or not outcome.errors:
        # A service's tables are built as it is printed, so only one service's are in memory at a time.
        lists: dict[str, Iterable[Document]] = {"services": map(describe, outcome.services)}
        if baseline and is_complete:
            lists = {"services": map(baseline.add_movement, lists["services"]), "removed": baseline.removed()}
        if output is Format.TEXT:
            print_plan(lists)
        else:
            services = (for_printing(each, with_tables=table) for each in lists["services"])
            print_lists(lists | {"services": services}, output)
    if outcome.errors or (strict and outcome.warnings):
        raise CommandError(*outcome.errors)
