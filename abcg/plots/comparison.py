"""How far each model predicts below the best one."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from abcg.inference.comparison import CLEARLY
from abcg.plots import style


def plot_comparison(rows: Sequence[Mapping[str, Any]]) -> Figure:
    """Each has a ``model``, and the columns of ``compare`` if it could be compared."""
    figure = style.figure(style.PAGE, 0.9 + 0.3 * len(rows))
    ax = figure.subplots()
    ax.axvline(0, color="0.6", linewidth=0.8)
    for place, row in enumerate(rows):
        if "difference" in row:
            error = CLEARLY * row["difference_se"]
            ax.errorbar(
                -row["difference"], place, xerr=error, fmt="o", color=style.COLOURS["gibbs"]
            )
    names = [
        style.literal(row["model"], 30) + " (not compared)" * ("difference" not in row)
        for row in rows
    ]
    ax.set_yticks(range(len(rows)), names)
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel="elpd, less that of the best model")
    return figure
