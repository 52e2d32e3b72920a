"""Beyond the paper: error against simulations spent, and against the number of groups."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from abcg.paper.tables.efficiency import accuracy_of
from abcg.plots import style
from abcg.studies.formats import Row
from abcg.studies.results import METHODS, Results

_COLLAPSED: dict[str, Any] = {"color": "k", "marker": "x", "s": 30, "linewidths": 0.8, "zorder": 3}


def errors(results: Results) -> Figure:
    """Draw each method's error on the Normal model: against its cost, and against the groups."""
    by_cost = [accuracy_of(row) for row in results.require("efficiency")]
    by_size = [accuracy_of(row) for row in results.require("scaling")]
    fig = style.figure(height=2.9)
    left, right = fig.subplots(1, 2)
    _draw_errors(left, by_cost, against="simulations")
    _draw_errors(right, by_size, against="groups")
    left.set(xlabel="Simulated groups", title="Against cost")
    right.set(xlabel="Number of groups", title="Against size")
    groups = sorted({row["groups"] for row in by_size})
    right.set_xticks(groups, [f"{count:,}" for count in groups])
    right.set_xticks([], minor=True)
    style.legend(fig, columns=4)
    return fig


def _draw_errors(ax: Axes, rows: list[Row], against: str) -> None:
    """Draw a line for each method, with the column `against` on the horizontal axis."""
    for method in METHODS:
        points = [(r[against], r["error"], r["error_se"]) for r in rows if r["method"] == method]
        if not points:
            continue
        x, error, standard_error = np.array(sorted(points)).T
        look = style.line(method)
        if method == "gibbs":
            look["label"] += ", best of N"
        ax.errorbar(x, error, standard_error, marker=style.MARKERS[method], elinewidth=0.8, **look)
    if collapsed := [(row[against], row["error"]) for row in rows if row["collapsed"]]:
        ax.scatter(*np.transpose(collapsed), label="Collapsed to a point", **_COLLAPSED)
    ax.axhline(min(row["error_floor"] for row in rows), **style.EXACT)
    ax.set(xscale="log", yscale="log", ylabel="Error (exact standard deviations)")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    ax.yaxis.set_major_formatter("{x:g}")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_minor_formatter(NullFormatter())
