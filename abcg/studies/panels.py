"""The panel that most figures are made of: one parameter's posterior by method and run."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from abcg.plots import style
from abcg.plots.density import UNBOUNDED, Range, draw_density, view
from abcg.studies.results import Array, RepeatedRuns

# More lines than this show no more, and a hundred runs would be slow to draw.
MOST_RUNS = 10
# How far above the other methods' peaks a collapsed SMC-ABC cloud may take the axis.
_HEADROOM = 2.0

Samples = Mapping[str, Sequence[Array]]


def draws_by_method(
    rows: Sequence[RepeatedRuns], variable: str, *position: int
) -> dict[str, list[Array]]:
    """One scalar of a variable, by method and run."""
    return {
        row.method: [run.draws(variable, *position) for run in row.runs[:MOST_RUNS]] for row in rows
    }


def common_view(samples: Samples, *others: Array, support: Range = UNBOUNDED) -> Range:
    """An axis range for all the samples, within the support."""
    low, high = view(*(np.concatenate(runs) for runs in samples.values()), *others)
    return max(low, support[0]), min(high, support[1])


def draw_posteriors(
    ax: Axes, samples: Samples, limits: Range, support: Range = UNBOUNDED, least_top: float = 0.0
) -> None:
    """One line for each run. `least_top` is a height that the axis must reach."""
    peaks = {}
    for method, runs in samples.items():
        look = {"linewidth": 1.3} if len(runs) == 1 else {"linewidth": 0.8, "alpha": 0.75}
        if method == "smc":  # its spikes would hide the other methods
            look["zorder"] = 1
        peaks[method] = max(
            draw_density(ax, draws, support, limits, **style.line(method), **look) for draws in runs
        )
    smc = peaks.pop("smc", 0.0)
    top = max([least_top, *peaks.values()]) or smc or 1.0
    ax.set(xlim=limits, ylim=(0, 1.06 * max(top, min(smc, _HEADROOM * top))))
    ax.locator_params(nbins=4)
