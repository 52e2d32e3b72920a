"""The heat equation against the size of the table: figure 7, and the predictive distance."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from abcg.paper.experiments import READINGS
from abcg.paper.measures import exact_theta_1, heat_sweep, sweep_readings
from abcg.paper.published import PREDICTIVE_DISTANCE, READING_TITLES
from abcg.paper.tables.heat import scores_by_table
from abcg.paper.uncertainty import Measurement
from abcg.plots import style
from abcg.studies.results import Array, Results

_METHODS = ("gibbs", "rejection")
_STANDARD_ERRORS = 2  # on each side of a point
_PUBLISHED: dict[str, Any] = {"color": "0.3", "linewidth": 1.0, "linestyle": "-."}
# What the table of each method is, as the label of its axis.
_TABLE_LABELS = {"gibbs": "Table size, for each update", "rejection": "Table size, in all"}


def sweep(results: Results) -> Figure:
    """Draw the mean and the variance of the estimate of θ₁, with a row for each reading."""
    results.require("heat_sweep")
    readings = [reading for reading in READINGS if reading in sweep_readings(results)]
    exact = exact_theta_1(results)
    fig = style.figure(height=0.3 + 2.2 * len(readings))
    axes = fig.subplots(len(readings), 2, squeeze=False)
    for (left, right), reading in zip(axes, readings, strict=True):
        for method in _METHODS:
            estimates = heat_sweep(results, reading, method)
            _draw_with_bars(left, estimates.tables, estimates.mean(), method)
            _draw_with_bars(right, estimates.tables, estimates.variance(), method)
        if exact is not None:
            left.axhline(exact, **style.EXACT)
        left.axhline(estimates.truth, **style.TRUTH)
        left.set_ylabel(r"Mean of $\hat\theta_1$")
        right.set_ylabel(r"Variance of $\hat\theta_1$")
        right.set_ylim(bottom=0)
        for ax in (left, right):
            ax.set(xlabel="Table size", xticks=estimates.tables, title=READING_TITLES[reading])
    style.legend(fig)
    return fig


def scores(results: Results) -> Figure:
    """Draw each method's predictive distance against its table, over the published distance."""
    results.require("heat_scores")
    rows = scores_by_table(results).rows
    fig = style.figure(height=2.4)
    axes = fig.subplots(1, len(_METHODS), sharey=True)
    for ax, method in zip(axes, _METHODS, strict=True):
        tables = [row["table_size"] for row in rows if row["method"] == method]
        distances = [row["predictive_distance"] for row in rows if row["method"] == method]
        ax.plot(tables, distances, marker=style.MARKERS[method], **style.line(method))
        published = PREDICTIVE_DISTANCE["heat", method].value
        line = ax.axhline(published, **_PUBLISHED)
        ax.text(
            0.99,
            published,
            f"{published:g}",
            transform=ax.get_yaxis_transform(),
            ha="right",
            va="bottom",
        )
        ax.set(xscale="log", xlabel=_TABLE_LABELS[method])
        ax.set_xticks(tables, [f"{table:,}" for table in tables])
        ax.set_xticks([], minor=True)
    line.set_label("Published")  # in the last panel alone, so that it ends the legend
    axes[0].set(ylabel="Predictive distance", ylim=(0, None))
    style.legend(fig)
    return fig


def _draw_with_bars(ax: Axes, tables: Array, measured: list[Measurement], method: str) -> None:
    values = [point.value for point in measured]
    bars = [_STANDARD_ERRORS * point.error for point in measured]
    ax.errorbar(
        tables, values, bars, marker=style.MARKERS[method], elinewidth=0.8, **style.line(method)
    )
