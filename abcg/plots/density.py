"""Density estimates that put no mass outside a parameter's support.

A Gaussian kernel spills over a bound and halves the estimate there. Reflecting the spilled mass
back (Silverman, 1986, section 2.10) keeps a uniform density flat up to its edges.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import gaussian_filter1d

Range = tuple[float, float]
UNBOUNDED: Range = (-np.inf, np.inf)

_IQR_OF_NORMAL = 1.349  # in standard deviations


@dataclass(frozen=True)
class DensityRules:
    """How draws are smoothed, and how much of them an axis shows."""

    bins: int = 400  # of the histogram that is smoothed
    bandwidth_factor: float = 0.9  # of Silverman's rule, 0.9 min(sd, IQR / 1.349) n^(-1/5)
    overhang: float = 4  # bandwidths by which the grid passes the axis, so only a bound reflects
    tail_share: float = 0.001  # of the draws, left off the axis at either end
    longest_tail: float = 3  # interquartile ranges that the axis shows beyond a quartile
    margin: float = 0.08  # of the axis, added at either end
    constant_margin: float = 0.05  # of the value, added instead where all draws are equal
    rounding: float = 1e-10  # draws are equal if they differ by less than this share
    most_bars: int = 60  # whole numbers in a wider range are smoothed like any others


_RULES = DensityRules()


def _finite(draws: ArrayLike) -> NDArray[np.float64]:
    values = np.asarray(draws, dtype=float).ravel()
    return values[np.isfinite(values)]


def _bulk(values: NDArray[np.float64]) -> Range:
    """The range of the draws, without the far part of any long tail."""
    levels = [_RULES.tail_share, 0.25, 0.75, 1 - _RULES.tail_share]
    lowest, lower, upper, highest = np.quantile(values, levels)
    reach = _RULES.longest_tail * (upper - lower) or np.inf
    return max(lowest, lower - reach), min(highest, upper + reach)


def view(*samples: ArrayLike) -> Range:
    """An axis range that holds the bulk of every sample, however heavy its tails."""
    bulks = [_bulk(values) for values in map(_finite, samples) if values.size]
    if not bulks:
        return 0.0, 1.0
    low = min(bulk[0] for bulk in bulks)
    high = max(bulk[1] for bulk in bulks)
    margin = _RULES.margin * (high - low) or _RULES.constant_margin * abs(high) or 0.5
    return float(low - margin), float(high + margin)


def density(
    draws: ArrayLike, support: Range = UNBOUNDED, limits: Range | None = None
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """A grid and the estimated density on it; both empty if there is nothing to smooth.

    Draws beyond `limits` are off the grid but keep their share of the mass.
    """
    values = _finite(draws)
    nothing = np.empty(0), np.empty(0)
    if values.size < 2 or _is_constant(values):
        return nothing
    lower, upper = np.quantile(values, [0.25, 0.75])
    spread = min(values.std(), (upper - lower) / _IQR_OF_NORMAL or np.inf)
    bandwidth = _RULES.bandwidth_factor * spread * values.size**-0.2

    shown = limits or view(values)
    low = max(support[0], max(values.min(), shown[0]) - _RULES.overhang * bandwidth)
    high = min(support[1], min(values.max(), shown[1]) + _RULES.overhang * bandwidth)
    if not low < high or _is_constant(np.array([low, high])):
        return nothing
    counts, edges = np.histogram(values, _RULES.bins, (low, high))
    step = edges[1] - edges[0]
    smooth = gaussian_filter1d(counts / (values.size * step), bandwidth / step, mode="reflect")
    grid = np.concatenate([[low], edges[:-1] + step / 2, [high]])
    return grid, np.pad(smooth, 1, mode="edge")


def _is_constant(values: NDArray[np.float64]) -> bool:
    return bool(np.ptp(values) <= _RULES.rounding * np.abs(values).max())


def draw_density(
    ax: Axes,
    draws: ArrayLike,
    support: Range = UNBOUNDED,
    limits: Range | None = None,
    **line: Any,
) -> float:
    """Draw the distribution of the draws, and return the height of its peak.

    Whole numbers become a histogram, and draws that are all equal a spike of no stated height.
    """
    values = _finite(draws)
    if not values.size:
        return 0.0
    if _is_constant(values):
        ax.axvline(values[0], **line)
        return 0.0
    low, high = limits or view(values)
    if np.all(values == np.round(values)) and high - low <= _RULES.most_bars:
        edges = np.arange(np.floor(low), np.ceil(high) + 2) - 0.5
        heights = np.histogram(values, edges)[0] / values.size
        ax.stairs(heights, edges, **line)
    else:
        grid, heights = density(values, support, limits)
        ax.plot(grid, heights, **line)
    return float(heights.max(initial=0))
