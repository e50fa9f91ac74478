"""Draws the headline cases."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

_TITLES = {"hot": "One flow", "million": "A million flows", "syn-flood": "SYN flood"}
_COLOURS = {"floor": "#a0aec0", "maglev": "#2b6cb0", "maglev-full": "#7fb3e3", "katran": "#c9892b"}


def draw(results: Mapping[str, Mapping[str, float]], path: Path) -> None:
    figure = Figure(figsize=(9, 2.2), layout="constrained")
    longest = max(results[case].get(name, 0) for case in _TITLES for name in _COLOURS)
    for axes, (case, title) in zip(
        figure.subplots(1, len(_TITLES), sharey=True), _TITLES.items(), strict=True
    ):
        best = {name: results[case][name] for name in _COLOURS if name in results[case]}
        bars = axes.barh(list(best), list(best.values()), color=[_COLOURS[name] for name in best])
        axes.bar_label(bars, padding=3)
        axes.set(title=title, xlabel="nanoseconds a packet", xlim=(0, 1.18 * longest))
        axes.yaxis.set_inverted(True)
        axes.spines[["top", "right"]].set_visible(False)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "maglev"}):
        figure.savefig(path, metadata={"Date": None} if path.suffix == ".svg" else None)
