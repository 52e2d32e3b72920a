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
_MARGIN = 1.06  # the height of the axis, over that of the highest peak

DrawsByMethod = Mapping[str, Sequence[Array]]  # the draws of one scalar, an array for each run


def draws_by_method(
    rows: Sequence[RepeatedRuns], variable: str, *position: int
) -> dict[str, list[Array]]:
    """Read the draws of the scalar at a `position` of a variable, by method and run."""
    return {
        row.method: [run.draws(variable, *position) for run in row.runs[:MOST_RUNS]] for row in rows
    }


def common_view(samples: DrawsByMethod, *others: Array, support: Range = UNBOUNDED) -> Range:
    """Return an axis range that shows all the samples, and stays within the support."""
    low, high = view(*(np.concatenate(runs) for runs in samples.values()), *others)
    return max(low, support[0]), min(high, support[1])


def draw_posteriors(
    ax: Axes,
    samples: DrawsByMethod,
    limits: Range,
    support: Range = UNBOUNDED,
    least_top: float = 0.0,
) -> None:
    """Draw a density for each run. `least_top` is a height that the axis must reach."""
    peaks = {}
    for method, runs in samples.items():
        look = {"linewidth": 1.3} if len(runs) == 1 else {"linewidth": 0.8, "alpha": 0.75}
        if method == "smc":  # its spikes would hide the other methods
            look["zorder"] = 1
        peaks[method] = max(
            draw_density(ax, draws, support, limits, **style.line(method), **look) for draws in runs
        )
    ax.set(xlim=limits, ylim=(0, _MARGIN * _highest_shown(peaks, least_top)))
    ax.locator_params(nbins=4)


def _highest_shown(peaks: Mapping[str, float], least_top: float) -> float:
    """Return the height up to which densities are shown. Only SMC-ABC's peak may be cut off."""
    smc_peak = peaks.get("smc", 0.0)
    top = max([least_top, *(peak for method, peak in peaks.items() if method != "smc")])
    if not top:
        return smc_peak or 1.0
    return max(top, min(smc_peak, _HEADROOM * top))
