"""`maglev simulate`: how an algorithm and a tracking mode fare while backends and nodes come and go."""

from pathlib import Path
from typing import Annotated

import typer

from maglev.api.options import Algorithm, LoadSignal, Tracking
from maglev_cli.output import CommandError, Format, FormatOption

_ONLY_WITH_BALANCE_BY = ("slow_backends", "slowdown")
_ONLY_WITHOUT = (
    "algorithm",
    "tracking",
    "handoff",
    "horizon",
    "nodes",
    "changes_per_minute",
    "ingress_failures",
    "pcap",
    "compare",
)


def simulate(
    context: typer.Context,
    algorithm: Annotated[
        Algorithm, typer.Option(case_sensitive=False, help="As spec.algorithm.")
    ] = Algorithm.MAGLEV,
    tracking: Annotated[
        Tracking, typer.Option(case_sensitive=False, help="As spec.connectionTracking.")
    ] = Tracking.JUST_ENOUGH,
    handoff: Annotated[bool, typer.Option(help="Whether nodes claim and hand off flows.")] = True,
    table_size: Annotated[int, typer.Option(help="As spec.tableSize.")] = 65_537,
    backends: Annotated[int, typer.Option(help="Active backends.")] = 468,
    horizon: Annotated[
        int | None, typer.Option(help="Backends that wait to join.", show_default="a tenth of --backends")
    ] = None,
    nodes: Annotated[int, typer.Option(help="Nodes, which share the ingress and the backends.")] = 16,
    connections: Annotated[int, typer.Option(help="Connections open at any moment.")] = 100_000,
    lifetime: Annotated[float, typer.Option(help="A connection's mean life, in seconds.")] = 60,
    changes_per_minute: Annotated[float, typer.Option(help="By turns, a backend fails and one joins.")] = 10,
    ingress_failures: Annotated[int, typer.Option(help="How often in the run a node fails.")] = 0,
    seconds: Annotated[
        float | None,
        typer.Option(help="Simulated time.", show_default="60, the capture's length, or 600 for the loop"),
    ] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same result.")] = 0,
    pcap: Annotated[
        str | None, typer.Option(metavar="FILE", help="Take the connections from a pcap or pcapng capture.")
    ] = None,
    compare: Annotated[bool, typer.Option("--compare", help="Run all seven algorithms.")] = False,
    balance_by: Annotated[
        LoadSignal | None, typer.Option(case_sensitive=False, help="Show the loop of spec.balanceBy instead.")
    ] = None,
    slow_backends: Annotated[
        int | None, typer.Option(help="With --balance-by: how many are slow.", show_default="three in ten")
    ] = None,
    slowdown: Annotated[float, typer.Option(help="With --balance-by: how many times as slow they are.")] = 2,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the loop, or a comparison: .svg, .png or .pdf.")
    ] = None,
    output: FormatOption = Format.TEXT,
) -> None:
    """Simulate connections while backends change, to choose an algorithm."""
    from maglev.base.problems import Refused
    from maglev.simulator import Scenario
    from maglev.simulator.balancing import LoadScenario, simulate_balancing
    from maglev_cli.simulate import balancing, drawing, report, running
    from maglev_cli.simulate.trace import read_trace

    _refuse_idle_options(context, is_loop=balance_by is not None)
    if context.invoked_subcommand:
        sources = map(context.get_parameter_source, context.params)
        if any(each and each.name == "COMMANDLINE" for each in sources):
            raise CommandError(f"write the options after `{context.invoked_subcommand}`")
        return
    if plot:
        drawing.check_can_draw(plot)
    common: dict[str, object] = {
        "tableSize": table_size,
        "backends": backends,
        "connections": connections,
        "lifetime": lifetime,
        "seed": seed,
    }
    if balance_by:
        loop_options = common | {
            "balanceBy": balance_by,
            "slowBackends": max(0, 3 * backends + 5) // 10 if slow_backends is None else slow_backends,
            "slowdown": slowdown,
            "seconds": seconds,
        }
        try:
            loop = LoadScenario.parse(loop_options)
        except Refused as refusal:
            raise CommandError(*map(report.as_option_error, refusal.problems)) from None
        balancing.print_moments(moments := simulate_balancing(loop), output)
        if plot:
            balancing.draw_moments(moments, loop, plot)
        return
    trace = read_trace(pcap, seed) if pcap else None
    if seconds is None:
        seconds = float(trace.ends.max()) if trace else 60
    options = common | {
        "algorithm": algorithm,
        "tracking": tracking,
        "handoff": handoff,
        "horizon": max(0, backends + 5) // 10 if horizon is None else horizon,
        "nodes": nodes,
        "changesPerMinute": changes_per_minute,
        "ingressFailures": ingress_failures,
        "seconds": seconds,
    }
    try:
        scenario = Scenario.parse(options)
        results = running.run_each(list(Algorithm) if compare or plot else [algorithm], scenario, trace)
    except Refused as refusal:
        raise CommandError(*map(report.as_option_error, refusal.problems)) from None
    report.print_results(results, output)
    if plot:
        drawing.draw(results, report.caption(scenario, pcap), plot)


def _refuse_idle_options(context: typer.Context, *, is_loop: bool) -> None:
    for name in _ONLY_WITHOUT if is_loop else _ONLY_WITH_BALANCE_BY:
        if (source := context.get_parameter_source(name)) and source.name == "COMMANDLINE":
            option = name.replace("_", "-")
            raise CommandError(f"--{option} has no effect {'with' if is_loop else 'without'} --balance-by")
