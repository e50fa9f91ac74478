"""`python -m bench packets`: the best of several interleaved rounds, on one CPU."""

import argparse
import itertools
import json
import math
import os
from pathlib import Path

from bench.packets import scaling
from bench.packets.cases import MILLION, Case, cases_beside_katran, further_cases
from bench.packets.driver import Driver
from bench.packets.katran import Katran


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench packets", description=__doc__)
    parser.add_argument("--json", action="store_true")
    parser.add_argument(
        "--katran", type=Path, metavar="OBJECT", help="Katran's compiled balancer, to run beside ours"
    )
    parser.add_argument("--all", action="store_true", help="add IPv6, the holder, memory, two cores and more")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the first three cases, as SVG or PNG")
    parser.add_argument("--rounds", type=int, default=35)
    parser.add_argument("--packets", type=int, default=250_000, help="for each program in a round")
    options = parser.parse_args(arguments)
    if options.katran and not options.katran.is_file():
        parser.error(f"{options.katran} is not a file")
    if min(options.rounds, options.packets) < 1:
        parser.error("--rounds and --packets must be at least 1")
    return options


def measure(driver: Driver, case: Case, rounds: int, packets: int) -> dict[str, float]:
    times: dict[str, list[float]] = {name: [] for name in case.subjects}
    # The first rounds fill the flow tables, and do not count.
    warming = math.ceil(MILLION / packets)
    for _ in range(warming + rounds):
        for name, subject in case.subjects.items():
            driver.select(subject)
            times[name].append(driver.run(subject, case.traffic, packets))
    return {name: min(each[warming:]) for name, each in times.items()}


def _describe(case: str, best: dict[str, float]) -> str:
    line = f"{case:14}" + "".join(
        f"{name} {nanoseconds:.0f} ns".ljust(21) for name, nanoseconds in best.items()
    )
    if "katran" in best:
        ratios = (f"{best['katran'] / best[name]:.1f}" for name in ("maglev", "maglev-full"))
        line += " and ".join(ratios) + " times Katran's speed"
    return line.rstrip()


def main(arguments: list[str]) -> None:
    options = _parse(arguments)
    if os.geteuid():
        raise SystemExit("this benchmark loads BPF programs: run it as root")
    cpus = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, cpus[-1:])
    os.nice(-20)
    driver = Driver()
    katran = Katran(options.katran) if options.katran else None

    measured = {}
    compared = cases_beside_katran(driver, katran, shuffled=options.all)
    for case in itertools.chain(compared, further_cases(driver) if options.all else ()):
        measured[case.name] = best = measure(driver, case, options.rounds, options.packets)
        if not options.json:
            print(_describe(case.name, best), flush=True)

    if options.plot:
        from bench.packets.plot import draw

        draw(measured, options.plot)

    figures = scaling.memory() if options.all else {}
    if options.all and len(cpus) > 1:
        ratio = scaling.two_cores_against_one(driver, cpus, options.packets, options.rounds)
        figures["two_cores_against_one"] = round(ratio, 2)
    if options.json:
        results = [
            {"case": case, "program": name, "ns": nanoseconds}
            for case, best in measured.items()
            for name, nanoseconds in best.items()
        ]
        print(json.dumps({"results": results, **figures}))
    else:
        for name, figure in figures.items():
            print(f"{name.replace('_', ' ')}: {figure}")
