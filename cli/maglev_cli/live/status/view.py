"""Draws services for `maglev status`."""

from collections.abc import Sequence

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from maglev.api.backendset import BackendState
from maglev.api.options import Algorithm, Forwarding
from maglev.api.status import Condition, ConditionType, NameStatus, ServiceStatus, ZoneStatus
from maglev.base.listing import first_few
from maglev.base.wire import WireModel
from maglev_cli.live.units import quantity
from maglev_cli.output import printable

BAR_WIDTH = 10
_EIGHTHS = " ▏▎▍▌▋▊▉"
_STATE_STYLES = {"Active": "green", "Warming": "cyan", "Draining": "yellow", "Down": "red"}


class BackendRow(WireModel):
    name: str
    address: str
    node: str | None
    state: BackendState
    wanted_share: float
    # Of the last minutes' connections.
    real_share: float
    connections: int
    open_connections: int
    # None unless the agents could be asked.
    connections_per_second: float | None = None
    bytes_per_second: float | None = None
    # As in the status.
    load: float | None = None
    factor: float | None = None
    ramp: float | None = None


class Overview(WireModel):
    namespace: str
    name: str
    status: ServiceStatus
    # The next four are filled in only for a service that was asked for by name.
    ports: tuple[str, ...] = ()
    algorithm: Algorithm | None = None
    forwarding: Forwarding | None = None
    backends: tuple[BackendRow, ...] = ()
    note: str | None = None
    # Why none of this may be true any more.
    stale: str | None = None

    def condition(self, kind: ConditionType) -> Condition:
        unknown = Condition(type=kind, status="Unknown", reason="Pending")
        return next((each for each in self.status.conditions if each.type == kind), unknown)


class ZoneOverview(WireModel):
    name: str
    domain: str
    status: ZoneStatus


class Listing(WireModel):
    items: tuple[Overview, ...]
    # Services of type LoadBalancer that nobody serves, each with the cure.
    unclaimed: tuple[str, ...] = ()
    # Only across all namespaces.
    zones: tuple[ZoneOverview, ...] = ()


def draw_list(listing: Listing, with_namespaces: bool) -> RenderableType:
    services, hints = listing.items, [_note(f"{each[0].upper()}{each[1:]}.") for each in listing.unclaimed]
    zones: list[RenderableType] = ["", _zone_table(listing.zones)] if listing.zones else []
    if not services:
        return Group(
            Text("There is no MaglevService." if with_namespaces else "No MaglevService here; try -A."),
            *hints,
            *zones,
        )
    table = _table("NAME", "ADDRESSES", "STATE", "ANNOUNCED", "NODES", "BACKENDS", "OPEN")
    for each in services:
        status = each.status
        table.add_row(
            f"{each.namespace}/{each.name}" if with_namespaces else each.name,
            first_few(list(status.addresses), 2) or "-",
            _state(each),
            each.condition(ConditionType.ANNOUNCED).reason,
            status.nodes.summary or "-",
            _backend_counts(status),
            str(status.balance.open_connections),
        )
    notes = map(_note, sorted({each.note for each in services if each.note}))
    return Group(*_staleness(services[0]), table, *notes, *hints, *zones)


def _zone_table(zones: Sequence[ZoneOverview]) -> Table:
    table = _table("ZONE", "DOMAIN", "STATE", "NAMES", "SITES")
    for zone in zones:
        sites = (
            f"{each.name} {'(this one)' if each.name == zone.status.site else each.state}"
            + " with another zone" * (not each.same_zone)
            for each in zone.status.sites
        )
        like_a_service = ServiceStatus(conditions=zone.status.conditions)
        state = _state(Overview(namespace="", name=zone.name, status=like_a_service))
        table.add_row(zone.name, zone.domain, state, str(zone.status.names), ", ".join(sites) or "-")
    return table


def _name(dns: NameStatus) -> str:
    return f"{dns.name}: {dns.state}" + f", giving up {dns.given_up:.0%} of its answers" * bool(dns.given_up)


