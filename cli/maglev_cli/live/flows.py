"""`maglev flows`."""

from maglev.api.options import Forwarding
from maglev.protocol.inspection import MAX_FLOWS_LISTED, FlowFilter, Flows, FlowsQuestion
from maglev_cli.live.cluster import LiveCluster, holders_of
from maglev_cli.live.units import duration
from maglev_cli.output import CommandError, Format, complain, endpoint, print_columns, print_document


async def show_flows(
    cluster: LiveCluster,
    name: str,
    wanted: FlowFilter,
    pod: str | None,
    nodes: list[str] | None,
    limit: int,
    output: Format,
) -> None:
    if limit > MAX_FLOWS_LISTED:
        raise CommandError(f"--limit can be {MAX_FLOWS_LISTED} at most")
    backend_set = await cluster.served_set(name)
    if pod is not None and pod not in {each.pod or each.addresses[0] for each in backend_set.backends}:
        raise CommandError(f"{pod!r} is no backend of {name}")
    question = FlowsQuestion(service=f"{cluster.namespace}/{name}", filter=wanted, backend=pod, limit=limit)
    answers = await cluster.ask(question, Flows, nodes or holders_of(backend_set))
    answers.warn_of_failures()
    found = [flow for answer in answers.by_node.values() for flow in answer.flows]
    flows = sorted(found, key=lambda flow: (-flow.age_seconds, flow.client, flow.client_port))[:limit]
    matched = sum(answer.matched for answer in answers.by_node.values())

    if backend_set.forwarding is not Forwarding.NAT and any(
        each.node is None for each in backend_set.backends
    ):
        complain(
            "warning", "no node holds the connections of hosts outside the cluster, so they are left out"
        )
    if output is not Format.TEXT:
        listed = [flow.model_dump(mode="json") for flow in flows]
        print_document({"flows": listed, "matched": matched, "unanswered": answers.failures}, output)
        return
    has_quic = any(port.quic for port in backend_set.ports)
    print_columns(
        (
            "CLIENT",
            "FRONTEND",
            "PROTOCOL",
            "BACKEND",
            "HOLDER",
            "STATE",
            "AGE",
            "IDLE",
            *["QUIC KEY"] * has_quic,
        ),
        (
            (
                *(endpoint(flow.client, flow.client_port), endpoint(flow.address, flow.port), flow.protocol),
                *(flow.backend.name, flow.holder, flow.state),
                *(duration(flow.age_seconds), duration(flow.idle_seconds)),
                *[flow.quic_key or "-"] * has_quic,
            )
            for flow in flows
        ),
    )
    if matched > len(flows):
        more = ", or raise --limit" if len(flows) == limit else ""
        complain("warning", f"{len(flows)} of {matched} are listed: add a filter{more}")
