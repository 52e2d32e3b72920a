"""Figures 1, 2 and 9: the Normal model against its exact posterior."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from abcg.models.normal import ExactPosterior, exact_posterior
from abcg.plots import style
from abcg.plots.density import UNBOUNDED, Range
from abcg.studies.panels import common_view, draw_posteriors, draws_by_method
from abcg.studies.results import Array, NoRuns, RepeatedRuns, Results

# A column is 0 for α, and j for μⱼ.
_LABELS = (r"$\alpha$", r"$\mu_1$", r"$\mu_2$", r"$\mu_3$")


def table_sizes(results: Results) -> Figure:
    rows = [row for row in results.select("normal") if row.variant.startswith("tables_")]
    if not rows:
        raise NoRuns("no stored runs of normal/tables_*")
    variants = {row.variant: row.table_size for row in rows}
    first = rows[0].first
    exact = exact_posterior(first.read("observed_data", "x"))
    truth = np.r_[first.read("truth", "alpha"), first.read("truth", "mu")]

    fig = style.figure(height=0.7 + 1.05 * len(variants))
    axes = fig.subplots(len(variants), 4, sharex="col", sharey="col", squeeze=False)
    for column, label in enumerate(_LABELS):
        samples = [_load(results.select("normal", variant), column) for variant in variants]
        # The smallest tables are near the prior, whose range would squeeze every other row.
        support = _support(exact, column)
        limits = common_view(samples[len(samples) // 3], _bulk(exact, column), support=support)
        top = 0.0
        for ax, sample in zip(axes[:, column], samples, strict=True):
            peak = _draw_exact(ax, exact, column, limits)
            draw_posteriors(ax, sample, limits, support, max(peak, top / 1.06))
            ax.axvline(truth[column], **style.TRUTH)
            top = ax.get_ylim()[1]
        axes[-1, column].set_xlabel(label)
    for ax, size in zip(axes[:, 0], variants.values(), strict=True):
        ax.set_ylabel(f"Tables of {size}")
    fig.supylabel("Density")
    style.legend(fig)
    return fig


def replicates(results: Results, variant: str) -> Figure:
    rows = results.require("normal", variant)
    exact = exact_posterior(rows[0].first.read("observed_data", "x"))
    fig = style.figure(height=3.6)
    axes = fig.subplots(2, len(rows), sharex="row", sharey="row", squeeze=False)
    for column, panels in enumerate(axes):
        samples, support = _load(rows, column), _support(exact, column)
        limits = common_view(samples, _bulk(exact, column), support=support)
        top = 0.0
        for ax, (method, runs) in zip(panels, samples.items(), strict=True):
            peak = _draw_exact(ax, exact, column, limits)
            draw_posteriors(ax, {method: runs}, limits, support, peak)
            ax.set_xlabel(_LABELS[column])
            top = max(top, min(ax.get_ylim()[1], 2.2 * peak))
        panels[0].set(ylabel="Density", ylim=(0, top))
    style.legend(fig)
    return fig


def _load(rows: list[RepeatedRuns], column: int) -> dict[str, list[Array]]:
    return draws_by_method(rows, "mu", column - 1) if column else draws_by_method(rows, "alpha")


def _support(exact: ExactPosterior, column: int) -> Range:
    return UNBOUNDED if column else exact.alpha.support()


def _bulk(exact: ExactPosterior, column: int) -> Array:
    levels = np.linspace(0.001, 0.999, 50)
    return exact.mu_ppf(column - 1, levels) if column else exact.alpha.ppf(levels)


def _draw_exact(ax: Axes, exact: ExactPosterior, column: int, limits: Range) -> float:
    grid = np.linspace(*limits, 400)
    density = exact.mu_pdf(column - 1, grid) if column else exact.alpha.pdf(grid)
    ax.plot(grid, density, zorder=3, **style.EXACT)
    return float(density.max())
