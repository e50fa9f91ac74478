"""The control plane, with a real API server, the operator and three agents. Needs root."""

import argparse
import json
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from bench.cluster import cases
from bench.cluster.many_nodes import many_nodes

CASES: dict[str, Callable[[int], Iterator[cases.Figure]]] = {
    "services": cases.many_services,
    "larger": partial(cases.many_services, backends=10, in_cluster=True),
    "backends": cases.large_service,
    "flows": cases.claims,
    "nodes": many_nodes,
}
DEFAULT_RUNS = (
    "services=10",
    "services=1000",
    "services=3000",
    "services=10000",
    "larger=1000",
    "backends=5000",
    "flows=1000000",
    "nodes=500",
    "nodes=1000",
)


def _run(text: str) -> tuple[str, int]:
    case, _, size = text.partition("=")
    if case not in CASES or not size.isdecimal() or not int(size):
        raise argparse.ArgumentTypeError(f"{text!r} is not CASE=NUMBER, with a case of {', '.join(CASES)}")
    return case, int(size)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="bench control", description=__doc__)
    parser.add_argument(
        "runs", nargs="*", type=_run, metavar="CASE=NUMBER", help=f"default: {' '.join(DEFAULT_RUNS)}"
    )
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args(arguments)
    if os.geteuid() != 0:
        parser.error("network namespaces and BPF need root")

    results = []
    for case, size in options.runs or map(_run, DEFAULT_RUNS):
        for what, value, unit in CASES[case](size):
            results.append({"case": case, "size": size, "what": what, "value": round(value, 3), "unit": unit})
            line = f"{size:>8} {case:<9} {what:<66} {value:>10.2f} {unit}"
            print(line, file=sys.stderr if options.json else sys.stdout, flush=True)
    if options.json:
        print(json.dumps({"results": results}))


if __name__ == "__main__":
    main()
