"""A plan for people to read."""

from collections.abc import Iterable, Mapping

from maglev.base.listing import first_few
from maglev.base.spans import span_text
from maglev_cli.output import endpoint, print_columns, printable
from maglev_cli.plan.document import Document

_INDENT = "  "
_RANGES_SHOWN = 8


def print_plan(plan: Mapping[str, Iterable[Document]]) -> None:
    for service in plan["services"]:
        for frontend in service["frontends"]:
            print(f"{_title(service | frontend)}  {service['algorithm']}  digest {frontend['digest']}")
            for verb, field in (("Admits only", "sourceRanges"), ("Denies", "deniedSourceRanges")):
                if field in service:
                    print(f"{_INDENT}{verb} {first_few(service[field], _RANGES_SHOWN)}")
            _print_backends(frontend)
            if "movement" in frontend:
                _print_movement(frontend["movement"])
            print()
    for frontend in plan.get("removed", ()):
        print(f"{_title(frontend)}  would be removed")


def _title(frontend: Document) -> str:
    place = endpoint(
        frontend["address"] or "(unassigned)", span_text(frontend["port"], frontend.get("endPort"))
    )
    return printable(f"{frontend['namespace']}/{frontend['name']}  {place}/{frontend['protocol']}")


def _print_backends(frontend: Document) -> None:
    if not frontend["backends"]:
        print(f"{_INDENT}No backends.")
        return
    size = len(frontend["table"]) or 1
    rows = (
        (
            endpoint(each["address"], span_text(each["port"], frontend.get("endPort"))),
            each["pod"] or "-",
            each["node"] or "-",
            each["state"],
            each["slots"],
            f"{each['slots'] / size:.2%}",
        )
        for each in frontend["backends"]
    )
    print_columns(("BACKEND", "POD", "NODE", "STATE", "SLOTS", "SHARE"), rows, _INDENT)


def _print_movement(movement: Document) -> None:
    if not movement["moved"]:
        print(f"\n{_INDENT}No slot moves.")
        return
    print(f"\n{_INDENT}{movement['moved']:.2%} of slots move; at least {movement['least']:.2%} must.")
    columns = ("before", "after", "lost", "gained", "least")
    rows = (
        (endpoint(each["address"], each["port"]), *(f"{each[column]:.2%}" for column in columns))
        for each in movement["backends"]
        if each["lost"] or each["gained"]
    )
    print_columns(("BACKEND", *(column.upper() for column in columns)), rows, _INDENT)
