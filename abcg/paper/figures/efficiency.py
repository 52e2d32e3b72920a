"""Beyond the paper: error against simulations spent, and against the number of groups."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from abcg.paper.measures import count_groups, error_floor, normal_accuracy
from abcg.plots import style
from abcg.studies.results import METHODS, Replicates, Results
from abcg.studies.scores import standard_error


def errors(results: Results) -> Figure:
    fig = style.figure(height=2.9)
    left, right = fig.subplots(1, 2)
    _draw(left, results.require("efficiency"), lambda row: row.mean_count("simulations"))
    _draw(right, results.require("scaling"), count_groups)
    left.set(xlabel="Simulated groups", title="Against cost")
    right.set(xlabel="Number of groups", title="Against size")
    groups = sorted({count_groups(row) for row in results.select("scaling")})
    right.set_xticks(groups, [f"{count:,}" for count in groups])
    right.set_xticks([], minor=True)
    style.legend(fig, columns=3)
    return fig


def _draw(ax: Axes, rows: list[Replicates], position: Callable[[Replicates], int]) -> None:
    for method in METHODS:
        points = []
        for row in (row for row in rows if row.method == method):
            error = normal_accuracy(row).overall_error
            points.append((position(row), error.mean(), standard_error(error)))
        if points:
            x, y, bar = np.array(sorted(points)).T
            look = style.line(method)
            if method == "gibbs":
                look["label"] += ", best of N"
            ax.errorbar(x, y, bar, marker=style.MARKERS[method], elinewidth=0.8, **look)
    floor = min(map(error_floor, rows))
    ax.axhline(floor, **style.EXACT)
    ax.set(xscale="log", yscale="log", ylabel="Error (exact standard deviations)")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    ax.yaxis.set_major_formatter("{x:g}")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_minor_formatter(NullFormatter())
