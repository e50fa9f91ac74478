"""`maglev import`: the settings of MetalLB, Cilium or kube-vip, as pools and peers of ours."""

from enum import StrEnum
from typing import Annotated

import typer

from maglev_cli.live.options import ContextOption, KubeconfigOption, SystemNamespaceOption
from maglev_cli.live.target import SYSTEM_NAMESPACE, ClusterChoice
from maglev_cli.output import CommandError, Format, complain, print_document


class ManifestFormat(StrEnum):
    YAML = "yaml"
    JSON = "json"


def import_settings(
    files: Annotated[
        list[str] | None,
        typer.Option(
            "--filename",
            "-f",
            metavar="FILE",
            help="YAML or JSON manifests, a directory of them, or - for standard input. May be repeated."
            " Without it, the cluster is read.",
        ),
    ] = None,
    output: Annotated[
        ManifestFormat, typer.Option("--output", "-o", help="How to print the resources.")
    ] = ManifestFormat.YAML,
    strict: Annotated[
        bool, typer.Option("--strict", help="Fail on warnings, and print no resources.")
    ] = False,
    context: ContextOption = None,
    kubeconfig: KubeconfigOption = None,
    maglev_namespace: SystemNamespaceOption = SYSTEM_NAMESPACE,
) -> None:
    """Print the settings of MetalLB, Cilium or kube-vip as Maglev's. Changes nothing."""
    from maglev_cli.importing.cluster import read_cluster
    from maglev_cli.importing.files import read_files
    from maglev_cli.importing.report import Report
    from maglev_cli.importing.translation import translate

    if files:
        documents = read_files(files)
    else:
        documents = ClusterChoice(kubeconfig, context, None, maglev_namespace).run(read_cluster)
    report = Report()
    resources = translate(documents, report, maglev_namespace)

    for warning in report.warnings:
        complain("warning", warning)
    if report.errors:
        raise CommandError(*report.errors)
    for note in report.notes:
        complain("note", note)
    if not resources:
        where = ", ".join(files or ["the cluster"])
        raise CommandError(f"{where}: found no pool or peer of MetalLB, Cilium or kube-vip to import")
    if strict and report.warnings:
        raise CommandError("with --strict, nothing is printed while there are warnings")

    if output is ManifestFormat.JSON:
        print_document({"apiVersion": "v1", "kind": "List", "items": resources}, Format.JSON)
    else:
        for resource in resources:
            print("---")
            print_document(resource, Format.YAML)
