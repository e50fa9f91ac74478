"""The commands for a running cluster."""

from typing import Annotated

import typer

from maglev_cli.live.options import (
    AddressOption,
    AllNamespacesOption,
    ClientsOption,
    ContextOption,
    KubeconfigOption,
    NamespaceOption,
    PortOption,
    ProtocolOption,
    SystemNamespaceOption,
    address_option,
    complete_service,
    flow_filter,
)
from maglev_cli.live.target import SYSTEM_NAMESPACE, ClusterChoice
from maglev_cli.output import CommandError, Format, FormatOption

_NAME = typer.Argument(help="The MaglevService.", autocompletion=complete_service, show_default=False)
_NAME_OR_ADDRESS = typer.Argument(
    help="A MaglevService, or one of its addresses.", autocompletion=complete_service, show_default="all"
)
PodOption = Annotated[str | None, typer.Option(metavar="NAME", help="Only this pod's.")]
NodesOption = Annotated[
    list[str] | None, typer.Option("--node", metavar="NODE", help="Ask only this node. May be repeated.")
]
OnlyNamespaceOption = Annotated[
    str,
    typer.Option(
        "--maglev-namespace", "--namespace", "-n", envvar="MAGLEV_NAMESPACE", help="Where Maglev runs."
    ),
]


def status(
    name: Annotated[str | None, _NAME_OR_ADDRESS] = None,
    watch: Annotated[bool, typer.Option("--watch", "-w", help="Keep it up to date.")] = False,
    all_namespaces: AllNamespacesOption = False,
    namespace: NamespaceOption = None,
    output: FormatOption = Format.TEXT,
    context: ContextOption = None,
    kubeconfig: KubeconfigOption = None,
    maglev_namespace: SystemNamespaceOption = SYSTEM_NAMESPACE,
) -> None:
    """List the services, or show one with its backends' shares and rates."""
    from maglev_cli.live.choosing import check_choice
    from maglev_cli.live.status import show_status

    check_choice(name, all_namespaces=all_namespaces)
    ClusterChoice(kubeconfig, context, namespace, maglev_namespace).run(
        lambda cluster: show_status(cluster, name, output, all_namespaces=all_namespaces, watch=watch)
    )


def explain(
    name: Annotated[str, _NAME],
    client: Annotated[
        str, typer.Option(metavar="IP:PORT", help="As in 192.0.2.7:51234 or [2001:db8::7]:51234.")
    ],
    address: AddressOption = None,
    port: PortOption = None,
    protocol: ProtocolOption = None,
    quic_id: Annotated[
        str | None, typer.Option(metavar="HEX", help="The server's connection id in a QUIC packet.")
    ] = None,
    nodes: NodesOption = None,
    namespace: NamespaceOption = None,
    output: FormatOption = Format.TEXT,
    context: ContextOption = None,
    kubeconfig: KubeconfigOption = None,
    maglev_namespace: SystemNamespaceOption = SYSTEM_NAMESPACE,
) -> None:
    """Say where one client's connection goes and why, by each node's loaded program."""
    from maglev_cli.live.explain import show_explanation
    from maglev_cli.live.quic import check_id

    check_id(quic_id)
    wanted = flow_filter(client, address, port, protocol)
    ClusterChoice(kubeconfig, context, namespace, maglev_namespace).run(
        lambda cluster: show_explanation(cluster, name, wanted, nodes, output, quic_id)
    )


def flows(
    name: Annotated[str | None, _NAME_OR_ADDRESS] = None,
    client: ClientsOption = None,
    address: AddressOption = None,
    port: PortOption = None,
    protocol: ProtocolOption = None,
    pod: PodOption = None,
    nodes: NodesOption = None,
    limit: Annotated[int, typer.Option(min=1, help="List at most this many.")] = 1000,
    all_namespaces: AllNamespacesOption = False,
    namespace: NamespaceOption = None,
    output: FormatOption = Format.TEXT,
    context: ContextOption = None,
    kubeconfig: KubeconfigOption = None,
    maglev_namespace: SystemNamespaceOption = SYSTEM_NAMESPACE,
) -> None:
    """List live connections."""
    from maglev_cli.live.choosing import check_choice
    from maglev_cli.live.flows import show_flows

    check_choice(name, all_namespaces=all_namespaces)
    wanted = flow_filter(client, address, port, protocol)
    ClusterChoice(kubeconfig, context, namespace, maglev_namespace).run(
        lambda cluster: show_flows(
            cluster, name, wanted, pod, nodes, limit, output, all_namespaces=all_namespaces
        )
    )


