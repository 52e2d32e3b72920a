"""Figures 8, 11 and 12: the posterior of one scalar against its prior, in each reading."""

from matplotlib.figure import Figure

from abcg.paper.experiments import READINGS
from abcg.paper.published import READING_TITLES
from abcg.plots import style
from abcg.plots.density import Range, draw_density
from abcg.studies.panels import draw_posteriors, draws_by_method
from abcg.studies.results import Results


def first_conductivity(results: Results) -> Figure:
    return _by_reading(results, "heat", "theta", (0,), r"$\theta_1$", (0, 1))


def first_coefficient(results: Results, experiment: str) -> Figure:
    """μ₁ = β₁ − β₂, with β in the simplex."""
    return _by_reading(results, experiment, "mu", (0, 0), r"$\mu_1$ of series 1", (-1, 1))


def _by_reading(
    results: Results, experiment: str, name: str, at: tuple[int, ...], label: str, support: Range
) -> Figure:
    """A run that stores no prior has a uniform one."""
    fig = style.figure(height=2.4)
    for ax, reading in zip(fig.subplots(1, len(READINGS)), READINGS, strict=True):
        rows = results.require(experiment, reading)
        first = rows[0].first.tree()
        if "prior" in first.children:
            prior = first["prior"].dataset[name].values[0][:, *at]
            peak = draw_density(ax, prior, support, support, zorder=3, **style.PRIOR)
        else:
            peak = 1 / (support[1] - support[0])
            ax.plot(support, (peak, peak), **style.PRIOR)
        for exact in results.select(experiment, method="exact"):
            draws = exact.first.draws(name, *at)
            peak = max(peak, draw_density(ax, draws, support, zorder=3, **style.EXACT))
        draw_posteriors(ax, draws_by_method(rows, name, *at), support, support, peak)
        if "truth" in first.children:
            ax.axvline(first["truth"].dataset[name].values[at], **style.TRUTH)
        title = READING_TITLES[reading] + (" (stand-in data)" if rows[0].stand_in else "")
        ax.set(xlabel=label, ylabel="Density", title=title)
    style.legend(fig)
    return fig
