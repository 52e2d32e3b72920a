"""Figures 8, 11 and 12: the posterior of one scalar against its prior, in each reading."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from abcg.paper.experiments import READINGS
from abcg.paper.figures.scalar import ShownScalar
from abcg.paper.published import READING_TITLES
from abcg.plots import style
from abcg.plots.density import draw_density
from abcg.studies.panels import draw_posteriors, draws_by_method
from abcg.studies.results import Results

_THETA_1 = ShownScalar("theta", (0,), r"$\theta_1$", (0, 1))
# μ₁ = β₁ − β₂ with β in the simplex, hence its support.
_MU_1 = ShownScalar("mu", (0, 0), r"$\mu_1$ of series 1", (-1, 1))


def first_conductivity(results: Results) -> Figure:
    """Draw figure 8: θ₁ of the heat equation."""
    return _by_reading(results, "heat", _THETA_1)


def first_coefficient(results: Results, experiment: str) -> Figure:
    """Draw figure 11 or 12: μ₁ of the first MA(2) series."""
    return _by_reading(results, experiment, _MU_1)


def _by_reading(results: Results, experiment: str, scalar: ShownScalar) -> Figure:
    fig = style.figure(height=2.4)
    for ax, reading in zip(fig.subplots(1, len(READINGS)), READINGS, strict=True):
        _draw_reading(ax, results, experiment, reading, scalar)
    style.legend(fig)
    return fig


def _draw_reading(
    ax: Axes, results: Results, experiment: str, reading: str, scalar: ShownScalar
) -> None:
    """Draw the prior and the posteriors, and the exact posterior and the truth where known."""
    variable, position, label, support = scalar
    rows = results.require(experiment, reading)
    run = rows[0].first.tree()
    if "prior" in run.children:
        prior = run["prior"].dataset[variable].values[0][:, *position]
        peak = draw_density(ax, prior, support, support, zorder=3, **style.PRIOR)
    else:  # a uniform prior is not stored
        peak = 1 / (support[1] - support[0])
        ax.plot(support, (peak, peak), **style.PRIOR)
    for exact in results.select(experiment, method="exact"):
        draws = exact.first.draws(variable, *position)
        peak = max(peak, draw_density(ax, draws, support, zorder=3, **style.EXACT))
    draw_posteriors(ax, draws_by_method(rows, variable, *position), support, support, peak)
    if "truth" in run.children:
        ax.axvline(run["truth"].dataset[variable].values[position], **style.TRUTH)
    title = READING_TITLES[reading] + (" (stand-in data)" if rows[0].stand_in else "")
    ax.set(xlabel=label, ylabel="Density", title=title)
