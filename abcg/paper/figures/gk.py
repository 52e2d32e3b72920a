"""Figures 4 to 6: the g-and-k models, by three methods."""

import numpy as np
from matplotlib.figure import Figure

from abcg.paper.figures.scalar import ShownScalar
from abcg.plots import style
from abcg.studies.panels import common_view, draw_posteriors, draws_by_method
from abcg.studies.results import Results

_UNIT_INTERVAL = (0, 1)

ALPHA = ShownScalar("alpha", (), r"$\alpha$", (-10, 10))
LOCATIONS = [ShownScalar("mu", (index,), rf"$\mu_{index + 1}$") for index in range(4)]
SHAPE = [ShownScalar(name, (), f"${name}$", _UNIT_INTERVAL) for name in ("B", "g", "k")]


def posteriors(results: Results, model: str, panels: list[ShownScalar]) -> Figure:
    """Draw the posteriors of some parameters of the `simple` or the `double` model, in a row."""
    rows = results.require("gk", model)
    fig = style.figure(height=2.1)
    axes = fig.subplots(1, len(panels))
    for ax, (variable, position, label, support) in zip(axes, panels, strict=True):
        samples = draws_by_method(rows, variable, *position)
        truth = rows[0].first.read("truth", variable)[position]
        limits = support if support == _UNIT_INTERVAL else common_view(samples, np.array([truth]))
        draw_posteriors(ax, samples, limits, support)
        ax.axvline(truth, **style.TRUTH)
        ax.set_xlabel(label)
    axes[0].set_ylabel("Density")
    style.legend(fig)
    return fig
