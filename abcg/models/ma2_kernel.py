"""Simulate MA(2) series and keep only their summaries."""

import numpy as np

from abcg.graph.compiled import njit
from abcg.graph.node import Array
from abcg.models.draws import new_streams, next_normals

CALLED = "13887330"  # see `abcg.models.arithmetic`
LANES = 64  # series advanced side by side, so that the sums are vector instructions
# Rows of the work array. With all in one array, the compiler can see that none overlap.
MU1, MU2, SCALE, SUM, POWER, LAG1, LAG2, THIN, THIN_POWER = range(9)
ENDS, X, ROWS = 9, 11, 14  # two sums of the series' ends, and its last three values
DRAWS_AT_ONCE = 8000


def summarise(
    rng: np.random.Generator, size: tuple[int, ...], beta: Array, sigma: Array, raw: bool
) -> Array:
    """(rows, groups, 3): two lag statistics and a thinned variance of each simulated series.

    ``raw`` gives sums of products and the unbiased variance of observations 1, 4, 7, ...;
    otherwise they are autocorrelations and the plain variance of observations 3, 6, 9, ....
    ``beta`` and ``sigma`` are (rows or 1, groups or 1, components).
    """
    return np.asarray(next_summaries(new_streams(rng), *size, beta, sigma, raw))


@njit(cache=True)
def next_summaries(
    streams: Array, rows: int, groups: int, length: int, beta: Array, sigma: Array, raw: bool
) -> Array:
    count, stride = rows * groups, max(DRAWS_AT_ONCE // length // LANES, 1) * LANES
    result = np.empty((count, 3))
    for start in range(0, count, stride):
        some = result[start : start + stride]
        innovations = next_normals(streams, (length + 2) * len(some))
        _summarise(innovations, length, start, groups, beta, sigma, raw, some)
    return result.reshape(rows, groups, 3)


@njit(cache=True, error_model="numpy")
def _summarise(
    innovations: Array,
    length: int,
    start: int,
    groups: int,
    beta: Array,
    sigma: Array,
    raw: bool,
    result: Array,
) -> None:
    """The series are built from unit innovations, and σ is applied to their sums."""
    w, thinned = np.empty((ROWS, LANES)), (length + 2) // 3 if raw else length // 3
    row, group = divmod(start, groups)
    for first in range(0, len(result), LANES):
        lanes = min(LANES, len(result) - first)
        y = innovations[first * (length + 2) : (first + lanes) * (length + 2)].reshape(-1, lanes)
        w[:] = 0.0
        for c in range(lanes):
            i, j = min(row, len(beta) - 1), min(group, beta.shape[1] - 1)
            w[MU1, c] = beta[i, j, 0] - beta[i, j, 1]
            w[MU2, c] = 2 * (beta[i, j, 0] + beta[i, j, 1]) - 1
            w[SCALE, c] = sigma[min(row, len(sigma) - 1), min(group, sigma.shape[1] - 1), 0] ** 2
            row, group = (row + 1, 0) if group + 1 == groups else (row, group + 1)

        for t in range(0, length, 3):  # three times at once, of which one is thinned
            steps = min(3, length - t)
            y0, y1, y2, y3, y4 = (
                y[t],
                y[t + 1],
                y[t + 2],
                y[t + min(3, steps + 1)],
                y[t + steps + 1],
            )
            for c in range(lanes):
                m1, m2, older, old = w[MU1, c], w[MU2, c], w[X + 1, c], w[X + 2, c]
                x0 = y2[c] + m1 * y1[c] + m2 * y0[c]
                x1 = (y3[c] + m1 * y2[c] + m2 * y1[c]) * (steps > 1)
                x2 = (y4[c] + m1 * y3[c] + m2 * y2[c]) * (steps > 2)
                kept = x0 if raw else x2
                w[SUM, c] += x0 + x1 + x2
                w[POWER, c] += x0 * x0 + x1 * x1 + x2 * x2
                w[LAG1, c] += x0 * old + x1 * x0 + x2 * x1
                w[LAG2, c] += x0 * older + x1 * old + x2 * x0
                w[THIN, c] += kept
                w[THIN_POWER, c] += kept * kept
                w[X, c], w[X + 1, c], w[X + 2, c] = x0, x1, x2
            for k in range(steps):  # centring a lagged product needs the two ends of the series
                from_end = min(t + k, length - 1 - t - k)
                if from_end < 2:
                    for c in range(lanes):
                        w[ENDS + from_end, c] += w[X + k, c]

        for c in range(lanes):
            one, two, s2 = w[LAG1, c], w[LAG2, c], w[SCALE, c]
            squares = w[THIN_POWER, c] - w[THIN, c] ** 2 / thinned
            if raw:
                one, two, variance = s2 * one, s2 * two, s2 * squares / (thinned - 1)
            else:
                mean = w[SUM, c] / length
                one += mean * (w[ENDS, c] - (length + 1) * mean)
                two += mean * (w[ENDS, c] + w[ENDS + 1, c] - (length + 2) * mean)
                spread = s2 * (w[POWER, c] - length * mean * mean)
                unit = s2 / spread if np.isfinite(spread) else np.nan
                one, two, variance = one * unit, two * unit, s2 * squares / thinned
            result[first + c, 0], result[first + c, 1], result[first + c, 2] = one, two, variance
