"""Simulate MA(2) series and keep only their summaries.

No series is ever held. `LANES` of them advance side by side, each adding to a few running sums,
from which its summaries follow. They are built from unit innovations, and σ is applied at the end.
"""

import numpy as np

from abcg.graph.values import Array
from abcg.models.arithmetic import fma, inlined, kernel
from abcg.models.draws import new_streams, next_normals

CALLED = "1d70e0a8"  # see `abcg.models.arithmetic`
LANES = 64  # series advanced side by side, so that the sums are vector instructions
DRAWS_AT_ONCE = 8000  # so few that they stay in the processor's cache

# The rows of the work array, which has a column for each lane.
MU1 = 0
MU2 = 1
VARIANCE = 2  # σ²
SUM = 3  # Σ xₜ
SQUARES = 4  # Σ xₜ²
LAG1 = 5  # Σ xₜ xₜ₋₁
LAG2 = 6  # Σ xₜ xₜ₋₂
THINNED_SUM = 7  # over every third value
THINNED_SQUARES = 8
PREVIOUS = 9  # xₜ₋₁
BEFORE_PREVIOUS = 10  # xₜ₋₂
ROWS = 11


def summarise(
    rng: np.random.Generator, size: tuple[int, ...], beta: Array, sigma: Array, raw: bool
) -> Array:
    """Simulate series of ``size`` (rows, groups, length), and return summaries (rows, groups, 3).

    With ``raw``, those are the sums of products at lags 1 and 2, and the unbiased variance of
    observations 1, 4, 7, .... Otherwise they are two autocorrelations, and the plain variance of
    observations 3, 6, 9, .... ``beta`` and ``sigma`` are (rows or 1, groups or 1, components).
    """
    return np.asarray(next_summaries(new_streams(rng), *size, beta, sigma, raw))


