"""Beyond the paper: error against simulations spent, and against the number of groups."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from abcg.paper.measures import count_groups
from abcg.paper.tables.efficiency import point
from abcg.plots import style
from abcg.studies.results import METHODS, Results


def errors(results: Results) -> Figure:
    fig = style.figure(height=2.9)
    left, right = fig.subplots(1, 2)
    for ax, name, x in ((left, "efficiency", "simulations"), (right, "scaling", "groups")):
        _draw(ax, [point(row) for row in results.require(name)], x)
    left.set(xlabel="Simulated groups", title="Against cost")
    right.set(xlabel="Number of groups", title="Against size")
    groups = sorted({count_groups(row) for row in results.select("scaling")})
    right.set_xticks(groups, [f"{count:,}" for count in groups])
    right.set_xticks([], minor=True)
    style.legend(fig, columns=3)
    return fig


def _draw(ax: Axes, points: list[dict[str, Any]], position: str) -> None:
    for method in METHODS:
        own = [(p[position], p["error"], p["error_se"]) for p in points if p["method"] == method]
        if own:
            x, y, bar = np.array(sorted(own)).T
            look = style.line(method)
            if method == "gibbs":
                look["label"] += ", best of N"
            ax.errorbar(x, y, bar, marker=style.MARKERS[method], elinewidth=0.8, **look)
    ax.axhline(min(p["error_floor"] for p in points), **style.EXACT)
    ax.set(xscale="log", yscale="log", ylabel="Error (exact standard deviations)")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    ax.yaxis.set_major_formatter("{x:g}")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_minor_formatter(NullFormatter())
