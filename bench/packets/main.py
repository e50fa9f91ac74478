"""`python -m bench packets`: the best of several interleaved rounds, on one CPU."""

import argparse
import itertools
import json
import math
import os
from pathlib import Path

from bench.packets import baseline, ours, scaling
from bench.packets.cases import MILLION, SHUFFLED_FLOWS, Case, further_cases, ingress_cases
from bench.packets.driver import Driver
from bench.packets.katran import Katran
from bench.packets.trips import Hooks, Trips, quic_on_the_holder
from maglev.api.options import Forwarding


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench packets", description=__doc__)
    parser.add_argument("--json", action="store_true")
    parser.add_argument(
        "--katran", type=Path, metavar="OBJECT", help="Katran's compiled balancer, to run beside ours"
    )
    parser.add_argument("--baseline", action="store_true", help="add the last release, from git history")
    parser.add_argument("--all", action="store_true", help="add IPv6, memory, two cores and more")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the ingress cases, as SVG or PNG")
    parser.add_argument("--rounds", type=int, default=35)
    parser.add_argument("--packets", type=int, default=250_000, help="for each program in a round")
    options = parser.parse_args(arguments)
    if options.katran and not options.katran.is_file():
        parser.error(f"{options.katran} is not a file")
    if min(options.rounds, options.packets) < 1:
        parser.error("--rounds and --packets must be at least 1")
    return options


def measure(driver: Driver, case: Case, rounds: int, packets: int) -> dict[str, list[float]]:
    """For each program, the best time of each leg."""
    # The first rounds fill the flow tables, and do not count.
    packets, warming, rounds = case.schedule or (packets, math.ceil(MILLION / packets), rounds)
    best = {name: [math.inf] * len(legs) for name, legs in case.legs.items()}
    for number in range(warming + rounds):
        for name, legs in case.legs.items():
            for place, leg in enumerate(legs):
                driver.select(*leg)
                nanoseconds = driver.run(*leg, packets)
                if number >= warming:
                    best[name][place] = min(best[name][place], nanoseconds)
    return best


def _describe(case: str, best: dict[str, list[float]]) -> str:
    lines, floor = [case], sum(next(iter(best.values())))
    for name, legs in best.items():
        parts = f"  ({' + '.join(f'{leg:.0f}' for leg in legs)})" if len(legs) > 1 else ""
        lines.append(f"  {name:22}{sum(legs):5.0f} ns {sum(legs) / floor:5.2f}{parts}")
    return "\n".join(lines)


def main(arguments: list[str]) -> None:
    options = _parse(arguments)
    if os.geteuid():
        raise SystemExit("this benchmark loads BPF programs: run it as root")
    cpus = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, cpus[-1:])
    os.nice(-20)
    driver = Driver()
    katran = Katran(options.katran) if options.katran else None

    released = baseline.Baseline() if options.baseline else None

    holder, trips = ours.holder(), Trips(driver)
    hooks = {
        "floor": Hooks.floor(driver),
        "maglev": Hooks.of(ours.programs_of(ours.ingress(ours.backend_set())), ours.programs_of(holder)),
    }
    if released:
        hooks[baseline.NAME] = Hooks.of(released.ingress, released.holder, Forwarding.GRE)

    measured = {}
    for case in itertools.chain(
        ingress_cases(driver, katran, released),
        trips.cases(hooks, options.rounds),
        further_cases(driver) if options.all else (),
        [quic_on_the_holder(driver)] if options.all else (),
    ):
        best = measure(driver, case, options.rounds, options.packets)
        measured[case.name] = {name: sum(legs) for name, legs in best.items()}
        if not options.json:
            print(_describe(case.name, best), flush=True)

    if options.plot:
        from bench.packets.plot import draw

        draw(measured, options.plot)

    figures = scaling.memory(holder) if options.all else {}
    if options.all and len(cpus) > 1:
        ingress, received, inward = trips.request(hooks["maglev"], SHUFFLED_FLOWS)
        inward = inward._replace(traffic=SHUFFLED_FLOWS)
        on_holder = [received, inward, trips.reply(hooks["maglev"], SHUFFLED_FLOWS)]
        for name, legs in (("two_cores_against_one", [ingress]), ("the_same_on_one_pods_flows", on_holder)):
            figures[name] = scaling.two_cores_against_one(driver, legs, cpus, options.packets, options.rounds)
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
