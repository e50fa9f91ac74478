"""`maglev resolve`: what a client is told for a name, and why."""

from pathlib import Path
from typing import Annotated

import typer

from maglev_cli.live.options import ContextOption, KubeconfigOption, SystemNamespaceOption, address_option
from maglev_cli.live.target import SYSTEM_NAMESPACE, ClusterChoice
from maglev_cli.output import CommandError, Format, FormatOption, print_columns, print_document, printable


def resolve(
    name: Annotated[str, typer.Argument(help="A name in a MaglevZone.", show_default=False)],
    client: Annotated[str, typer.Option(metavar="ADDRESS", help="The client, or its resolver.")],
    sites: Annotated[
        list[str] | None,
        typer.Option(
            "--site",
            metavar="NAME=FILE",
            help="That site's manifests, in place of a cluster. A site with no file is down.",
        ),
    ] = None,
    geo_database: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="With --site, the database of countries and continents."),
    ] = None,
    output: FormatOption = Format.TEXT,
    context: ContextOption = None,
    kubeconfig: KubeconfigOption = None,
    maglev_namespace: SystemNamespaceOption = SYSTEM_NAMESPACE,
) -> None:
    """Say which sites a client is steered to, and why."""
    from maglev.api.naming import check_domain

    address = address_option("--client", client)
    try:
        # As in a query, case and a last dot do not matter.
        wanted = check_domain(name.lower().removesuffix(".") if name.isascii() else name)
    except ValueError as error:
        raise CommandError(f"the name {error}") from None
    if sites:
        from maglev_cli.resolve.files import resolve_from_files

        found = resolve_from_files(wanted, address, sites, geo_database)
    elif geo_database:
        raise CommandError("--geo-database is only for --site: a name server has its own")
    else:
        from maglev_cli.resolve.live import ask_name_server

        choice = ClusterChoice(kubeconfig, context, None, maglev_namespace)
        found = choice.run(lambda cluster: ask_name_server(cluster, wanted, address))

    if output is not Format.TEXT:
        print_document(found.model_dump(mode="json", exclude={"reasons"}), output)
        return
    if found.answers:
        print(f"{found.name}, for {found.ttl} s:")
        rows = ((each.site, f"{each.share:.1%}", ", ".join(each.addresses)) for each in found.answers)
        print_columns(("SITE", "SHARE", "ADDRESSES"), rows, indent="  ")
    else:
        print(f"{found.name} has no address for this client.")
    print("", *map(printable, found.reasons), sep="\n")
