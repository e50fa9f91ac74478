"""What the doctor finds, and how it is printed."""

import itertools
from collections import Counter
from collections.abc import Sequence
from enum import StrEnum

import typer

from maglev.base.wire import WireModel
from maglev_cli.output import Format, print_document, printable


class Level(StrEnum):
    OK = "ok"
    WARNING = "warning"
    PROBLEM = "problem"


class Finding(WireModel):
    # None for the cluster as a whole.
    node: str | None = None
    check: str
    level: Level
    message: str
    advice: str | None = None


def ok(check: str, message: str) -> Finding:
    return Finding(check=check, level=Level.OK, message=message)


def fault(check: str, message: str, advice: str, level: Level = Level.PROBLEM) -> Finding:
    return Finding(check=check, level=level, message=message, advice=advice)


_COLOURS = {Level.OK: "green", Level.WARNING: "yellow", Level.PROBLEM: "red"}


def warning(check: str, message: str, advice: str) -> Finding:
    return fault(check, message, advice, Level.WARNING)


def print_findings(findings: Sequence[Finding], output: Format) -> None:
    """Prints them, the cluster's first, and exits with 1 if one is a problem."""
    findings = sorted(findings, key=lambda finding: finding.node or "")
    counts = Counter(finding.level for finding in findings)
    if output is Format.TEXT:
        _print_text(findings)
        print(f"Problems: {counts[Level.PROBLEM]}. Warnings: {counts[Level.WARNING]}.")
    else:
        print_document({"findings": [each.model_dump(mode="json") for each in findings]}, output)
    if counts[Level.PROBLEM]:
        raise typer.Exit(1)


def _print_text(findings: Sequence[Finding]) -> None:
    for node, own in itertools.groupby(findings, lambda finding: finding.node):
        typer.secho(node or "cluster", bold=True)
        for finding in own:
            level = typer.style(f"{finding.level:<8}", _COLOURS[finding.level])
            typer.echo(f"  {level} {finding.check:<11} {printable(finding.message)}")
            if finding.advice:
                typer.echo(f"{'':23}-> {printable(finding.advice)}")
        print()
