"""Figures 11 and 12: the first MA(2) coefficient of the first series."""

from matplotlib.figure import Figure

from abcg.paper.experiments import READINGS
from abcg.paper.published import READING_TITLES
from abcg.plots import style
from abcg.plots.density import draw_density
from abcg.studies.panels import draw_posteriors, draws_by_method
from abcg.studies.results import Results

# μ₁ = β₁ − β₂, with β in the simplex.
_SUPPORT = (-1.0, 1.0)


def first_coefficient(results: Results, experiment: str) -> Figure:
    fig = style.figure(height=2.4)
    axes = fig.subplots(1, len(READINGS))
    for ax, reading in zip(axes, READINGS, strict=True):
        rows = results.require(experiment, reading)
        first = rows[0].first
        prior = first.draws("mu", 0, 0, group="prior")
        peak = draw_density(ax, prior, _SUPPORT, _SUPPORT, zorder=3, **style.PRIOR)
        draw_posteriors(ax, draws_by_method(rows, "mu", 0, 0), _SUPPORT, _SUPPORT, peak)
        if "mu" in first.variables("truth"):
            ax.axvline(first.read("truth", "mu")[0, 0], **style.TRUTH)
        title = READING_TITLES[reading] + (" (stand-in data)" if rows[0].stand_in else "")
        ax.set(xlabel=r"$\mu_1$ of series 1", ylabel="Density", title=title)
    style.legend(fig)
    return fig
