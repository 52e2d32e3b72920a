"""The figures of a simulation study."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from abcg.plots import style
from abcg.studies import charts
from abcg.studies.replicates.summary import MethodSummary, StudySummary
from abcg.studies.report.problems import DistinctFits, count_sentence
from abcg.studies.sweep import Cell

_POINTS: dict[str, Any] = {"linestyle": "", "markersize": 3.2, "markeredgewidth": 0, "alpha": 0.7}
_STRIP = 0.28  # half the width of one method's points, where the truth is one value


def simulation_figure(topic: str, summary: StudySummary, swept: tuple[str, ...]) -> Figure:
    """Draw the figure on one of the topics of a simulation study."""
    chart = charts.Chart(summary.rows(), swept, _warnings(summary))
    if topic == "recovery":
        return _against_truths(chart, summary)
    if topic == "coverage":
        return charts.coverage(chart)
    if topic == "rmse":
        return charts.over_the_sweep(chart, ["rmse", "bias"])
    return charts.against_cost(chart, "rmse", "simulations" if topic == "cost" else "cpu_seconds")


def _warnings(summary: StudySummary) -> list[str]:
    counts = DistinctFits([cell for cell, _ in summary.cells]).counts(summary.rows())
    if counts["failed"]:
        return [f"{count_sentence(counts)}; those that failed are left out"]
    return [count_sentence(counts)] if counts["warned"] else []


def _against_truths(chart: charts.Chart, summary: StudySummary) -> Figure:
    """Draw posterior means against their truths, with a row of panels for each cell."""

    def draw(ax: Axes, parameter: str, item: tuple[Cell, dict[str, MethodSummary]]) -> None:
        series = [
            (
                np.array(fits.points[parameter]),
                chart.look({"method": method, "ran": fits.algorithms}),
            )
            for method, fits in item[1].items()
            if fits.points.get(parameter)
        ]
        truths = np.concatenate([[], *(points[:, 0] for points, _ in series)])
        truths = truths[np.isfinite(truths)]
        if not len(truths):
            return
        if np.ptp(truths) > 0:
            for points, look in series:
                ax.plot(points[:, 0], points[:, 1], **look, **_POINTS)
            ends = [truths.min(), truths.max()]
            ax.plot(ends, ends, **style.TRUTH)
            ax.locator_params(nbins=4)
            return
        # With one truth the points would lie on an upright line, so the methods stand side by side.
        for place, (points, look) in enumerate(series):
            ax.plot(
                place + np.linspace(-_STRIP, _STRIP, len(points)), points[:, 1], **look, **_POINTS
            )
        ax.axhline(truths[0], **style.TRUTH)
        ax.set(xticks=[], xlim=(-0.5, len(series) - 0.5), xlabel=f"Truth = {truths[0]:.4g}")
        ax.locator_params(axis="y", nbins=4)

    return chart.grid(
        chart.parameters_with("bias"),
        summary.cells,
        draw,
        lambda item: chart.label(chart.keys, item[0].labels, "\n"),
        ("Truth", "Posterior mean"),
    )
