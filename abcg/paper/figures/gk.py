"""Figures 4 to 6: the g-and-k models, by three methods."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from abcg.plots import style
from abcg.plots.density import UNBOUNDED, Range
from abcg.studies.panels import common_view, draw_posteriors, draws_by_method
from abcg.studies.results import Results


class _Panel(NamedTuple):
    variable: str
    position: tuple[int, ...]
    label: str
    support: Range = UNBOUNDED


ALPHA = _Panel("alpha", (), r"$\alpha$", (-10, 10))
LOCATIONS = [_Panel("mu", (index,), rf"$\mu_{index + 1}$") for index in range(4)]
SHAPE = [_Panel(name, (), f"${name}$", (0, 1)) for name in "Bgk"]


def posteriors(results: Results, model: str, panels: list[_Panel]) -> Figure:
    rows = results.require("gk", model)
    fig = style.figure(height=2.1)
    axes = fig.subplots(1, len(panels))
    for ax, (variable, position, label, support) in zip(axes, panels, strict=True):
        samples = draws_by_method(rows, variable, *position)
        truth = rows[0].first.read("truth", variable)[position]
        limits = support if support == (0, 1) else common_view(samples, np.array([truth]))
        draw_posteriors(ax, samples, limits, support)
        ax.axvline(truth, **style.TRUTH)
        ax.set_xlabel(label)
    axes[0].set_ylabel("Density")
    style.legend(fig)
    return fig
