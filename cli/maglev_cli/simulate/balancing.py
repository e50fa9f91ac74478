"""Prints and draws a run of the `balanceBy` loop."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from maglev.simulator.balancing import LoadScenario, Moment
from maglev_cli.output import Format, print_columns, print_document
from maglev_cli.simulate.drawing import BLUE, ORANGE, save

_ROWS = 20
_MOST_LINES_OF_A_KIND = 25


def print_moments(moments: Sequence[Moment], output: Format) -> None:
    if output is not Format.TEXT:
        print_document({"steps": list(map(asdict, moments))}, output)
        return
    rows = (
        (
            f"{moments[at].seconds:g}",
            f"{max(moments[at].loads):.2f}",
            f"{min(moments[at].factors):.2f} to {max(moments[at].factors):.2f}",
            str(sum(each.published for each in moments[:at])),
        )
        for at in range(0, len(moments), max(1, len(moments) // _ROWS))
    )
    print_columns(("SECONDS", "BUSIEST", "FACTORS", "WRITES"), rows)


def draw_moments(moments: Sequence[Moment], scenario: LoadScenario, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3.2), layout="constrained")
    figure.suptitle(
        f"balanceBy {scenario.balance_by}: {scenario.backends} backends, of which {scenario.slow_backends}"
        f" (orange) are {scenario.slowdown:g} times as slow; {scenario.connections:,} open connections"
        f" that last {scenario.lifetime:g} s",
        fontsize=10,
    )
    loads, factors = figure.subplots(1, 2)
    seconds = [each.seconds for each in moments]
    kinds = {BLUE: range(scenario.slow_backends, scenario.backends), ORANGE: range(scenario.slow_backends)}
    for colour, backends in kinds.items():
        for at in backends[:_MOST_LINES_OF_A_KIND]:
            loads.plot(seconds, [each.loads[at] for each in moments], color=colour, linewidth=1)
            factors.step(seconds, [each.factors[at] for each in moments], color=colour, linewidth=1)
    for panel, title in ((loads, "Load / mean"), (factors, "Factor")):
        panel.set_title(title, fontsize=10, loc="left")
        panel.set_xlabel("Seconds", fontsize=9)
        panel.spines[["top", "right"]].set_visible(False)
    save(figure, path)
