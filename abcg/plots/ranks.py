"""The result of a calibration: the ranks of the true values, and the coverage of intervals.

Ranks are uniform when the sampler is right. A hump means a posterior that is too wide, a cup one
that is too narrow, and a slope a biased one.
"""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.stats import binom

from abcg.plots import style

_MOST, _ACROSS = 11, 4
_BAND = 0.99
_EXPECTED: dict[str, Any] = {
    "color": "0.85",
    "linewidth": 0,
    "label": f"{_BAND:.0%} band of an exact sampler",
}


def plot_ranks(result: xr.Dataset) -> Figure:
    """Of many quantities, draw those that fit worst. Call it inside `style.theme()`."""
    total = result.sizes["quantity"]
    result = result.isel(quantity=np.sort(np.argsort(result["p_value"].values)[:_MOST]))
    count = result.sizes["quantity"]
    figure = style.figure(style.PAGE, 1.7 * (count // _ACROSS + 1) + 0.7)
    axes = style.panels(figure, count + 1, _ACROSS)

    for index, ax in enumerate(axes[:count]):
        one = result.isel(quantity=index)
        _draw_ranks(ax, one["rank"].to_numpy(), int(result.attrs["ranks"]))
        ax.set_title(
            f"{style.literal(one['quantity'].item(), 24)}\np = {float(one['p_value']):.2g}"
        )
    _draw_coverage(axes[count], result)

    style.legend(figure)
    worst = f"; the {count} worst of {total:,} quantities" if count < total else ""
    replicates = result.sizes["replicate"]
    figure.supxlabel(f"Verdict: {result.attrs['verdict']} ({replicates:,} data sets{worst})")
    return figure


def _draw_ranks(ax: Axes, ranks: NDArray[np.int64], largest: int) -> None:
    bins = min(max(len(ranks) // 20, 4), 20, largest + 1)
    # Bins hold whole ranks, so some may be wider than others; heights are relative to uniform.
    edges = np.linspace(0, largest + 1, bins + 1).round()
    shares = np.diff(edges) / (largest + 1)
    expected = len(ranks) * shares
    low, high = binom.interval(_BAND, len(ranks), shares)
    ax.stairs(high / expected, edges, baseline=low / expected, fill=True, **_EXPECTED)
    heights = np.histogram(ranks, edges)[0] / expected
    ax.stairs(heights, edges, baseline=None, color=style.COLOURS["gibbs"], label="This sampler")
    ax.set(xlabel="Rank of the truth", ylabel="Count / expected", ylim=(0, None))
    ax.margins(x=0)


def _draw_coverage(ax: Axes, result: xr.Dataset) -> None:
    replicates, levels = result.sizes["replicate"], result["level"].to_numpy()
    grid = np.linspace(0, 1, 101)
    low, high = binom.interval(_BAND, replicates, grid)
    ax.fill_between(grid, low / replicates, high / replicates, **_EXPECTED)
    coverage = result["coverage"].transpose("level", "quantity").to_numpy()
    ax.plot(levels, coverage, "o-", color=style.COLOURS["gibbs"], linewidth=0.6, markersize=2)
    ax.set(title="Coverage", xlabel="Interval's level", ylabel="Share with the truth")
    ax.set(xlim=(max(0, levels.min() - 0.1), 1), ylim=(0, 1.03))
