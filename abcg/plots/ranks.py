"""The result of a calibration: the ranks of the true values, and the coverage of intervals.

Ranks are uniform when the sampler is right. A hump means a posterior that is too wide, a cup one
that is too narrow, and a slope a biased one.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.stats import binom

from abcg.plots import style


@dataclass(frozen=True)
class RankPage:
    """The sizes of a calibration's figure."""

    most_quantities: int = 11  # which, with the coverage, fill three rows
    panels_across: int = 4
    row_height: float = 1.7  # in inches
    legend_height: float = 0.7  # in inches, with the verdict
    ranks_per_bin: int = 20  # so that a bar's height is not mostly noise
    fewest_bins: int = 4
    most_bins: int = 20


_PAGE = RankPage()
_BAND = 0.99  # the probability that an exact sampler stays in the grey band, at each point
_EXPECTED: dict[str, Any] = {
    "color": "0.85",
    "linewidth": 0,
    "label": f"{_BAND:.0%} band of an exact sampler",
}


def plot_ranks(result: xr.Dataset) -> Figure:
    """Draw the ranks of each quantity, or of those that fit worst, and the coverage of intervals.

    Call it inside `style.theme()`.
    """
    total = result.sizes["quantity"]
    lowest_p_values = np.argsort(result["p_value"].values)[: _PAGE.most_quantities]
    result = result.isel(quantity=np.sort(lowest_p_values))
    count = result.sizes["quantity"]
    rows = count // _PAGE.panels_across + 1
    figure = style.figure(style.PAGE, _PAGE.row_height * rows + _PAGE.legend_height)
    axes = style.panels(figure, count + 1, _PAGE.panels_across)

    for index, ax in enumerate(axes[:count]):
        quantity = result.isel(quantity=index)
        _draw_ranks(ax, quantity["rank"].to_numpy(), int(result.attrs["ranks"]))
        name = style.literal(quantity["quantity"].item(), 24)
        ax.set_title(f"{name}\np = {float(quantity['p_value']):.2g}")
    _draw_coverage(axes[count], result)

    style.legend(figure)
    worst = f"; the {count} worst of {total:,} quantities" if count < total else ""
    replicates = result.sizes["replicate"]
    figure.supxlabel(f"Verdict: {result.attrs['verdict']} ({replicates:,} data sets{worst})")
    return figure


def _draw_ranks(ax: Axes, ranks: NDArray[np.int64], largest: int) -> None:
    """Draw a histogram of ranks from 0 to `largest`, over the band of a uniform one."""
    bins = max(len(ranks) // _PAGE.ranks_per_bin, _PAGE.fewest_bins)
    bins = min(bins, _PAGE.most_bins, largest + 1)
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
    """Draw how often the intervals of each level hold the truth, a line for each quantity."""
    replicates = result.sizes["replicate"]
    levels = result["level"].to_numpy()
    grid = np.linspace(0, 1, 101)
    low, high = binom.interval(_BAND, replicates, grid)
    ax.fill_between(grid, low / replicates, high / replicates, **_EXPECTED)
    coverage = result["coverage"].transpose("level", "quantity").to_numpy()
    ax.plot(levels, coverage, "o-", color=style.COLOURS["gibbs"], linewidth=0.6, markersize=2)
    ax.set(title="Coverage", xlabel="Interval's level", ylabel="Share with the truth")
    ax.set(xlim=(max(0, levels.min() - 0.1), 1), ylim=(0, 1.03))
