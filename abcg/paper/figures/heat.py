"""Figure 7: the first conductivity of the heat equation."""

import numpy as np
from matplotlib.figure import Figure

from abcg.paper.experiments import READINGS
from abcg.paper.measures import heat_sweep
from abcg.paper.published import READING_TITLES
from abcg.plots import style
from abcg.studies.results import Results


def sweep(results: Results) -> Figure:
    stored = {row.variant.split("_")[0] for row in results.require("heat_sweep")}
    readings = [reading for reading in READINGS if reading in stored]
    fig = style.figure(height=0.3 + 2.2 * len(readings))
    axes = fig.subplots(len(readings), 2, squeeze=False)
    for (left, right), reading in zip(axes, readings, strict=True):
        for method in ("gibbs", "rejection"):
            found = heat_sweep(results, reading, method)
            look = {**style.line(method), "marker": style.MARKERS[method], "elinewidth": 0.8}
            left.errorbar(
                found.tables, found.mean, 2 * np.sqrt(found.variance / found.repeats), **look
            )
            # The standard error of a variance, for estimates that are close to Normal.
            spread = found.variance * np.sqrt(2 / np.maximum(found.repeats - 1, 1))
            right.errorbar(found.tables, found.variance, 2 * spread, **look)
        for exact in results.select("heat_sweep", method="exact"):
            left.axhline(exact.first.draws("theta", 0).mean(), **style.EXACT)
        left.axhline(found.truth, **style.TRUTH)
        left.set_ylabel(r"Mean of $\hat\theta_1$")
        right.set_ylabel(r"Variance of $\hat\theta_1$")
        right.set_ylim(bottom=0)
        for ax in (left, right):
            ax.set(xlabel="Table size", xticks=found.tables, title=READING_TITLES[reading])
    style.legend(fig)
    return fig
