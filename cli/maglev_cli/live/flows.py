"""`maglev flows`."""

import asyncio
from collections.abc import Sequence
from ipaddress import ip_address

from maglev.api.query import MAX_QUERIES_AT_ONCE
from maglev.protocol.inspection import MAX_FLOWS_LISTED, Flow, FlowFilter, Flows, FlowsQuestion
from maglev_cli.live.choosing import as_address, chosen_services
from maglev_cli.live.cluster import Answers, LiveCluster, check_backend, holders_of, warn_of_outside_hosts
from maglev_cli.live.units import duration
from maglev_cli.output import CommandError, Format, complain, endpoint, print_columns, print_document
from maglev_kube.resources import Object, key_of


async def show_flows(
    cluster: LiveCluster,
    name: str | None,
    wanted: FlowFilter,
    pod: str | None,
    nodes: list[str] | None,
    limit: int,
    output: Format,
    *,
    all_namespaces: bool = False,
) -> None:
    """`name` may be an address. None stands for every service."""
    if limit > MAX_FLOWS_LISTED:
        raise CommandError(f"--limit can be {MAX_FLOWS_LISTED} at most")
    services = await chosen_services(cluster, name, all_namespaces=all_namespaces)
    is_named = name is not None and name == services[0]["metadata"]["name"]
    if not is_named and (address := as_address(name)):
        wanted = wanted.model_copy(update={"address": wanted.address or ip_address(address)})
    turns, silent, quic_ports = asyncio.Semaphore(MAX_QUERIES_AT_ONCE), dict[str, str](), set[int]()

    async def ask(service: Object) -> dict[str, Flows]:
        beside, own_name = cluster.beside(service), service["metadata"]["name"]
        async with turns:
            backend_set = await (beside.served_set if is_named else beside.backend_set)(own_name)
            if backend_set is None:
                return {}
            if is_named:
                check_backend(pod, own_name, backend_set)
            warn_of_outside_hosts(backend_set)
            quic_ports.update(port.port for port in backend_set.ports if port.quic)
            question = FlowsQuestion(service=key_of(service), filter=wanted, backend=pod, limit=limit)
            answers = await beside.ask(question, Flows, nodes or holders_of(backend_set))
        silent.update(answers.failures)
        return answers.by_node

    answered = dict(zip(map(key_of, services), await asyncio.gather(*map(ask, services)), strict=True))
    Answers({node: it for each in answered.values() for node, it in each.items()}, silent).warn_of_failures()
    answers = [(key, answer) for key, by_node in answered.items() for answer in by_node.values()]
    found = [(key, flow) for key, answer in answers for flow in answer.flows]
    flows = sorted(found, key=lambda it: (-it[1].age_seconds, it[1].client, it[1].client_port))[:limit]
    matched = sum(answer.matched for _, answer in answers)

    if output is not Format.TEXT:
        listed = [{"service": key} | flow.model_dump(mode="json") for key, flow in flows]
        print_document({"flows": listed, "matched": matched, "unanswered": silent}, output)
        return
    _print_table(flows, with_services=not is_named, with_quic=bool(quic_ports))
    if matched > len(flows):
        more = ", or raise --limit" if len(flows) == limit else ""
        complain("warning", f"{len(flows)} of {matched} are listed: add a filter{more}")


def _print_table(flows: Sequence[tuple[str, Flow]], *, with_services: bool, with_quic: bool) -> None:
    heads = ("CLIENT", "FRONTEND", "PROTOCOL", "BACKEND", "HOLDER", "STATE", "AGE", "IDLE")
    print_columns(
        (*["SERVICE"] * with_services, *heads, *["QUIC KEY"] * with_quic),
        (
            (
                *[service] * with_services,
                *(endpoint(flow.client, flow.client_port), endpoint(flow.address, flow.port), flow.protocol),
                *(flow.backend.name, flow.holder, flow.state),
                *(duration(flow.age_seconds), duration(flow.idle_seconds)),
                *[flow.quic_key or "-"] * with_quic,
            )
            for service, flow in flows
        ),
    )
