"""Draws a comparison of algorithms."""

from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from maglev.api.options import Algorithm
from maglev.simulator import Result
from maglev_cli.output import CommandError
from maglev_cli.simulate.report import MEASURES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = (".svg", ".png", ".pdf")
BLUE, ORANGE = "#2b6cb0", "#c9892b"


def check_can_draw(path: Path) -> None:
    """Better now than after minutes of simulation."""
    if not find_spec("matplotlib"):
        raise CommandError("--plot needs Matplotlib: pip install matplotlib")
    if path.suffix.lower() not in _SUFFIXES:
        raise CommandError(f"--plot: {path} must end in one of {', '.join(_SUFFIXES)}")
    if not path.parent.is_dir():
        raise CommandError(f"--plot: there is no directory {path.parent}")


def draw(results: Mapping[Algorithm, Result], caption: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3.2), layout="constrained")
    figure.suptitle(caption, fontsize=10, parse_math=False)
    figure.supxlabel(
        "Bars show the distance from perfect. Blue: reads the slot. Orange: chooses when a flow starts.",
        fontsize=9,
    )
    colours = [ORANGE if each.chooses_per_flow else BLUE for each in results]
    panels = figure.subplots(1, len(MEASURES), sharey=True)
    for panel, measure in zip(panels, MEASURES, strict=True):
        values = [getattr(result, measure.field) for result in results.values()]
        excess = [value - measure.best for value in values]
        bars = panel.barh([str(each) for each in results], excess, color=colours)
        panel.bar_label(bars, [format(value, measure.format) for value in values], padding=3, fontsize=9)
        panel.set_title(measure.title, fontsize=10, loc="left")
        panel.set(xlim=(0, 1.35 * max(excess) or 1), xticks=[])
        panel.tick_params(left=False)
        panel.spines[["top", "right", "bottom"]].set_visible(False)
    panels[0].invert_yaxis()
    save(figure, path)


def save(figure: "Figure", path: Path) -> None:
    from matplotlib import rc_context

    try:
        with rc_context({"svg.fonttype": "none"}):
            figure.savefig(path, dpi=120)
    except OSError as error:
        raise CommandError(f"{path}: {error.strerror}") from None
