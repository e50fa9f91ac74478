"""The options that several commands share, and their completion."""

from ipaddress import ip_address, ip_network
from typing import TYPE_CHECKING, Annotated

import typer

from maglev.api.options import Protocol
from maglev.base.addresses import Address, parse_address
from maglev_cli.live.target import SYSTEM_NAMESPACE, ClusterChoice
from maglev_cli.output import CommandError

if TYPE_CHECKING:
    from maglev.protocol.inspection import FlowFilter

_COMPLETION_SECONDS = 5


def complete_service(context: typer.Context, incomplete: str) -> list[str]:
    return _names(context, incomplete, namespaced=True)


def complete_namespace(context: typer.Context, incomplete: str) -> list[str]:
    return _names(context, incomplete, namespaced=False)


def _names(context: typer.Context, prefix: str, *, namespaced: bool) -> list[str]:
    import asyncio

    from maglev_cli.live.cluster import LiveCluster
    from maglev_kube.api import Selection
    from maglev_kube.resources import MAGLEV_SERVICES, NAMESPACES

    async def names(cluster: LiveCluster) -> list[str]:
        selection = Selection(MAGLEV_SERVICES, cluster.namespace) if namespaced else Selection(NAMESPACES)
        async with asyncio.timeout(_COMPLETION_SECONDS):
            return [each["metadata"]["name"] for each in await cluster.api.list(selection)]

    given = context.params
    target = ClusterChoice(
        given.get("kubeconfig"), given.get("context"), given.get("namespace"), SYSTEM_NAMESPACE
    )
    try:
        return [name for name in target.run(names) if name.startswith(prefix)]
    except (CommandError, TimeoutError):
        return []


NamespaceOption = Annotated[
    str | None,
    typer.Option(
        "--namespace",
        "-n",
        help="The service's namespace. By default the context's.",
        autocompletion=complete_namespace,
    ),
]
AllNamespacesOption = Annotated[bool, typer.Option("--all-namespaces", "-A", help="List every namespace's.")]
ContextOption = Annotated[str | None, typer.Option("--context", help="The kubeconfig's context to use.")]
KubeconfigOption = Annotated[str | None, typer.Option(metavar="FILE", help="In place of $KUBECONFIG.")]
SystemNamespaceOption = Annotated[str, typer.Option(envvar="MAGLEV_NAMESPACE", help="Where Maglev runs.")]

ClientsOption = Annotated[
    str | None, typer.Option(metavar="IP[:PORT]|CIDR", help="Only this client's, or this network's.")
]
AddressOption = Annotated[str | None, typer.Option(metavar="VIP", help="Only to this virtual address.")]
PortOption = Annotated[int | None, typer.Option(min=1, max=65535, help="Only to this port of the service.")]
ProtocolOption = Annotated[Protocol | None, typer.Option(case_sensitive=False, help="Only this protocol.")]


def address_option(option: str, text: str) -> Address:
    try:
        return parse_address(text)
    except ValueError as error:
        raise CommandError(f"{option}: {error}") from None


def flow_filter(
    client: str | None, address: str | None, port: int | None, protocol: Protocol | None
) -> "FlowFilter":
    from maglev.protocol.inspection import FlowFilter

    host, client_port = (None, None) if client is None else _split_port(client)
    try:
        if "%" in f"{host}{address}":
            raise ValueError("an address cannot name a zone here")
        clients = None if host is None else ip_network(host, strict=False)
        vip = None if address is None else ip_address(address)
    except ValueError as error:
        raise CommandError(str(error)) from None
    if clients and vip and clients.version != vip.version:
        raise CommandError(f"the client {host} and the address {vip} are of different IP families")
    return FlowFilter(clients=clients, client_port=client_port, address=vip, port=port, protocol=protocol)


def _split_port(text: str) -> tuple[str, int | None]:
    if "]:" not in text and text.count(":") != 1:
        return text.strip("[]"), None
    host, _, port = text.rpartition(":")
    if not (port.isdecimal() and len(port) <= 5 and int(port) <= 65535):
        raise CommandError(f"{port!r} is not a port: write 192.0.2.7:51234 or [2001:db8::7]:51234")
    return host.strip("[]"), int(port)
