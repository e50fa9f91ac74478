"""`maglev disconnect`."""

import typer

from maglev.protocol.inspection import Disconnected, DisconnectQuestion, FlowFilter
from maglev_cli.live.cluster import LiveCluster, check_backend, holders_of, warn_of_outside_hosts
from maglev_cli.output import Format, print_document


async def end_connections(
    cluster: LiveCluster, name: str, wanted: FlowFilter, pod: str | None, output: Format, *, dry_run: bool
) -> None:
    backend_set = await cluster.served_set(name)
    check_backend(pod, name, backend_set)
    warn_of_outside_hosts(backend_set)
    # A node that has nothing to end need not answer.
    its_own = tuple(each for each in backend_set.backends if pod in (None, each.pod, each.addresses[0]))
    nodes = holders_of(backend_set.model_copy(update={"backends": its_own}))
    service = f"{cluster.namespace}/{name}"
    question = DisconnectQuestion(service=service, filter=wanted, backend=pod, dry_run=dry_run)
    answers = await cluster.ask(question, Disconnected, nodes)
    answers.warn_of_failures()

    count = sum(each.count for each in answers.by_node.values())
    if output is Format.TEXT:
        print(f"{'Would end' if dry_run else 'Ended'} {count} connection{'s' * (count != 1)}.")
    else:
        print_document({"connections": count, "dryRun": dry_run, "unanswered": answers.failures}, output)
    if answers.failures:
        raise typer.Exit(1)