def draw_service(service: Overview) -> RenderableType:
    status, announced = service.status, service.condition(ConditionType.ANNOUNCED)
    facts = {
        "Addresses": ", ".join(status.addresses) or "none",
        "Ports": first_few(list(service.ports), 12),
        "Announced": announced.message or announced.reason,
        "DNS": _name(status.dns) if status.dns else "",
        "Nodes": f"{status.nodes.programmed} of {status.nodes.wanted} forward by the same, newest tables",
        "Balancing": f"{service.algorithm}, forwarded by {service.forwarding}" if service.algorithm else "",
        "Backends": _backend_counts(status),
    }
    parts: list[RenderableType] = [
        *_staleness(service),
        Text.assemble((f"{service.namespace}/{service.name}", "bold"), "  ", _state(service)),
        *(Text.assemble((f"{label:<11}", "dim"), printable(text)) for label, text in facts.items() if text),
        *(Text.assemble((f"{each.reason}: ", "red"), printable(each.message)) for each in _faults(status)),
    ]
    if service.backends:
        parts += ["", _backend_table(service.backends)]
    if status.balance.omitted_backends:
        parts.append(
            _note(f"{status.balance.omitted_backends} backends with fewer connections are left out.")
        )
    return Group(*parts, *([_note(service.note)] if service.note else []))


def _staleness(service: Overview) -> list[Text]:
    return [Text(printable(service.stale), "bold red")] if service.stale else []


def _faults(status: ServiceStatus) -> list[Condition]:
    """The conditions that are not as they should be, less any that another one repeats."""
    faults = {
        (each.reason, each.message): each
        for each in status.conditions
        if each.type != ConditionType.READY and (each.status == "True") == (each.type == "Degraded")
    }
    return [
        each
        for each in faults.values()
        if not any(
            other is not each and other.reason == each.reason and each.message in other.message
            for other in faults.values()
        )
    ]


def _backend_table(rows: Sequence[BackendRow]) -> Table:
    weighing = ("LOAD", "FACTOR") if any(row.factor for row in rows) else ()
    table = _table("BACKEND", "NODE", "STATE", "WANTED", "REAL", "OPEN", "NEW/S", "TRAFFIC", *weighing)
    for column in table.columns[5:]:
        column.justify = "right"
    largest = max(max(row.wanted_share, row.real_share) for row in rows) or 1.0
    for row in rows:
        table.add_row(
            printable(row.name),
            printable(row.node or "-"),
            Text(f"{row.state} (ramp {row.ramp:.0%})" if row.ramp else row.state, _STATE_STYLES[row.state]),
            _bar(row.wanted_share, largest, "blue"),
            _bar(row.real_share, largest, "cyan"),
            str(row.open_connections),
            "-" if row.connections_per_second is None else quantity(row.connections_per_second),
            "-" if row.bytes_per_second is None else quantity(8 * row.bytes_per_second, "bit/s"),
            *(("-" if row.load is None else f"{row.load:.4g}", f"{row.factor or 1:.2f}") if weighing else ()),
        )
    return table


def _table(*headings: str) -> Table:
    table = Table(*headings, box=None, pad_edge=False)
    for column in table.columns:
        column.overflow = "fold"
    return table


def _bar(share: float, largest: float, style: str) -> Text:
    whole, eighths = divmod(round(8 * BAR_WIDTH * share / largest), 8)
    return Text.assemble(f"{share:6.1%} ", (("█" * whole + _EIGHTHS[eighths]).rstrip(), style))


def _state(service: Overview) -> Text:
    ready, degraded = service.condition(ConditionType.READY), service.condition(ConditionType.DEGRADED)
    if ready.status != "True":
        return Text(f"NotReady ({ready.reason})", "red")
    return (
        Text(f"Degraded ({degraded.reason})", "yellow")
        if degraded.status == "True"
        else Text("Ready", "green")
    )


def _backend_counts(status: ServiceStatus) -> str:
    counts = {state: getattr(status.backends, state) for state in ("active", "warming", "draining", "down")}
    return ", ".join(f"{count} {state}" for state, count in counts.items() if count) or "none"


def _note(text: str) -> Text:
    return Text(printable(text), "yellow")
