"""Density estimates that put no mass outside a parameter's support.

A Gaussian kernel spills over a bound and halves the estimate there. Reflecting the spilled mass
back (Silverman, 1986, section 2.10) keeps a uniform density flat up to its edges.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import gaussian_filter1d

Range = tuple[float, float]
UNBOUNDED: Range = (-np.inf, np.inf)

_BINS = 400
_MOST_BARS = 60


def _finite(draws: ArrayLike) -> NDArray[np.float64]:
    values = np.asarray(draws, dtype=float).ravel()
    return values[np.isfinite(values)]


def _bulk(values: NDArray[np.float64]) -> Range:
    """The range of the draws, short of any tail beyond three interquartile ranges."""
    lowest, lower, upper, highest = np.quantile(values, [0.001, 0.25, 0.75, 0.999])
    reach = 3 * (upper - lower) or np.inf
    return max(lowest, lower - reach), min(highest, upper + reach)


def view(*samples: ArrayLike) -> Range:
    """An axis range that holds the bulk of every sample, however heavy its tails."""
    bulks = [_bulk(values) for values in map(_finite, samples) if values.size]
    if not bulks:
        return 0.0, 1.0
    low, high = min(low for low, _ in bulks), max(high for _, high in bulks)
    margin = 0.08 * (high - low) or 0.05 * abs(high) or 0.5
    return float(low - margin), float(high + margin)


def density(
    draws: ArrayLike, support: Range = UNBOUNDED, limits: Range | None = None
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """A grid and the estimated density on it; both empty if there is nothing to smooth.

    Draws beyond `limits` are off the grid but keep their share of the mass.
    """
    values = _finite(draws)
    nothing = np.empty(0), np.empty(0)
    if values.size < 2 or _constant(values):
        return nothing
    lower, upper = np.quantile(values, [0.25, 0.75])
    spread = min(values.std(), (upper - lower) / 1.349 or np.inf)
    bandwidth = 0.9 * spread * values.size**-0.2

    # The grid runs four bandwidths past what is shown, so that only a true bound reflects.
    shown = limits or view(values)
    low = max(support[0], max(values.min(), shown[0]) - 4 * bandwidth)
    high = min(support[1], min(values.max(), shown[1]) + 4 * bandwidth)
    if not low < high or _constant(np.array([low, high])):
        return nothing
    counts, edges = np.histogram(values, _BINS, (low, high))
    step = edges[1] - edges[0]
    smooth = gaussian_filter1d(counts / (values.size * step), bandwidth / step, mode="reflect")
    grid = np.concatenate([[low], edges[:-1] + step / 2, [high]])
    return grid, np.pad(smooth, 1, mode="edge")


def _constant(values: NDArray[np.float64]) -> bool:
    return bool(np.ptp(values) <= 1e-10 * np.abs(values).max())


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
    if _constant(values):
        ax.axvline(values[0], **line)
        return 0.0
    low, high = limits or view(values)
    if np.all(values == np.round(values)) and high - low <= _MOST_BARS:
        edges = np.arange(np.floor(low), np.ceil(high) + 2) - 0.5
        heights = np.histogram(values, edges)[0] / values.size
        ax.stairs(heights, edges, **line)
    else:
        grid, heights = density(values, support, limits)
        ax.plot(grid, heights, **line)
    return float(heights.max(initial=0))
