"""Figures 3 and 10: graphs drawn from the very models that the samplers run."""

import numpy as np
from matplotlib.figure import Figure

from abcg.models.gk import gk
from abcg.models.ma2 import ma2
from abcg.plots import style
from abcg.plots.graph import draw_graph

# A graph does not depend on the values of the data, so any will do.
_DATA = np.sin(np.arange(60.0)).reshape(2, 30)


def gk_graphs() -> Figure:
    """Draw figure 3: the simple g-and-k model beside the double one."""
    fig = style.figure(0.75 * style.PAGE, 2.3)
    axes = fig.subplots(1, 2)
    models = {"Simple": gk(_DATA, B=1.0, g=1.0, k=1.0), "Double": gk(_DATA)}
    for ax, (title, model) in zip(axes, models.items(), strict=True):
        draw_graph(ax, model, sizes=False)
        ax.set_title(title)
    return fig


def ma2_graph() -> Figure:
    """Draw figure 10: the hierarchical MA(2) model."""
    fig = style.figure(style.COLUMN, 2.2)
    draw_graph(fig.subplots(), ma2(_DATA), sizes=False)
    return fig
