"""Figures 1, 2 and 9: the Normal model against its exact posterior."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from abcg.models.normal import exact_posterior
from abcg.plots import style
from abcg.plots.density import UNBOUNDED, Range
from abcg.studies.panels import DrawsByMethod, common_view, draw_posteriors, draws_by_method
from abcg.studies.results import Array, NoRuns, RepeatedRuns, Results

_BULK_LEVELS = np.linspace(0.001, 0.999, 50)  # the exact quantiles that an axis must show
_GRID_POINTS = 400
_MARGIN_ABOVE = 1.06  # the factor by which `draw_posteriors` leaves room above the highest peak
_HIGHEST_PEAK = 2.2  # in heights of the exact density; a higher one is cut off


class _NormalParameter:
    """α, or the mean of one group, with its draws and its exact posterior."""

    def __init__(self, rows: list[RepeatedRuns], group: int | None) -> None:
        self.exact = exact_posterior(rows[0].first.read("observed_data", "x"))
        self.group = group
        self.variable = "alpha" if group is None else "mu"
        self.position = () if group is None else (group,)
        self.label = r"$\alpha$" if group is None else rf"$\mu_{group + 1}$"
        self.support = self.exact.alpha.support() if group is None else UNBOUNDED
        self.truth = rows[0].first.read("truth", self.variable)[self.position]

    def samples(self, rows: list[RepeatedRuns]) -> DrawsByMethod:
        """Read the draws of each method and run."""
        return draws_by_method(rows, self.variable, *self.position)

    def limits(self, samples: DrawsByMethod) -> Range:
        """Choose an axis that shows these samples and the bulk of the exact posterior."""
        if self.group is None:
            bulk = self.exact.alpha.ppf(_BULK_LEVELS)
        else:
            bulk = self.exact.mu_ppf(self.group, _BULK_LEVELS)
        return common_view(samples, bulk, support=self.support)

    def draw_exact(self, ax: Axes, limits: Range) -> float:
        """Draw the exact density, and return its height."""
        grid = np.linspace(*limits, _GRID_POINTS)
        density: Array
        if self.group is None:
            density = self.exact.alpha.pdf(grid)
        else:
            density = self.exact.mu_pdf(self.group, grid)
        ax.plot(grid, density, zorder=3, **style.EXACT)
        return float(density.max())


def table_sizes(results: Results) -> Figure:
    """Draw figure 1: a row for each size of the table, and a column for α, μ₁, μ₂ and μ₃."""
    rows = [row for row in results.select("normal") if row.variant.startswith("tables_")]
    if not rows:
        raise NoRuns("no stored runs of normal/tables_*")
    sizes = {row.variant: row.table_size for row in rows}
    parameters = [_NormalParameter(rows, group) for group in (None, 0, 1, 2)]

    fig = style.figure(height=0.7 + 1.05 * len(sizes))
    axes = fig.subplots(len(sizes), len(parameters), sharex="col", sharey="col", squeeze=False)
    for column, parameter in zip(axes.T, parameters, strict=True):
        by_table = [parameter.samples(results.select("normal", variant)) for variant in sizes]
        # The smallest tables are near the prior, whose range would squeeze every other row.
        limits = parameter.limits(by_table[len(by_table) // 3])
        highest = 0.0  # so far in this column, whose panels share their vertical axis
        for ax, samples in zip(column, by_table, strict=True):
            highest = max(highest, parameter.draw_exact(ax, limits))
            draw_posteriors(ax, samples, limits, parameter.support, highest)
            ax.axvline(parameter.truth, **style.TRUTH)
            highest = ax.get_ylim()[1] / _MARGIN_ABOVE
        column[-1].set_xlabel(parameter.label)
    for ax, size in zip(axes[:, 0], sizes.values(), strict=True):
        ax.set_ylabel(f"Tables of {size}")
    fig.supylabel("Density")
    style.legend(fig)
    return fig


def three_methods(results: Results, variant: str) -> Figure:
    """Draw figure 2 or 9: a row for α and one for μ₁, and a column for each method."""
    rows = results.require("normal", variant)
    parameters = [_NormalParameter(rows, group) for group in (None, 0)]
    fig = style.figure(height=3.6)
    axes = fig.subplots(len(parameters), len(rows), sharex="row", sharey="row", squeeze=False)
    for panels, parameter in zip(axes, parameters, strict=True):
        samples = parameter.samples(rows)
        limits = parameter.limits(samples)
        top = 0.0
        for ax, (method, runs) in zip(panels, samples.items(), strict=True):
            peak = parameter.draw_exact(ax, limits)
            draw_posteriors(ax, {method: runs}, limits, parameter.support, peak)
            ax.set_xlabel(parameter.label)
            top = max(top, min(ax.get_ylim()[1], _HIGHEST_PEAK * peak))
        panels[0].set(ylabel="Density", ylim=(0, top))
    style.legend(fig)
    return fig
