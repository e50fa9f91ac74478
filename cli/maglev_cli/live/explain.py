"""`maglev explain`."""

from collections.abc import Mapping
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

from maglev.api.backendset import BackendSet, BackendState
from maglev.base.listing import first_few
from maglev.base.wire import WireModel
from maglev.protocol.inspection import (
    MAX_FRONTENDS_EXPLAINED,
    BackendName,
    ExplainQuestion,
    FlowFilter,
    FrontendName,
    Lookup,
    Lookups,
    QuicLookup,
)
from maglev_cli.live.cluster import LiveCluster
from maglev_cli.live.quic import describe_key, holder_of_id
from maglev_cli.live.units import duration
from maglev_cli.output import CommandError, Format, endpoint, print_columns, print_document, printable


class Conclusion(WireModel):
    # None if the flow goes nowhere, or if that cannot be told beforehand.
    backend: BackendName | None = None
    # The node that has the flow now.
    holder: str | None = None
    summary: str


async def show_explanation(
    cluster: LiveCluster,
    name: str,
    wanted: FlowFilter,
    nodes: list[str] | None,
    output: Format,
    quic_id: str | None = None,
) -> None:
    if wanted.clients is None or wanted.clients.num_addresses > 1 or wanted.client_port is None:
        raise CommandError("--client needs one address and its port, as in 192.0.2.7:51234")
    client = wanted.clients.network_address
    backend_set = await cluster.served_set(name)
    frontends = choose_frontends(backend_set, client.version, wanted)
    if quic_id and not any(backend_set.quic_at(each.port, each.protocol) for each in frontends):
        raise CommandError("--quic-id needs a port that is marked quic, and none of those that match is")
    question = ExplainQuestion(
        service=f"{cluster.namespace}/{name}",
        client=client,
        client_port=wanted.client_port,
        frontends=frontends,
        quic_id=quic_id,
    )
    answers = await cluster.ask(question, Lookups, nodes)
    answers.warn_of_failures()

    flows = []
    for index, frontend in enumerate(frontends):
        lookups = {node: answer.lookups[index] for node, answer in answers.by_node.items()}
        verdict = conclude(backend_set, client, lookups)
        if output is Format.TEXT:
            source, vip = (
                endpoint(str(client), wanted.client_port),
                endpoint(str(frontend.address), frontend.port),
            )
            print(
                "\n" * bool(index) + f"{frontend.protocol} {source} -> {vip}\n{printable(verdict.summary)}\n"
            )
            _print_lookups(lookups)
        by_node = {node: lookup.model_dump(mode="json") for node, lookup in lookups.items()}
        flows.append(frontend.model_dump(mode="json") | verdict.model_dump(mode="json") | {"nodes": by_node})
    if output is not Format.TEXT:
        asked = {"client": str(client), "clientPort": wanted.client_port}
        print_document(asked | {"flows": flows, "unanswered": answers.failures}, output)


def choose_frontends(backend_set: BackendSet, version: int, wanted: FlowFilter) -> tuple[FrontendName, ...]:
    ports = dict.fromkeys(
        (wanted.port or port.port, port.protocol)
        for port in backend_set.ports
        if (wanted.port or port.port) in port.numbers and wanted.protocol in (None, port.protocol)
    )
    frontends = tuple(
        FrontendName(address=address, port=port, protocol=protocol)
        for address in map(ip_address, backend_set.addresses)
        if address.version == version and wanted.address in (None, address)
        for port, protocol in ports
    )
    if not frontends:
        served = first_few([port.label for port in backend_set.ports])
        raise CommandError(
            f"no IPv{version} frontend matches: "
            f"the service has {first_few(list(backend_set.addresses))} with {served}"
        )
    if len(frontends) > MAX_FRONTENDS_EXPLAINED:
        raise CommandError(f"{len(frontends)} frontends match: choose with --port, --protocol or --address")
    return frontends


def conclude(
    backend_set: BackendSet, client: IPv4Address | IPv6Address, lookups: Mapping[str, Lookup]
) -> Conclusion:
    """In the data plane's own order: the source ranges, then whoever has the flow, then the table."""
    ranges = backend_set.source_ranges
    if ranges and not any(client in ip_network(each, strict=False) for each in ranges):
        return Conclusion(
            summary="It is dropped: the client is outside the service's sourceRanges,"
            " or in its deniedSourceRanges."
        )

    held = [each.held for each in lookups.values() if each.held and each.held.state != "closed"]
    if held:
        flow = min(held, key=lambda each: each.idle_seconds)
        summary = (
            f"It is {flow.state} to {flow.backend.name}, held by {flow.holder} for "
            f"{duration(flow.age_seconds)} and last used {duration(flow.idle_seconds)} ago."
        )
        if any(each.owner and each.owner.id != flow.backend.id for each in lookups.values()):
            summary += " Its slot is another backend's, but a connection stays with its pod."
        if backend_set.quic_at(flow.port, flow.protocol):
            summary += describe_key(flow.quic_key)
        return Conclusion(backend=flow.backend, holder=flow.holder, summary=summary)

    lead = "None of these nodes holds it."
    if (node := holder_of_id(lookups)) and (quic := lookups[node].quic) and quic.backend:
        summary = f"{lead} Its QUIC id would lead it to {quic.backend.name} on {node}."
        return Conclusion(backend=quic.backend, summary=summary)
    if not any(each.state is BackendState.ACTIVE for each in backend_set.backends):
        return Conclusion(summary=f"{lead} A new connection is refused: no backend is Active.")
    if last := [each.last_pod for each in lookups.values() if each.last_pod]:
        summary = (
            f"{lead} By affinity it goes to {' or '.join(each.name for each in last)}, the client's last pod."
        )
        return Conclusion(backend=None if last[1:] else last[0], summary=summary)
    if backend_set.algorithm.chooses_per_flow and not any(each.tracked for each in lookups.values()):
        return Conclusion(
            summary=f"{lead} {backend_set.algorithm} chooses a backend only when a flow starts."
        )
    picks = {each.tracked or each.chosen for each in lookups.values()}
    if len(picks) > 1:
        return Conclusion(summary=f"{lead} Where it goes depends on the node that it arrives at.")
    if (backend := picks.pop()) is None:
        return Conclusion(summary=f"{lead} No node has a backend for it.")
    where = f" on {backend.node}" if backend.node else ""
    return Conclusion(backend=backend, summary=f"{lead} Every node would send it to {backend.name}{where}.")


def _print_lookups(lookups: Mapping[str, Lookup]) -> None:
    def name(backend: BackendName | None) -> str:
        return backend.name if backend else "-"

    def of_id(quic: QuicLookup | None) -> str:
        if quic and quic.backend:
            return quic.backend.name
        return f"claimed by {quic.claimed_by}" if quic else "-"

    has_id = any(each.quic for each in lookups.values())
    print_columns(
        (
            "NODE",
            "SLOT",
            "SLOT'S BACKEND",
            "WOULD PICK",
            "TRACKED",
            "CLAIMED BY",
            "HOLDS",
            *["QUIC ID"] * has_id,
        ),
        (
            (
                node,
                ("-" if each.served else "not served") if each.slot is None else each.slot,
                *(name(each.owner), name(each.tracked or each.chosen), name(each.tracked)),
                each.claimed_by or "-",
                f"{each.held.backend.name} ({each.held.state})" if each.held else "-",
                *[of_id(each.quic)] * has_id,
            )
            for node, each in lookups.items()
        ),
        indent="  ",
    )
