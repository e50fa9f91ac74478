"""`maglev plan`: what would be programmed for some manifests."""

from typing import Annotated

import typer

from maglev_cli.output import CommandError, Format, FormatOption, complain, print_document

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
    from maglev_cli.plan.against import add_movement, read_baseline
    from maglev_cli.plan.document import describe, for_printing
    from maglev_cli.plan.text import print_plan

    if table and output is Format.TEXT:
        raise CommandError("--table needs -o json or -o yaml")
    if "-" in files and "-" in (against or ()):
        raise CommandError("-f and --against cannot both read standard input")
    baseline = read_baseline(against) if against else None
    manifests = read_manifests(files)
    outcome = plan_manifests(manifests, baseline.backend_sets if baseline else None)
    document = describe(outcome.services)
    # A refused service goes on serving, and must not be shown as removed.
    if baseline and not outcome.errors:
        add_movement(document, baseline.document)

    check_names(manifests, outcome)
    outcome.warnings += outcome.left_alone
    if not (outcome.services or outcome.errors or outcome.left_alone):
        nothing = f"{', '.join(files)}: no MaglevService, and no Service of type LoadBalancer"
        outcome.warnings += outcome.left_out or [nothing]
    for warning in outcome.warnings:
        complain("warning", warning)
    if outcome.services or not outcome.errors:
        if output is Format.TEXT:
            print_plan(document)
        else:
            print_document(for_printing(document, with_tables=table), output)
    if outcome.errors or (strict and outcome.warnings):
        raise CommandError(*outcome.errors)