@kernel
def next_summaries(
    streams: Array, rows: int, groups: int, length: int, beta: Array, sigma: Array, raw: bool
) -> Array:
    """Do as `summarise` within a kernel, and advance the ``streams``."""
    count = rows * groups
    stride = max(DRAWS_AT_ONCE // length // LANES, 1) * LANES
    summaries = np.empty((count, 3))
    work = np.empty((ROWS, LANES))
    for start in range(0, count, stride):
        chunk = min(stride, count - start)
        innovations = next_normals(streams, (length + 2) * chunk)
        for first in range(0, chunk, LANES):
            lanes = min(LANES, chunk - first)
            y = innovations[first * (length + 2) : (first + lanes) * (length + 2)]
            y_by_time = y.reshape(length + 2, lanes)
            _start_lanes(work, lanes, start + first, groups, beta, sigma)
            _add_series(work, y_by_time, raw)
            _finish_lanes(work, y_by_time, raw, summaries[start + first :])
    return summaries.reshape(rows, groups, 3)


@inlined
def _start_lanes(
    work: Array, lanes: int, first_series: int, groups: int, beta: Array, sigma: Array
) -> None:
    """Clear the sums, and give each lane the parameters of its series, counted row by row."""
    for quantity in range(ROWS):
        for lane in range(lanes):
            work[quantity, lane] = 0.0
    row = first_series // groups
    group = first_series - row * groups
    for lane in range(lanes):
        i = min(row, len(beta) - 1)
        j = min(group, beta.shape[1] - 1)
        work[MU1, lane] = beta[i, j, 0] - beta[i, j, 1]
        work[MU2, lane] = 2 * (beta[i, j, 0] + beta[i, j, 1]) - 1
        sd = sigma[min(row, len(sigma) - 1), min(group, sigma.shape[1] - 1), 0]
        work[VARIANCE, lane] = sd * sd
        group += 1
        if group == groups:
            row += 1
            group = 0


@inlined
def _add_series(work: Array, y: Array, raw: bool) -> None:
    """Add whole series to the sums, given their innovations ``y``, (length + 2, lanes).

    Each pass takes three times, of which one is thinned. A time beyond the end counts as zero.
    """
    length = len(y) - 2
    for t in range(0, length, 3):
        has_second = 1.0 if t + 1 < length else 0.0
        has_third = 1.0 if t + 2 < length else 0.0
        second = min(t + 3, length + 1)
        third = min(t + 4, length + 1)
        for lane in range(y.shape[1]):
            mu1 = work[MU1, lane]
            mu2 = work[MU2, lane]
            previous = work[PREVIOUS, lane]
            x0 = _moving_average(y[t + 2, lane], y[t + 1, lane], y[t, lane], mu1, mu2)
            x1 = _moving_average(y[second, lane], y[t + 2, lane], y[t + 1, lane], mu1, mu2)
            x2 = _moving_average(y[third, lane], y[second, lane], y[t + 2, lane], mu1, mu2)
            x1 *= has_second
            x2 *= has_third
            thinned = x0 if raw else x2
            work[SUM, lane] += x0 + x1 + x2
            work[SQUARES, lane] = fma(x2, x2, fma(x1, x1, fma(x0, x0, work[SQUARES, lane])))
            work[LAG1, lane] = fma(x2, x1, fma(x1, x0, fma(x0, previous, work[LAG1, lane])))
            lag2 = fma(x0, work[BEFORE_PREVIOUS, lane], work[LAG2, lane])
            work[LAG2, lane] = fma(x2, x0, fma(x1, previous, lag2))
            work[THINNED_SUM, lane] += thinned
            work[THINNED_SQUARES, lane] = fma(thinned, thinned, work[THINNED_SQUARES, lane])
            work[BEFORE_PREVIOUS, lane] = x1
            work[PREVIOUS, lane] = x2


@inlined
def _finish_lanes(work: Array, y: Array, raw: bool, summaries: Array) -> None:
    """Turn each lane's sums into its row of ``summaries``."""
    length = len(y) - 2
    thinned = (length + 2) // 3 if raw else length // 3
    for lane in range(y.shape[1]):
        variance = work[VARIANCE, lane]
        lag1 = work[LAG1, lane]
        lag2 = work[LAG2, lane]
        scale = variance
        if not raw:
            # Centring a sum of lagged products takes the values that it lacks at the two ends.
            outer_ends = _sum_of_ends(work, y, lane, 0, length - 1)
            inner_ends = _sum_of_ends(work, y, lane, 1, length - 2)
            mean = work[SUM, lane] / length
            lag1 += mean * (outer_ends - (length + 1) * mean)
            lag2 += mean * (outer_ends + inner_ends - (length + 2) * mean)
            # σ² cancels, but a series whose squares overflow has no autocorrelation in NumPy.
            squares = variance * (work[SQUARES, lane] - length * mean * mean)
            scale = variance / squares if np.isfinite(squares) else np.nan
        thinned_squares = work[THINNED_SQUARES, lane] - work[THINNED_SUM, lane] ** 2 / thinned
        summaries[lane, 0] = scale * lag1
        summaries[lane, 1] = scale * lag2
        summaries[lane, 2] = variance * thinned_squares / (thinned - 1 if raw else thinned)


@inlined
def _sum_of_ends(work: Array, y: Array, lane: int, early: int, late: int) -> float:
    """Return the sum of a series' values at two times."""
    newest = np.float64(y[early + 2, lane]) + y[late + 2, lane]
    middle = np.float64(y[early + 1, lane]) + y[late + 1, lane]
    oldest = np.float64(y[early, lane]) + y[late, lane]
    return float(newest + work[MU1, lane] * middle + work[MU2, lane] * oldest)


@kernel
def _moving_average(newest: float, middle: float, oldest: float, mu1: float, mu2: float) -> float:
    """Return yₜ + μ₁ yₜ₋₁ + μ₂ yₜ₋₂, in double precision."""
    return float(fma(mu2, np.float64(oldest), fma(mu1, np.float64(middle), np.float64(newest))))
