"""Figure 13: the posterior that one ABC-Gibbs chain cannot cross."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Polygon

from abcg.plots import style
from abcg.studies.results import Array, Results

# The prior is uniform where 0 ≤ θ ≤ _SIDE and |θ₁ − θ₂| > _GAP.
_SIDE = 10.0
_GAP = 2.0

_MARGIN = 0.2  # around the prior's square
_MOST_POINTS = 2000  # more would only blacken the panel


def counter_example(results: Results) -> Figure:
    """Draw the prior, the exact posterior, and the first chain of each method over its outline."""
    runs = {name: results.one("mixture", "paper", name).first for name in ("rejection", "gibbs")}
    exact = _exact_support(runs["gibbs"].read("observed_data", "x").item())
    triangle = np.array([(_GAP, 0), (_SIDE, 0), (_SIDE, _SIDE - _GAP)])

    fig = style.figure(style.COLUMN, 3.6)
    axes = fig.subplots(2, 2, sharex=True, sharey=True)
    for corners in (triangle, triangle[:, ::-1]):
        axes[0, 0].add_patch(Polygon(corners, facecolor="0.75", linewidth=0))
    for corners in exact:
        axes[0, 1].add_patch(Polygon(corners, facecolor="0.35", linewidth=0))
    for ax, (method, run) in zip(axes[1], runs.items(), strict=True):
        chain = run.read("posterior", "theta")[0, :_MOST_POINTS]
        ax.scatter(*chain.T, s=1.5, linewidths=0, color=style.COLOURS[method])
        for corners in exact:
            ax.add_patch(Polygon(corners, fill=False, edgecolor="k", linestyle="--", linewidth=0.6))
        ax.set_xlabel(r"$\theta_1$")

    titles = ("Prior", "Exact posterior", style.NAMES["rejection"], "One ABC-Gibbs chain")
    ticks = (0, _SIDE / 2, _SIDE)
    limits = (-_MARGIN, _SIDE + _MARGIN)
    for ax, title in zip(axes.flat, titles, strict=True):
        ax.set(title=title, xlim=limits, ylim=limits, xticks=ticks, yticks=ticks, aspect="equal")
    for ax in axes[:, 0]:
        ax.set_ylabel(r"$\theta_2$")
    return fig


def _exact_support(x: float) -> list[Array]:
    """The corners of the four pieces of the prior's support where θ₁ or θ₂ lies in [x − 1, x]."""
    below = np.array([(x - 1, 0), (x, 0), (x, x - _GAP), (x - 1, x - 1 - _GAP)])
    above = np.array([(x - 1, _SIDE), (x, _SIDE), (x, x + _GAP), (x - 1, x - 1 + _GAP)])
    return [below, above, below[:, ::-1], above[:, ::-1]]
