"""Simulate MA(2) series and keep only their summaries; draw their Dirichlet coefficients."""

import numpy as np
from numba import njit

from abcg.node import Array

LANES = 32  # series advanced side by side, so that the sums are vector instructions
SMALLEST = 1e-300  # a Dirichlet component is kept above this, so that its logarithm is finite


@njit(cache=True, error_model="numpy")
def summarise(
    rng: np.random.Generator,
    rows: int,
    groups: int,
    length: int,
    beta: Array,
    sigma: Array,
    raw: bool,
) -> Array:
    """(rows, groups, 3): two lag statistics and a thinned variance of each series.

    ``raw`` gives sums of products and the unbiased variance of observations 1, 4, 7, ...;
    otherwise they are autocorrelations and the plain variance of observations 3, 6, 9, ....
    The series are simulated with unit innovations, and σ is applied to their sums.
    """
    count = rows * groups
    result = np.empty((count, 3))
    x, work = np.zeros((length + 2, LANES)), np.zeros((9, LANES))
    mu1, mu2, scale = work[0], work[1], work[2]
    total, power, lag1, lag2, thin, thin_power = (
        work[3],
        work[4],
        work[5],
        work[6],
        work[7],
        work[8],
    )
    phase = 0 if raw else 2
    thinned = (length - phase + 2) // 3
    row = group = 0
    for first in range(0, count, LANES):
        lanes = min(LANES, count - first)
        for c in range(lanes):
            i, j = min(row, len(beta) - 1), min(group, beta.shape[1] - 1)
            mu1[c], mu2[c] = beta[i, j, 0] - beta[i, j, 1], 2 * (beta[i, j, 0] + beta[i, j, 1]) - 1
            scale[c] = sigma[min(row, len(sigma) - 1), min(group, sigma.shape[1] - 1), 0] ** 2
            row, group = (row + 1, 0) if group + 1 == groups else (row, group + 1)
            for t in range(length + 2):
                x[t, c] = rng.standard_normal()
            total[c] = power[c] = lag1[c] = lag2[c] = thin[c] = thin_power[c] = 0.0

        for t in range(length):  # the series overwrites its innovations
            for c in range(lanes):
                x[t, c] = x[t + 2, c] + mu1[c] * x[t + 1, c] + mu2[c] * x[t, c]
        x[length:] = 0.0
        for t in range(length):
            for c in range(lanes):
                now = x[t, c]
                total[c] += now
                power[c] += now * now
                lag1[c] += now * x[t + 1, c]
                lag2[c] += now * x[t + 2, c]
        for t in range(phase, length, 3):
            for c in range(lanes):
                thin[c] += x[t, c]
                thin_power[c] += x[t, c] * x[t, c]

        for c in range(lanes):
            one, two, s2 = lag1[c], lag2[c], scale[c]
            squares = thin_power[c] - thin[c] * thin[c] / thinned
            if raw:
                one, two, variance = s2 * one, s2 * two, s2 * squares / (thinned - 1)
            else:
                mean, ends = total[c] / length, x[0, c] + x[length - 1, c]
                one += mean * (ends - (length + 1) * mean)
                two += mean * (ends + x[1, c] + x[length - 2, c] - (length + 2) * mean)
                spread = s2 * (power[c] - length * mean * mean)
                unit = s2 / spread if np.isfinite(spread) else np.nan
                one, two, variance = one * unit, two * unit, s2 * squares / thinned
            result[first + c, 0], result[first + c, 1], result[first + c, 2] = one, two, variance
    return result.reshape(rows, groups, 3)


def dirichlet(rng: np.random.Generator, rows: int, groups: int, alpha: Array) -> Array:
    """(rows, groups, 3) for ``alpha`` of shape (rows or 1, 1, 3)."""
    gamma, exponent = _gamma_factors(rng, rows, groups, alpha)
    return _normalise(gamma, np.exp(exponent, out=exponent))


@njit(cache=True, error_model="numpy")
def _gamma_factors(
    rng: np.random.Generator, rows: int, groups: int, alpha: Array
) -> tuple[Array, Array]:
    """Gamma(a) = Gamma(a + 1) exp(−E / a), with the first by Marsaglia and Tsang (2000).

    The exponents are shifted so that the largest of three is zero: for small a, all three
    gamma draws would underflow, and their ratios be lost.
    """
    gamma, exponent = np.empty((rows, groups, 3)), np.zeros((rows, groups, 3))
    for k in range(3):
        a = d = c = rate = np.nan
        for i in range(rows):
            if i < len(alpha):
                a = alpha[i, 0, k]
                d = a + 2 / 3 if a < 1 else a - 1 / 3
                c, rate = 1 / np.sqrt(9 * d), 1 / a
            for j in range(groups):
                while True:
                    z, u = rng.standard_normal(), rng.random()
                    v = (1 + c * z) ** 3
                    if u < 1 - 0.0331 * z**4 and v > 0:
                        break
                    # Written so that a shape that is not a number ends the loop too.
                    if not (v <= 0 or np.log(u) >= 0.5 * z * z + d * (1 - v + np.log(v))):
                        break
                gamma[i, j, k] = d * v
                if a < 1:
                    exponent[i, j, k] = -rng.standard_exponential() * rate
    for i in range(rows):
        for j in range(groups):
            largest = max(exponent[i, j, 0], exponent[i, j, 1], exponent[i, j, 2])
            for k in range(3):
                exponent[i, j, k] = max(exponent[i, j, k] - largest, -700.0)
    return gamma, exponent


@njit(cache=True, error_model="numpy")
def _normalise(gamma: Array, factor: Array) -> Array:
    flat, by = gamma.reshape(-1), factor.reshape(-1)
    for i in range(0, len(flat), 3):
        a, b, c = flat[i] * by[i], flat[i + 1] * by[i + 1], flat[i + 2] * by[i + 2]
        unit = 1 / (a + b + c)
        flat[i], flat[i + 1] = max(a * unit, SMALLEST), max(b * unit, SMALLEST)
        flat[i + 2] = max(c * unit, SMALLEST)
    return gamma
