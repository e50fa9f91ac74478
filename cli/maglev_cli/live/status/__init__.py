"""`maglev status`: gathers what is shown. `view` draws it."""

import asyncio
import contextlib
from collections.abc import Iterable
from http import HTTPStatus

from rich.console import Console, Group
from rich.live import Live

from maglev.api.backendset import BackendSet
from maglev.api.status import ServiceStatus
from maglev.base.listing import first_few
from maglev.protocol.inspection import Traffic, TrafficQuestion
from maglev_cli.live.choosing import as_address, chosen_services
from maglev_cli.live.cluster import AgentsUnavailableError, LiveCluster, holders_of
from maglev_cli.live.status.freshness import why_stale
from maglev_cli.live.status.view import BackendRow, Listing, Overview, ZoneOverview, draw_list, draw_service
from maglev_cli.live.unclaimed import find_unclaimed
from maglev_cli.output import Format, print_document
from maglev_kube.api import ApiError, Selection
from maglev_kube.resources import ZONES, Object

WATCH_SECONDS = 2.0
# Wide enough for any table, so that none is cut when the output is not a terminal.
_PIPE_WIDTH = 1000


async def show_status(
    cluster: LiveCluster, name: str | None, output: Format, *, all_namespaces: bool, watch: bool
) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = _PIPE_WIDTH

    async def read() -> Listing:
        stale = await why_stale(cluster)
        listed = await chosen_services(cluster, name, all_namespaces=all_namespaces)
        if name is not None:
            return Listing(items=tuple([await _read_service(cluster.beside(it), it, stale) for it in listed]))
        namespace = None if all_namespaces else cluster.namespace
        return Listing(
            items=tuple(_overview_of(each, stale) for each in listed),
            unclaimed=tuple(map(": ".join, (await find_unclaimed(cluster.api, namespace)).values())),
            zones=await _read_zones(cluster) if all_namespaces else (),
        )

    redraws = watch and console.is_terminal and output is Format.TEXT
    with Live(console=console, auto_refresh=False) if redraws else contextlib.nullcontext() as live:
        services, shown = await read(), None
        while True:
            if services != shown and output is Format.TEXT:
                view = draw_list(services, all_namespaces) if name is None else _draw_each(services)
                if live:
                    live.update(view, refresh=True)
                else:
                    console.print(*(["", view] if shown is not None else [view]))
            elif services != shown:
                if watch and output is Format.YAML:
                    print("---")
                is_one = name is not None and not as_address(name)
                print_document((services.items[0] if is_one else services).model_dump(mode="json"), output)
                console.file.flush()
            if not watch:
                return
            shown = services
            await asyncio.sleep(WATCH_SECONDS)
            try:
                services = await read()
            except ApiError as error:
                if error.is_rejection:
                    raise
                stale = {"stale": f"This is out of date: {error}"}
                services = Listing(items=tuple(each.model_copy(update=stale) for each in services.items))


def _draw_each(services: Listing) -> Group:
    return Group(*[part for each in services.items for part in ("", draw_service(each))][1:])


async def _read_zones(cluster: LiveCluster) -> tuple[ZoneOverview, ...]:
    """None for a user who may not list them."""
    try:
        listed = await cluster.api.list(Selection(ZONES))
    except ApiError as error:
        if error.status != HTTPStatus.FORBIDDEN:
            raise
        return ()
    return tuple(
        ZoneOverview(
            name=each["metadata"]["name"], domain=each["spec"]["domain"], status=each.get("status", {})
        )
        for each in listed
    )


def _overview_of(service: Object, stale: str | None) -> Overview:
    metadata = service["metadata"]
    status = ServiceStatus.model_validate(service.get("status", {}))
    is_behind = status.observed_generation < metadata["generation"]
    return Overview(
        namespace=metadata["namespace"],
        name=metadata["name"],
        status=status,
        stale=stale,
        note="The operator has not seen the newest spec; `maglev doctor` checks it." if is_behind else None,
    )


async def _read_service(cluster: LiveCluster, service: Object, stale: str | None) -> Overview:
    overview, name = _overview_of(service, stale), service["metadata"]["name"]
    backend_set = await cluster.backend_set(name)
    if backend_set is None:
        return overview
    rows = [
        BackendRow(
            name=each.pod or each.address,
            address=each.address,
            node=each.node,
            state=each.state,
            wanted_share=each.slot_share,
            real_share=each.connection_share,
            connections=each.connections,
            open_connections=each.open_connections,
            load=each.load,
            factor=each.factor,
            ramp=each.ramp,
        )
        for each in overview.status.balance.backends
    ]
    question = TrafficQuestion(service=f"{cluster.namespace}/{name}")
    try:
        answers = await cluster.ask(question, Traffic, holders_of(backend_set))
        failure = f"no answer from {first_few(list(answers.failures))}" if answers.failures else None
    except AgentsUnavailableError as error:
        failure = error.args[0]
    else:
        # A partial count would mislead.
        rows = rows if failure else with_live_figures(rows, backend_set, answers.by_node.values())
    note = failure and f"Counts are from the last status, without rates: {failure}."
    return overview.model_copy(
        update={
            "ports": tuple(each.label for each in backend_set.ports),
            "algorithm": backend_set.algorithm,
            "forwarding": backend_set.forwarding,
            "backends": tuple(sorted(rows, key=lambda row: row.name)),
            "note": overview.note or note,
        }
    )


def with_live_figures(
    rows: list[BackendRow], backend_set: BackendSet, answers: Iterable[Traffic]
) -> list[BackendRow]:
    counted = [backend for answer in answers for backend in answer.backends]
    ids = {each.pod or each.addresses[0]: each.id for each in backend_set.backends}

    def refreshed(row: BackendRow) -> BackendRow:
        own = [each for each in counted if each.id == ids.get(row.name)]
        fields = ("connections", "open_connections", "connections_per_second", "bytes_per_second")
        sums = {field: sum(getattr(each, field) for each in own) for field in fields}
        return row.model_copy(update=sums) if own else row

    return [refreshed(row) for row in rows]