def disconnect(
    name: Annotated[str, _NAME],
    pod: PodOption = None,
    client: ClientsOption = None,
    address: AddressOption = None,
    port: PortOption = None,
    protocol: ProtocolOption = None,
    everything: Annotated[bool, typer.Option("--all", help="All of the service's.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only count them.")] = False,
    namespace: NamespaceOption = None,
    output: FormatOption = Format.TEXT,
    context: ContextOption = None,
    kubeconfig: KubeconfigOption = None,
    maglev_namespace: SystemNamespaceOption = SYSTEM_NAMESPACE,
) -> None:
    """End connections. TCP is reset at both ends, and UDP is balanced afresh."""
    from maglev_cli.live.disconnect import end_connections

    is_narrowed = any(each is not None for each in (pod, client, address, port, protocol))
    if everything and is_narrowed:
        raise CommandError("--all takes no filter")
    if not (everything or is_narrowed or dry_run):
        raise CommandError("say which connections to end, with --pod or --client, or give --all")
    wanted = flow_filter(client, address, port, protocol)
    ClusterChoice(kubeconfig, context, namespace, maglev_namespace).run(
        lambda cluster: end_connections(cluster, name, wanted, pod, output, dry_run=dry_run)
    )


def pools(
    namespace: NamespaceOption = None,
    output: FormatOption = Format.TEXT,
    context: ContextOption = None,
    kubeconfig: KubeconfigOption = None,
) -> None:
    """List the pools that a namespace may take addresses from."""
    from maglev_cli.live.pools import show_pools

    ClusterChoice(kubeconfig, context, namespace, SYSTEM_NAMESPACE).run(
        lambda cluster: show_pools(cluster, output)
    )


def doctor(
    nodes: NodesOption = None,
    preflight: Annotated[
        bool, typer.Option("--preflight", help="Say what would stand in an install's way.")
    ] = False,
    image: Annotated[
        str | None,
        typer.Option(help="With --preflight, an image with a shell, to read each node's links with."),
    ] = None,
    resolver: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS",
            help="The resolver through which to check each zone's delegation.",
            show_default="this machine's",
        ),
    ] = None,
    output: FormatOption = Format.TEXT,
    context: ContextOption = None,
    kubeconfig: KubeconfigOption = None,
    maglev_namespace: OnlyNamespaceOption = SYSTEM_NAMESPACE,
) -> None:
    """Check every node, and the tunnel between every two. Exits with 1 if there is a problem."""
    from maglev_cli.live.doctor import show_findings
    from maglev_cli.live.doctor.preflight import show_preflight

    if image and not preflight:
        raise CommandError("--image is only for --preflight")
    resolver = None if resolver is None else str(address_option("--resolver", resolver))
    ClusterChoice(kubeconfig, context, None, maglev_namespace).run(
        lambda cluster: (
            show_preflight(cluster, nodes, image, output)
            if preflight
            else show_findings(cluster, nodes, output, resolver)
        )
    )


def rotate_key(
    timeout: Annotated[int, typer.Option(min=0, metavar="SECONDS", help="How long to follow it.")] = 300,
    context: ContextOption = None,
    kubeconfig: KubeconfigOption = None,
    maglev_namespace: OnlyNamespaceOption = SYSTEM_NAMESPACE,
) -> None:
    """Replace the cluster's key. No connection breaks."""
    from maglev_cli.live.rotate_key import replace_key

    ClusterChoice(kubeconfig, context, None, maglev_namespace).run(
        lambda cluster: replace_key(cluster, timeout)
    )
